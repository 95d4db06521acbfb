import { mkdirSync, readdirSync, rmSync, statSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { daemon, isRunning, service, simple, until } from '../support/fixtures.js';

const traced = (box, name, more) => ({
  start: box.trace(`start-${name}`),
  stop: box.trace(`stop-${name}`),
  ...more,
});

test('resources start in order and stop in reverse', async () => {
  const box = await daemon();
  const resources = {
    'app#2': traced(box, 'two'),
    'app#1': traced(box, 'one', { cwd: box.path('data') }),
    'fs#1': { type: 'directory', path: box.path('data') },
  };
  await box.applyReady(service('web', resources));
  await box.applyReady(service('web', resources, { state: 'stopped' }));
  expect(box.lines('trace')).toEqual(['start-one', 'start-two', 'stop-two', 'stop-one']);
});

test('a failed start is rolled back, and apply --wait says which resource failed and how', async () => {
  const box = await daemon();
  const resources = {
    'fs#1': { type: 'flag' },
    'app#1': traced(box, 'one'),
    'app#2': traced(box, 'two', { start: 'echo the port is taken >&2; exit 3', restart: 0 }),
    'app#3': traced(box, 'three'),
  };
  const { code, stderr } = await box.run(
    'apply',
    '--wait',
    '-f',
    box.write('web.json', service('web', resources)),
  );
  expect(code).toBe(1);
  expect(stderr).toMatch(
    /app#2 failed to start: the start command exited with code 3.*\n.*\n +the port is taken/,
  );
  expect(box.lines('trace')).toEqual(['start-one', 'stop-one']);
  expect(await box.instance('web')).toMatchObject({ state: 'start failed', avail: 'down' });
});

test('rollback = false leaves what started, and a retry goes on from there', async () => {
  const box = await daemon();
  await box.apply(
    service(
      'web',
      { 'app#1': traced(box, 'one'), 'app#2': { start: `test -e ${box.path('go')}` } },
      { rollback: false },
    ),
  );
  await box.reaches('web', 'StartFailed');
  box.write('go', '');
  await box.reaches('web', 'ready');
  expect(box.lines('trace')).toEqual(['start-one']);
});

test('a change restarts what changed and what starts after it', async () => {
  const box = await daemon();
  const version = (middle) =>
    service('web', { 'app#1': simple('sleep 1001'), 'app#2': simple(middle), 'app#3': simple('sleep 1003') });
  const pids = () => Promise.all(['app#1', 'app#2', 'app#3'].map((rid) => box.pid('web', rid)));
  await box.applyReady(version('sleep 1002'));
  const before = await pids();
  await box.applyReady(version('sleep 2002'));
  expect((await pids()).map((pid, index) => pid === before[index])).toEqual([true, false, false]);
  expect(before.map(isRunning)).toEqual([true, false, false]);
});

test('a comment, a label or a timeout restarts nothing', async () => {
  const box = await daemon();
  await box.applyReady(service('web', { 'app#1': simple('sleep 1000') }));
  const pid = await box.pid('web');
  const app = simple('sleep 1000', { comment: 'new', stop_timeout: '9s' });
  await box.applyReady(service('web', { 'app#1': app }, { timeout: '5m' }, { labels: { tier: 'front' } }));
  expect(await box.pid('web')).toBe(pid);
});

test('a removed resource is stopped with the keywords that it was started with, even by a later daemon', async () => {
  const box = await daemon();
  const kept = { 'app#2': simple('sleep 1000') };
  await box.applyReady(
    service(
      'web',
      { 'app#1': { start: '/bin/true', stop: box.trace('stop-{env.v}') }, ...kept },
      { env: { v: 'old' } },
    ),
  );
  const pid = await box.pid('web', 'app#2');
  await box.killDaemon();
  await box.start();
  await box.applyReady(service('web', kept, { env: { v: 'new' } }));
  expect(box.lines('trace')).toEqual(['stop-old']);
  expect(Object.keys((await box.instance('web')).resources)).toEqual(['app#2']);
  expect(await box.pid('web', 'app#2')).toBe(pid);
});

test('a start that hangs holds up no other service, and gives way to a correction and to a deletion', async () => {
  const box = await daemon();
  await box.apply(
    service('slow', { 'app#1': { start: 'sleep 1001' } }),
    service('doomed', { 'app#1': { start: 'sleep 1002' } }),
  );
  await until(() => box.processes('sleep 1001').length + box.processes('sleep 1002').length === 2);
  await box.applyReady(service('quick', { 'fs#1': { type: 'flag' } }));
  await box.applyReady(service('slow', { 'app#1': { start: '/bin/true' } }));
  await box.ok('delete', 'svc', 'doomed', '--wait');
  expect([...box.processes('sleep 1001'), ...box.processes('sleep 1002')]).toEqual([]);
});

test('delete stops the service and keeps its data', async () => {
  const box = await daemon();
  await box.applyReady(
    service('db', { 'fs#1': { type: 'directory', path: box.path('data') }, 'app#1': simple('sleep 1000') }),
  );
  const pid = await box.pid('db');
  box.write('data/rows', 'precious');
  expect(await box.ok('delete', 'svc', 'db', '--wait')).toBe('svc/db deleted\n');
  expect(isRunning(pid)).toBe(false);
  expect(box.read('data/rows')).toBe('precious');
  expect(await box.client.list({ kind: 'instance' })).toEqual([]);
});

test('a resource that will not stop holds its deletion until that is forced', async () => {
  const box = await daemon();
  const up = box.path('up');
  await box.applyReady(
    service('db', {
      'app#1': { start: `touch ${up}`, stop: '/bin/false', check: `test -e ${up}`, stop_timeout: 1 },
    }),
  );
  const { code, stderr } = await box.run('delete', 'svc', 'db', '--wait');
  expect([code, stderr]).toEqual([1, expect.stringContaining('app#1 failed to stop: check still says up')]);
  await box.ok('delete', 'svc', 'db', '--wait', '--force');
  expect(await box.ok('events')).toContain('app#1 may remain on the host');
});

test('an apply right after a delete waits for it, and makes a new object', async () => {
  const box = await daemon();
  const manifest = service('web', { 'app#1': simple('sleep 1000', { stop: 'sleep 0.5' }) });
  await box.applyReady(manifest);
  const old = await box.client.delete({ kind: 'svc', name: 'web' });
  await box.applyReady(manifest);
  expect((await box.get('web')).metadata.uid).not.toBe(old.metadata.uid);
  expect(box.processes('sleep 1000')).toHaveLength(1);
});

test('a removed flag and a removed directory are put back', async () => {
  const box = await daemon();
  const directory = {
    type: 'directory',
    path: box.path('data'),
    perm: '0710',
    dirperm: 750,
    directories: 'a/b',
  };
  await box.applyReady(service('web', { 'fs#1': { type: 'flag' }, 'fs#2': directory }));
  const flags = () => readdirSync(box.root, { recursive: true }).filter((name) => name.endsWith('.flag'));
  const modes = () =>
    ['data', 'data/a', 'data/a/b'].map((name) => (statSync(box.path(name)).mode & 0o777).toString(8)).join();
  expect(modes()).toBe('710,750,750');
  rmSync(join(box.root, flags()[0]));
  rmSync(box.path('data'), { recursive: true });
  // Sooner than the full pass would find it.
  await until(() => flags().length === 1 && modes() === '710,750,750', 30_000);
});

test('fs.directory follows no link that was put inside it', async () => {
  const box = await daemon();
  for (const name of ['data', 'elsewhere']) mkdirSync(box.path(name), { mode: 0o700 });
  symlinkSync(box.path('elsewhere'), box.path('data/sub'));
  await box.apply(
    service('web', {
      'fs#1': { type: 'directory', path: box.path('data'), dirperm: 777, directories: 'sub' },
    }),
  );
  expect((await box.reaches('web', 'StartFailed')).status.message).toContain(
    'leads through a file or a link',
  );
  expect(statSync(box.path('elsewhere')).mode & 0o777).toBe(0o700);
});

test('a service for other nodes says so, and an unsupported resource is skipped unless it is storage', async () => {
  const box = await daemon();
  const app = '[app#1]\ntype = simple\nstart = sleep 1000\n';
  box.write('etc/far.conf', `nodes = n7 n8\n${app}`);
  box.write('etc/skips.conf', `${app}[ip#1]\ntype = nosuch\n`);
  box.write('etc/waits.conf', `${app}[disk#1]\ntype = nosuch\n`);
  await box.ok('apply', '-f', 'etc');
  expect((await box.reaches('far', 'NoNode')).status.message).toBe(
    'No node matches nodes = n7 n8; the nodes are: n1.',
  );
  expect((await box.reaches('skips', 'ready')).status).toMatchObject({ avail: 'up', overall: 'warn' });
  expect((await box.reaches('waits', 'UnsupportedDriver')).status.message).toContain('disk.nosuch');
  expect(box.processes('sleep 1000')).toHaveLength(1);
});

test('100 converged services stay silent through a full pass', async () => {
  const box = await daemon();
  const resources = (index) => ({
    'fs#1': { type: 'flag' },
    'app#1':
      index % 2
        ? simple(box.trace('start', 'exec sleep 1000'))
        : traced(box, 'forking', {
            check: index < 10 ? `test -e ${box.path('{name}')}` : false,
            post_start: '/bin/true',
            start: box.trace('start', `touch ${box.path('{name}')}`),
          }),
  });
  await box.applyReady(...Array.from({ length: 100 }, (_, index) => service(`s${index}`, resources(index))));
  await until(async () => (await box.client.list({ kind: 'event' })).length === 200);
  const look = async () => [
    (await box.client.daemon.status({})).revision,
    box.lines('trace').length,
    box.processes('sleep 1000'),
  ];
  const before = await look();
  // The claim is about a stretch of time, so this is the one place where a test lets time pass.
  await pause(62_000);
  expect(await look()).toEqual(before);
});
