import { readdirSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { deflateSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { daemon, sandbox, until } from '../support/fixtures.js';
import { filesOf, flag, gitSource, Repository, sourceReaches } from '../support/git.js';

const sync = (box) => box.run('sync', 'prod', '--wait');
const version = (comment) => filesOf(flag('a', { comment }));

async function follow(box, repo, spec) {
  await box.apply(gitSource('prod', repo.path, spec));
  return (await sourceReaches(box, 'prod', 'ready')).appliedRevision;
}

async function synced(spec, format) {
  const box = await daemon();
  const repo = new Repository(box, 'repo', format);
  const first = await repo.commit(version('first'));
  expect(await follow(box, repo, spec)).toBe(first);
  return { box, repo, first };
}

async function restart(box, meanwhile = () => {}) {
  await box.killDaemon();
  await meanwhile();
  await box.start();
}

async function expectRevertTo(box, comment) {
  await box.ok('a', 'set', '--kw', 'comment=mine');
  await until(async () => (await box.get('a')).spec.comment === comment);
}

/** The files of the source's copy whose paths match. There must be some. */
function inCopy(box, pattern) {
  const folder = box.path('root/var/git/prod');
  const files = readdirSync(folder, { recursive: true })
    .map((name) => join(folder, name))
    .filter((path) => pattern.test(path) && statSync(path).isFile());
  expect(files, String(pattern)).not.toEqual([]);
  return files;
}

function overwrite(box, pattern, content) {
  for (const path of inCopy(box, pattern)) {
    const next = typeof content === 'function' ? content(readFileSync(path)) : content;
    rmSync(path);
    if (next !== null) writeFileSync(path, next);
  }
}

const LOOSE = /objects\/\w\w\//;
const looseObject = (id) => new RegExp(`objects/${id.slice(0, 2)}/${id.slice(2).trim()}$`);
const gitFolder = (box) => dirname(inCopy(box, /\/HEAD$/)[0]);

test('a SHA-256 repository is followed by branch, tag and commit', async () => {
  const { box, repo, first } = await synced({}, 'sha256');
  expect(first).toHaveLength(64);
  const second = await repo.commit(version('second'));
  await repo.git('tag', '-a', 'v2', '-m', 'two');
  const third = await repo.commit(version('third'));
  for (const [ref, commit] of [
    [second, second],
    [first.slice(0, 40), first],
    ['v2', second],
    [third.slice(0, 10), third],
  ])
    expect(await follow(box, repo, { ref })).toBe(commit);
});

test('a remote may change its object format, and the last good revision outlasts that', async () => {
  const { box, repo } = await synced();
  for (const [format, before] of [
    ['sha256', 'first'],
    ['sha1', 'sha256'],
  ]) {
    rmSync(repo.path, { recursive: true });
    const anew = new Repository(box, 'repo', format);
    await anew.commit({ 'a.yaml': 'kind: [' });
    expect((await sync(box)).stderr).toContain('a.yaml:1');
    await restart(box);
    await expectRevertTo(box, before);
    const commit = await anew.commit(version(format));
    expect(await sync(box)).toMatchObject({ code: 0 });
    expect((await sourceReaches(box, 'prod', 'ready')).appliedRevision).toBe(commit);
  }
  await sync(box);
  expect(inCopy(box, /\/HEAD$/)).toHaveLength(1);
});

test('a damaged copy heals within one sync', async () => {
  const { box, repo } = await synced();
  const damages = {
    'empty objects': () => overwrite(box, LOOSE, ''),
    'lost objects': () => overwrite(box, LOOSE, null),
    'a truncated pack': async () => {
      await repo.git('--git-dir', gitFolder(box), 'repack', '-adq');
      overwrite(box, /\.pack$/, (bytes) => bytes.subarray(0, 40));
    },
    'a ref that is garbage': () => overwrite(box, /refs\/kedge\//, 'garbage'),
    'a ref to nothing': () => overwrite(box, /refs\/kedge\//, `${'1'.repeat(40)}\n`),
    'bad packed refs': () => writeFileSync(join(gitFolder(box), 'packed-refs'), 'garbage'),
    'a stale lock': () => writeFileSync(join(gitFolder(box), 'refs/kedge/target.lock'), ''),
    'no HEAD': () => overwrite(box, /\/HEAD$/, null),
    'a bad config': () => overwrite(box, /config$/, '[['),
    'no folder': () => rmSync(box.path('root/var/git/prod'), { recursive: true }),
  };
  for (const [name, damage] of Object.entries(damages)) {
    await damage();
    await repo.commit(version(name));
    expect(await sync(box), name).toMatchObject({ code: 0 });
    expect((await box.get('a')).spec.comment).toBe(name);
  }
});

test('a file that is damaged below a sound commit is fetched anew, and is never applied as it is', async () => {
  const { box, repo, first } = await synced();
  const blob = looseObject(await repo.git('rev-parse', 'HEAD:a.yaml'));
  const other = JSON.stringify(flag('a', { comment: 'damaged' }));
  for (const content of ['', deflateSync(`blob ${other.length}\0${other}`)]) {
    await restart(box, () => overwrite(box, blob, content));
    expect(await sync(box)).toMatchObject({ code: 0 });
    expect((await box.get('a')).spec.comment).toBe('first');
  }

  // No fetch mends an old commit while the branch that holds it is sound.
  await repo.commit(version('second'));
  await follow(box, repo, { ref: await repo.commit(version('third')) });
  overwrite(box, looseObject(first), null);
  expect(await follow(box, repo, { ref: first })).toBe(first);
});

test('while the remote is down, a damaged copy keeps what it can of the last good revision', async () => {
  const { box, repo, first } = await synced({}, 'sha256');
  renameSync(repo.path, box.path('away'));
  await restart(box, () => {
    writeFileSync(join(gitFolder(box), 'packed-refs'), 'garbage');
    overwrite(box, /\/(HEAD|config)$/, null);
  });
  expect((await sync(box)).stderr).toContain(`Cannot read ${repo.path}`);
  await expectRevertTo(box, 'first');

  await restart(box, () => overwrite(box, LOOSE, ''));
  await sync(box);
  expect(await sourceReaches(box, 'prod', 'FetchFailed')).toMatchObject({
    appliedRevision: first,
    message: expect.stringContaining('changes by hand are not put back'),
  });

  // The remote comes back with a revision that is no good, and the last good one is read again.
  renameSync(box.path('away'), repo.path);
  await repo.commit({ 'a.yaml': 'kind: [' });
  expect((await sync(box)).stderr).toContain('a.yaml:1');
  await expectRevertTo(box, 'first');
});

test('a copy that is fetched anew keeps an applied revision that the remote has lost', async () => {
  const { box, repo } = await synced({ ref: 'main' });
  rmSync(repo.path, { recursive: true });
  await repo.commit({ 'a.yaml': 'kind: [' });
  writeFileSync(join(gitFolder(box), 'refs/kedge/target.lock'), '');
  expect((await sync(box)).stderr).toContain('a.yaml:1');
  await restart(box);
  await expectRevertTo(box, 'first');
});

test('a remote that lists its refs but cannot be fetched costs nothing of the copy', async () => {
  const { box, repo } = await synced();
  await repo.commit(version('second'));
  const blob = (await repo.git('rev-parse', 'HEAD:a.yaml')).trim();
  rmSync(join(repo.path, '.git/objects', blob.slice(0, 2), blob.slice(2)));
  expect((await sync(box)).stderr).toContain(`Cannot read ${repo.path}`);
  expect(readdirSync(box.path('root/var/git/prod'))).toEqual(['sha1']);
  await restart(box);
  await expectRevertTo(box, 'first');
});

test("the first release's copy serves without the remote", async () => {
  const box = sandbox();
  const repo = new Repository(box);
  const first = await repo.commit(version('first'));
  const copy = box.path('root/var/git/prod');
  await repo.git('init', '-q', '--bare', '--template=', copy);
  await repo.git('--git-dir', copy, 'fetch', '-q', repo.path, '+HEAD:refs/kedge/target');
  rmSync(repo.path, { recursive: true });
  expect(await follow(await box.start(), repo, { ref: first })).toBe(first);
});

test('a ref with two meanings keeps the last good revision, and says how to choose', async () => {
  const { box, repo, first } = await synced();
  await repo.git('branch', 'live');
  await repo.git('branch', 'old/live');
  await follow(box, repo, { ref: 'live' });
  await repo.git('tag', '-a', 'live', '-m', 'the same commit');
  expect(await sync(box)).toMatchObject({ code: 0 });

  const tagged = await repo.commit(version('tagged'));
  await repo.git('tag', '-f', 'live');
  expect((await sync(box)).stderr).toMatch(
    /live is ambiguous.*set ref to refs\/heads\/live or refs\/tags\/live/,
  );
  expect((await sourceReaches(box, 'prod', 'AmbiguousRef')).appliedRevision).toBe(first);
  // As a new leader would be, which has no copy.
  await restart(box, () => rmSync(box.path('root/var/git/prod'), { recursive: true }));
  await expectRevertTo(box, 'first');
  expect(await follow(box, repo, { ref: 'refs/tags/live' })).toBe(tagged);
  expect(await follow(box, repo, { ref: 'refs/heads/live' })).toBe(first);
});

test('a name that is also the start of a commit is ambiguous, and a whole id never is', async () => {
  const { box, repo, first } = await synced();
  const second = await repo.commit(version('second'));
  const third = await repo.commit(version('third'));
  await repo.git('tag', 'cafe2024', second);
  await repo.git('tag', third.slice(0, 8), first);
  await repo.git('update-ref', `refs/tags/${third}`, first);
  await box.apply(gitSource('prod', repo.path, { ref: third.slice(0, 8) }));
  for (const _ of ['fetched', 'already here'])
    expect((await sync(box)).stderr).toContain(`set ref to refs/tags/${third.slice(0, 8)} or ${third}`);
  expect(await follow(box, repo, { ref: third })).toBe(third);
  expect(await follow(box, repo, { ref: 'cafe2024' })).toBe(second);
  await repo.git('tag', '-d', 'cafe2024');
  expect((await sync(box)).stderr).toContain('no branch or tag');
});
