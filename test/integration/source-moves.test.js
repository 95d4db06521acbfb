import { renameSync, rmSync } from 'node:fs';
import { setTimeout as pause } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { daemon, service, simple, until } from '../support/fixtures.js';
import { flag, gitSource, Repository, sourceReaches } from '../support/git.js';

const web = service('web', { 'app#1': simple('sleep 1000') });
const sync = (box, name) => box.run('sync', name, '--wait');
const names = async (box) => (await box.client.list({ kind: 'svc' })).map(({ metadata }) => metadata.name);
const statusOf = async (box, name, kind = 'GitSource') => (await box.client.get({ kind, name })).status;
const inventoryOf = async (...source) => (await statusOf(...source)).inventory.map(({ name }) => name).sort();
const identity = async (box) => [(await box.get('web')).metadata.uid, box.processes('sleep 1000')];

/** The sources `a` and `b` on two folders of one repository. `a` has the service `web`. */
async function twoPaths() {
  const box = await daemon();
  const repo = new Repository(box);
  await repo.commit({ 'a/a.yaml': flag('a'), 'a/web.yaml': web, 'b/b.yaml': flag('b') });
  for (const path of ['a', 'b']) {
    await box.apply(gitSource(path, repo.path, { path }));
    await sourceReaches(box, path, 'ready');
  }
  return { box, repo, before: await identity(box) };
}

test('a manifest moves between two paths of a repository as it runs, whichever source syncs first', async () => {
  const { box, repo, before } = await twoPaths();
  await repo.commit({ 'a/web.yaml': null, 'b/web.yaml': web, 'b/new.yaml': flag('new') });
  expect(await sync(box, 'a')).toMatchObject({ code: 0 });
  expect(await identity(box)).toEqual(before);
  expect((await statusOf(box, 'a')).message).toContain('svc/web is moving to gitsource/b');
  // Being asked is no reason to deploy.
  expect(await names(box)).toEqual(['a', 'b', 'web']);
  expect(await sync(box, 'b')).toMatchObject({ code: 0 });
  await until(async () => (await inventoryOf(box, 'a')).length === 1);

  await repo.commit({ 'a/web.yaml': web, 'b/web.yaml': null });
  expect((await sync(box, 'a')).stderr).toContain('belongs to gitsource/b');
  expect(await sync(box, 'b')).toMatchObject({ code: 0 });
  await sourceReaches(box, 'a', 'ready');
  await until(async () => (await inventoryOf(box, 'b')).length === 2);
  expect([await inventoryOf(box, 'a'), await identity(box)]).toEqual([['a', 'web'], before]);

  await repo.commit({ 'a/web.yaml': null });
  expect(await sync(box, 'a')).toMatchObject({ code: 0 });
  expect(await names(box)).toEqual(['a', 'b', 'new']);
});

test('two sources exchange manifests in one commit', async () => {
  const { box, repo, before } = await twoPaths();
  const { uid } = (await box.get('b')).metadata;
  await repo.commit({ 'a/web.yaml': null, 'b/web.yaml': web, 'b/b.yaml': null, 'a/b.yaml': flag('b') });
  for (const name of ['a', 'b']) await box.ok('sync', name);
  await until(async () => `${await inventoryOf(box, 'a')} ${await inventoryOf(box, 'b')}` === 'a,b web');
  for (const name of ['a', 'b']) await sourceReaches(box, name, 'ready');
  expect([await identity(box), (await box.get('b')).metadata.uid]).toEqual([before, uid]);
});

test('a manifest that is broken on its way keeps running, through a restart, until it arrives or is dropped', async () => {
  const { box, repo, before } = await twoPaths();
  await repo.commit({ 'a/web.yaml': null, 'b/web.yaml': 'apiVersion: kedge/v1\nkind: [' });
  await box.ok('sync', 'a');
  await until(async () => /svc\/web.*gitsource\/b/.test((await statusOf(box, 'a')).message));
  await box.killDaemon();
  await box.start();
  await sourceReaches(box, 'b', 'InvalidRevision');

  await repo.commit({ 'b/web.yaml': { ...web, spec: { ...web.spec, topology: 'typo' } } });
  expect((await sync(box, 'b')).stderr).toContain('topology');
  expect((await sourceReaches(box, 'a', 'ready')).message).toContain('svc/web is moving to gitsource/b');
  expect(await identity(box)).toEqual(before);

  await repo.commit({ 'b/web.yaml': null });
  await sync(box, 'b');
  await until(async () => !(await names(box)).includes('web'));
});

