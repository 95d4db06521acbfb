import { mkdirSync, readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { makeAuthority, makeServerPair } from '../../src/secrets/certificates.js';
import { daemon, until } from '../support/fixtures.js';
import { filesOf, flag, gitSource, Repository, sourceReaches } from '../support/git.js';
import { serveHttp, serveSsh, sshKey } from '../support/git-servers.js';
import { testNeeding } from '../support/needs.js';
import { succeed } from '../support/sandbox.js';

const secret = (data) => ({
  apiVersion: 'kedge/v1',
  kind: 'Secret',
  metadata: { name: 'git' },
  spec: { data },
});
const sync = (box) => box.run('sync', 'prod', '--wait');
const commandLines = (box) =>
  box.processes().map((pid) => readFileSync(`/proc/${pid}/cmdline`, 'utf8').replaceAll('\0', ' '));

async function withRepository(format) {
  const box = await daemon();
  const repo = new Repository(box, 'repo', format);
  return { box, repo, first: await repo.commit(filesOf(flag('a'))) };
}

testNeeding('git')(
  "over HTTPS, the server's certificate is checked and the password comes from a Secret",
  async () => {
    const { box, first } = await withRepository();
    const validity = { now: Date.now(), lifetimeMs: 3_600_000 };
    const ca = await makeAuthority(undefined, validity);
    const { certificate: cert, key } = await makeServerPair(ca, ['127.0.0.1'], validity);
    const password = `it's $a "pass" word`;
    const { url } = await serveHttp(box, { login: `deploy:${password}`, tls: { cert, key } });
    await box.apply(gitSource('prod', `${url}/repo`, { secret: 'git' }));
    expect((await sync(box)).stderr).toContain('sec/git does not exist');
    await box.apply(secret({ username: 'deploy', password }));
    expect((await sync(box)).stderr).toMatch(/certificate/);
    await box.apply(secret({ username: 'deploy', password: 'wrong', 'ca.crt': ca.certificate }));
    expect((await sync(box)).stderr).toContain('Authentication failed');
    await box.apply(secret({ username: 'deploy', password, 'ca.crt': ca.certificate }));
    expect((await sync(box)).code).toBe(0);
    expect((await sourceReaches(box, 'prod', 'ready')).appliedRevision).toBe(first);
    await expect(succeed(['grep', '-rqF', password, box.root])).rejects.toThrow('exited with 1');
  },
);

testNeeding('git')(
  'a remote that never answers is left at the timeout, and syncing resumes when it does',
  async () => {
    const { box, repo, first } = await withRepository();
    const server = await serveHttp(box, { login: 'deploy:hunter2' });
    const source = (interval) =>
      gitSource('prod', `${server.url}/repo`, { secret: 'git', timeout: '5s', interval });
    const fetching = () => commandLines(box).filter((line) => line.includes(server.url));
    await box.apply(secret({ username: 'deploy', password: 'hunter2' }), source('1h'));
    await sourceReaches(box, 'prod', 'ready');

    server.isSilent = true;
    const failed = sync(box);
    await until(() => server.unanswered > 0);
    expect(fetching().join()).toMatch(/remote-http/);
    expect(commandLines(box).join()).not.toContain('hunter2');
    expect((await failed).stderr).toMatch(/timed out after 5s.*the last success was at 20\d\d-/);
    expect(fetching()).toEqual([]);
    expect(await sourceReaches(box, 'prod', 'FetchFailed')).toMatchObject({ appliedRevision: first });

    await repo.commit(filesOf(flag('b')));
    server.isSilent = false;
    await box.reaches('b', 'ready');
  },
);

testNeeding(
  'root',
  'git',
  'ssh',
  '/usr/sbin/sshd',
)('over SSH, the host key is checked and the identity comes from a Secret', async () => {
  const { box, repo, first } = await withRepository();
  const { url, user, address, hostKey } = await serveSsh(box);
  const stranger = await sshKey(box, 'stranger');
  const attempt = async (identity, knownKey) => {
    await box.apply(
      secret({ identity }),
      gitSource('prod', url + repo.path, {
        secret: 'git',
        known_hosts: knownKey && `${address} ${knownKey}`,
      }),
    );
    return sync(box);
  };
  expect((await attempt(user.secret, undefined)).stderr).toMatch(/host key/i);
  expect((await attempt(user.secret, stranger.public)).stderr).toMatch(/host key/i);
  expect((await attempt(stranger.secret, hostKey)).stderr).toContain('Permission denied');
  expect(await box.client.list({ kind: 'svc' })).toEqual([]);
  expect((await attempt(user.secret, hostKey)).code).toBe(0);
  expect((await sourceReaches(box, 'prod', 'ready')).appliedRevision).toBe(first);
  await expect(succeed(['grep', '-rqF', user.secret.split('\n')[3], box.root])).rejects.toThrow(
    'exited with 1',
  );
});

async function gpgSigner(repo, name) {
  const { env } = repo;
  const id = `${name}@example.invalid`;
  mkdirSync(env.GNUPGHOME, { recursive: true, mode: 0o700 });
  await succeed(['gpg', '--batch', '--passphrase', '', '--quick-generate-key', id, 'ed25519'], { env });
  return {
    key: await succeed(['gpg', '--armor', '--export', id], { env }),
    options: ['-c', `user.signingKey=${id}`],
  };
}

async function sshSigner(repo, name) {
  const key = await sshKey(repo.box, name);
  return { key: key.public, options: ['-c', 'gpg.format=ssh', '-c', `user.signingKey=${key.path}`] };
}

for (const [tool, signer, format] of [
  ['ssh-keygen', sshSigner, 'sha1'],
  ['ssh-keygen', sshSigner, 'sha256'],
  ['gpg', gpgSigner, 'sha1'],
  ['gpg', gpgSigner, 'sha256'],
]) {
  testNeeding('git', tool)(
    `only a ${format} commit that a listed key of ${tool} has signed is applied`,
    async () => {
      const { box, repo } = await withRepository(format);
      const [trusted, other] = [await signer(repo, 'trusted'), await signer(repo, 'other')];
      const signedBy = ({ options }) => repo.commit({}, '-c', 'commit.gpgSign=true', ...options);
      await box.apply(gitSource('prod', repo.path, { signers: [trusted.key] }));
      expect((await sync(box)).stderr).toContain('is not signed by any of the signers');
      await signedBy(other);
      expect((await sync(box)).stderr).toContain('is not signed by any of the signers');
      expect(await box.client.list({ kind: 'svc' })).toEqual([]);
      const commit = await signedBy(trusted);
      expect((await sync(box)).code).toBe(0);
      expect((await sourceReaches(box, 'prod', 'ready')).appliedRevision).toBe(commit);
      await box.apply(gitSource('prod', repo.path, { signers: [other.key] }));
      await sourceReaches(box, 'prod', 'InvalidRevision');
    },
  );
}

testNeeding('git')('a fetch that hangs holds up no revert, and gives way to a deletion', async () => {
  const { box } = await withRepository();
  const server = await serveHttp(box);
  await box.apply(gitSource('prod', `${server.url}/repo`, { timeout: '1h' }));
  await sourceReaches(box, 'prod', 'ready');
  server.isSilent = true;
  await box.ok('sync', 'prod');
  await until(() => server.unanswered > 0);
  await box.ok('a', 'set', '--kw', 'comment=mine');
  await until(async () => (await box.get('a')).spec.comment === undefined);
  await box.ok('delete', 'gitsource', 'prod', '--wait');
  expect(commandLines(box).join()).not.toContain(server.url);
});

testNeeding('git')('a SHA-256 repository is fetched over HTTP', async () => {
  const { box, first } = await withRepository('sha256');
  await box.apply(gitSource('prod', `${(await serveHttp(box)).url}/repo`));
  expect(await sync(box)).toMatchObject({ code: 0 });
  expect((await sourceReaches(box, 'prod', 'ready')).appliedRevision).toBe(first);
});
