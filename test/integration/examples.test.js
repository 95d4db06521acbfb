import { cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { example } from '../support/examples.js';
import { daemon, freePort, sandbox, until } from '../support/fixtures.js';
import { Repository } from '../support/git.js';
import { testNeeding } from '../support/needs.js';
import { PROJECT } from '../support/sandbox.js';
import { mountOf } from '../support/volumes.js';

const MANIFESTS = join(PROJECT, 'manifests');
const pageAt = async (port) => (await fetch(`http://127.0.0.1:${port}`)).text();

test('every example is in the table of docs/examples.md, and each manifest opens with a comment', () => {
  const table = readFileSync(join(PROJECT, 'docs/examples.md'), 'utf8');
  expect(readdirSync(MANIFESTS).filter((name) => !table.includes(`](../manifests/${name}`))).toEqual([]);
  const files = readdirSync(MANIFESTS, { recursive: true }).filter((name) => /\.(yaml|conf)$/.test(name));
  const isExplained = (name) =>
    /^(# yaml-language-server.*\n)?# (?!yaml-language-server)\S/.test(example(name));
  expect(files.filter((name) => !isExplained(name))).toEqual([]);
});

testNeeding('tar', 'flock')('the backup runs by its schedule, keeps the newest, and restores', async () => {
  const box = await daemon();
  const apply = (changes) => {
    const text = example('backup/files.yaml', { '{var}/archives/{name}': box.path('safe'), ...changes });
    return box.ok('apply', '--wait', '-f', box.write('files.yaml', text));
  };
  const archives = () =>
    readdirSync(box.path('safe'))
      .filter((name) => name.endsWith('.tar.gz'))
      .sort();
  const run = (task, ...args) => box.run('files', 'run', '--rid', `task#${task}`, ...args);
  const restore = (...args) => run('restore', '--confirm', ...args);

  await apply({ '~01:00-05:00': '"@1s"', 'keep: 7': 'keep: 2' });
  const first = await until(() => archives()[0]);
  await until(() => !archives().includes(first));
  await apply({ '~01:00-05:00': '"@0"', 'keep: 7': 'keep: 2' });

  const volume = await mountOf(box, 'files');
  const note = join(volume, 'current/note');
  const backUp = async (text) => {
    writeFileSync(note, text);
    // The last scheduled run may still be under way, and a second is refused.
    return until(async () => /wrote (\S+)/.exec((await run('backup')).stdout)?.[1]);
  };
  const [older, newer] = [await backUp('monday'), await backUp('tuesday')];
  expect(archives()).toEqual([older, newer]);

  rmSync(note);
  writeFileSync(join(volume, 'current/junk'), '');
  expect((await restore()).stdout).toContain(newer);
  expect([readdirSync(join(volume, 'current')), readFileSync(note, 'utf8')]).toEqual([['note'], 'tuesday']);
  expect(readdirSync(join(volume, 'replaced'))).toEqual(['junk']);
  await restore('--env', `FROM=${older}`);
  expect(readFileSync(note, 'utf8')).toBe('monday');

  box.write(`safe/${newer}`, readFileSync(box.path(`safe/${newer}`)).subarray(0, 60));
  expect([(await restore()).code, readFileSync(note, 'utf8')]).toEqual([1, 'monday']);
  await box.ok('files', 'purge', '--wait');
  expect(archives()).toEqual([older, newer]);
});

testNeeding('git', 'python3')('the site follows its repository: deployed, changed and pruned', async () => {
  const [box, production, staging] = [await daemon(), await freePort(), await freePort()];
  const repository = new Repository(box);
  const edited = (file, changes) => ({ [file]: example(`gitops/repo/${file}`, changes) });
  await repository.commit({});
  cpSync(join(MANIFESTS, 'gitops/repo'), repository.path, { recursive: true });
  await repository.commit({
    ...edited('base/site.yaml', { 8082: production }),
    ...edited('staging/kustomization.yaml', { 8083: staging }),
  });
  const source = example('gitops/source.yaml', { '/srv/git/site': repository.path });
  await box.ok('apply', '--wait', '-f', box.write('source.yaml', source));
  for (const port of [production, staging])
    expect(await until(() => pageAt(port))).toBe('<h1>Deployed from Git</h1>\n');
  const robotsAt = async (port) => (await fetch(`http://127.0.0.1:${port}/robots.txt`)).status;
  expect([await robotsAt(production), await robotsAt(staging)]).toEqual([404, 200]);
  const server = async () => (await box.instance('site', 'staging')).resources['app#1'].info.pid;
  const before = await server();

  await repository.commit(edited('base/index.html', { Deployed: 'Changed' }));
  await box.ok('sync', 'staging', '--wait');
  await until(async () => (await pageAt(staging)) === '<h1>Changed from Git</h1>\n');
  expect(await server()).toBe(before);

  const deletion = '{ apiVersion: kedge/v1, kind: Service, metadata: { name: site }, $patch: delete }';
  await repository.commit({ 'production/site.yaml': deletion });
  await box.ok('sync', 'production', '--wait');
  await until(async () => (await box.json('get', 'svc', '-n', 'production')).items.length === 0);
  await expect(pageAt(production)).rejects.toThrow();
  expect(await server()).toBe(before);
});

testNeeding('python3')("OpenSVC's etc is imported with its settings, data and scripts", async () => {
  const [box, port] = [sandbox(), await freePort()];
  const front = 'etc/namespaces/shop/svc/front.conf';
  cpSync(join(MANIFESTS, 'opensvc/etc'), box.path('etc'), { recursive: true });
  box.write(front, example(`opensvc/${front}`, { 8083: port }));
  const checked = await box.run('validate', '-f', 'etc');
  expect(checked).toMatchObject({ code: 0, stderr: expect.stringContaining('multicast') });

  await box.start();
  cpSync(box.path('etc/namespaces'), join(box.root, 'etc/namespaces'), { recursive: true });
  await box.ok('apply', '--wait', '-f', 'etc');
  expect(await until(() => pageAt(port))).toBe('<h1>The shop is open</h1>');
  expect(await box.ok('shop/svc/front', 'run', '--rid', 'task#receipt')).toContain('the PIN has 4 digits');
  expect((await box.client.get({ kind: 'Cluster', name: 'cluster' })).spec.name).toBe('legacy');
  expect((await box.client.get({ kind: 'Node', name: 'n1' })).metadata.labels).toEqual({
    site: 'paris',
  });

  await box.ok('shop/svc/front', 'stop', '--wait');
  await expect(pageAt(port)).rejects.toThrow();
});