test('a manifest moves to a suspended source of another repository, to a folder, and to another folder', async () => {
  const { box, repo, before } = await twoPaths();
  const other = new Repository(box, 'other');
  await other.commit({ 'c.yaml': flag('c') });
  await box.apply(gitSource('c', other.path, { suspend: true }));
  for (const name of ['one', 'two']) {
    box.write(`${name}/${name}.json`, flag(name));
    const spec = { path: box.path(name), prune: true, role: 'root' };
    await box.apply({ apiVersion: 'kedge/v1', kind: 'FolderSource', metadata: { name }, spec });
    await sourceReaches(box, name, 'ready', 'FolderSource');
  }
  const arrives = (...source) => until(async () => (await inventoryOf(box, ...source)).includes('web'));
  const leaves = (...source) => until(async () => !(await inventoryOf(box, ...source)).includes('web'));

  await other.commit({ 'web.yaml': web });
  await repo.commit({ 'a/web.yaml': null });
  expect(await sync(box, 'a')).toMatchObject({ code: 0 });
  await box.apply(gitSource('c', other.path));
  await Promise.all([arrives('c'), leaves('a')]);

  box.write('one/web.json', web);
  await other.commit({ 'web.yaml': null });
  await sync(box, 'c');
  await Promise.all([arrives('one', 'FolderSource'), leaves('c')]);

  renameSync(box.path('one/web.json'), box.path('two/web.json'));
  await Promise.all([arrives('two', 'FolderSource'), leaves('one', 'FolderSource')]);
  expect(await identity(box)).toEqual(before);
});

test('neither an unreachable source nor one that may not have the object holds up a prune', async () => {
  const { box, repo } = await twoPaths();
  await box.apply(
    gitSource('gone', box.path('nowhere')),
    gitSource('b', repo.path, { path: 'b', namespaces: ['demo'] }),
  );
  await repo.commit({ 'a/web.yaml': null, 'b/web.yaml': web });
  expect(await box.run('sync', 'a', '--wait', '--timeout', '45s')).toMatchObject({ code: 0 });
  expect(await names(box)).toEqual(['a', 'b']);
});

test('a source that another declares takes a manifest in the commit that adds it, and can be removed again', async () => {
  const { box, repo, before } = await twoPaths();
  const declared = (path) => ({ [`a/${path}.source.yaml`]: gitSource(path, repo.path, { path }) });
  await repo.commit({ ...declared('c'), 'a/web.yaml': null, 'c/web.yaml': web });
  expect(await sync(box, 'a')).toMatchObject({ code: 0 });
  await sourceReaches(box, 'c', 'ready');
  expect([await inventoryOf(box, 'c'), await identity(box)]).toEqual([['web'], before]);

  // Neither is waited for: `c` is broken but is itself removed, and `b` has no folder to take anything into.
  await repo.commit({ 'a/c.source.yaml': null, 'c/web.yaml': 'apiVersion: kedge/v1\nkind: [', b: null });
  expect(await box.run('sync', 'a', '--wait', '--timeout', '45s')).toMatchObject({ code: 0 });
  expect([await inventoryOf(box, 'a'), await identity(box)]).toEqual([['a'], before]);
});

test('confirming a mass deletion deletes nothing that has only moved', async () => {
  const { box, repo, before } = await twoPaths();
  const moved = { 'a/a.yaml': null, 'a/web.yaml': null, 'b/a.yaml': flag('a'), 'b/web.yaml': web };
  const commit = await repo.commit({ ...moved, 'a/README': '' });
  expect((await sync(box, 'a')).stderr).toContain('would delete 2 of 2');
  await box.ok('sync', 'a', '--wait', '--confirm', commit);
  expect(await sync(box, 'b')).toMatchObject({ code: 0 });
  expect([await inventoryOf(box, 'b'), await identity(box)]).toEqual([['a', 'b', 'web'], before]);
});

/** The folder sources `one` and `two`. `one` has the service `web`. */
async function twoFolders() {
  const box = await daemon();
  box.write('one/web.json', web);
  const folder = (name, more) => ({
    apiVersion: 'kedge/v1',
    kind: 'FolderSource',
    metadata: { name },
    spec: { path: box.path(name), prune: true, role: 'root', ...more },
  });
  for (const name of ['one', 'two']) {
    box.write(`${name}/${name}.json`, flag(name));
    await box.apply(folder(name));
  }
  await until(async () => (await names(box)).length === 3);
  await box.reaches('web', 'ready');
  return {
    box,
    folder,
    move: (from, to) => renameSync(box.path(`${from}/web.json`), box.path(`${to}/web.json`)),
  };
}

test('a manifest that goes back and forth between two folders is never pruned', async () => {
  const { box, move } = await twoFolders();
  const before = await identity(box);
  // The pauses only spread the moves over the steps of a handover.
  for (let round = 0; round < 40; round++) {
    move('one', 'two');
    await pause(90 + round * 2);
    move('two', 'one');
    await pause(100);
  }
  await until(async () => (await inventoryOf(box, 'one', 'FolderSource')).includes('web'));
  expect(await identity(box)).toEqual(before);
});

test('a manifest that is removed on its way to a suspended source is pruned', async () => {
  const { box, folder, move } = await twoFolders();
  await box.apply(folder('two', { suspend: true }));
  move('one', 'two');
  await until(async () => (await statusOf(box, 'one', 'FolderSource')).message.includes('is moving'));
  rmSync(box.path('two/web.json'));
  await until(async () => !(await names(box)).includes('web'));
});
