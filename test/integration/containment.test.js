import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { daemon, isRunning, service, simple, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';

const rootTest = testNeeding('root', 'prlimit', 'setsid');
const cgroupOf = (text) => /^0::(.*)$/m.exec(text)[1].replace(/.*\.services\//, '');

/** Leaves its parent and its session, sheds both marks, and notes its id in a file. */
const escaping = (box, name) =>
  `sh -c 'setsid -f env -i /usr/bin/prlimit --locks=unlimited: /bin/sh -c "echo \\$\\$ >${box.path(name)}; exec sleep 1000"'`;
const pidIn = async (box, name) => Number(await until(() => box.read(name)));

rootTest('every command of a service begins in a cgroup of its instance', async () => {
  const box = await daemon();
  const noting = (name) => `cp /proc/self/cgroup ${box.path(name)}`;
  const app = {
    type: 'forking',
    ...Object.fromEntries(['start', 'stop', 'info', 'post_start'].map((name) => [name, noting(name)])),
  };
  const resources = {
    'app#1': app,
    'app#2': simple('sleep 1000', { check: noting('check') }),
    'task#1': { command: `sh -c '${noting('task')}; exit 1'`, on_error: noting('on_error') },
  };
  await box.applyReady(service('web', resources));
  await box.run('web', 'run');
  const own = cgroupOf(readFileSync(`/proc/${await box.pid('web', 'app#2')}/cgroup`, 'utf8'));
  await box.ok('web', 'stop', '--wait');
  const found = ['start', 'stop', 'post_start', 'info', 'check', 'task', 'on_error'].map((name) =>
    cgroupOf(box.read(name)).split('/').slice(0, 2).join('/'),
  );
  expect([own, ...found].map((group) => group.replace('root+svc+web/', ''))).toEqual([
    ...['app#2', 'app#1', 'app#1@commands', 'app#1@commands', 'app#1@probes', 'app#2@probes'],
    ...['task#1', 'task#1@commands'],
  ]);
});

rootTest('a process that has shed both marks is stopped with its app, also by the next daemon', async () => {
  const box = await daemon();
  await box.applyReady(service('web', { 'app#1': { type: 'forking', start: escaping(box, 'pid') } }));
  const pid = await pidIn(box, 'pid');
  await box.killDaemon();
  await box.start();
  await box.ok('web', 'stop', '--wait');
  expect(isRunning(pid)).toBe(false);
});

rootTest("a trigger's timeout ends all of it, and nothing that an earlier trigger has left", async () => {
  const box = await daemon();
  const triggers = {
    pre_start: escaping(box, 'kept'),
    post_start: `${escaping(box, 'ended')}; sleep 1001`,
    timeout: '2s',
  };
  await box.applyReady(service('web', { 'fs#1': { type: 'flag', ...triggers } }));
  expect([isRunning(await pidIn(box, 'kept')), isRunning(await pidIn(box, 'ended'))]).toEqual([true, false]);
});

test('a trigger that outlives its daemon keeps its deadline, and does not run beside its repeat', async () => {
  const box = await daemon();
  const once = `if mkdir ${box.path('once')}; then exec sleep 1001; fi`;
  const trigger = `flock -n ${box.path('lock')} sh -c '${once}'`;
  await box.apply(service('web', { 'fs#1': { type: 'flag', blocking_post_start: trigger, timeout: '5s' } }));
  await until(() => box.processes('sleep 1001').length === 1);
  await box.killDaemon();
  await box.start();
  await box.reaches('web', 'ready');
  expect(box.processes('sleep 1001')).toEqual([]);
  expect(await box.ok('web', 'logs')).not.toContain('failed');
});

test.each([
  ['a stop command', { stop: 'sleep 500' }],
  ['a stop trigger', { blocking_pre_stop: 'sleep 500' }],
  ['a process that ignores SIGTERM', { start: `sh -c 'trap "" TERM; exec sleep 500'`, stop_timeout: '1h' }],
])('a forced deletion ends %s that holds it up', async (_, keywords) => {
  const box = await daemon();
  await box.applyReady(service('web', { 'app#1': simple('sleep 1000', keywords) }));
  await box.ok('web', 'delete');
  await box.reaches('web', 'Stopping');
  await box.ok('web', 'delete', '--force', '--wait');
  expect([...box.processes('sleep 500'), ...box.processes('sleep 1000')]).toEqual([]);
});

test('a stop calls off a start trigger that has outlived its daemon', async () => {
  const box = await daemon();
  await box.apply(service('web', { 'fs#1': { type: 'flag', blocking_pre_start: 'sleep 1001' } }));
  await until(() => box.processes('sleep 1001').length === 1);
  await box.killDaemon();
  await box.start();
  await box.ok('web', 'delete', '--wait');
  expect(box.processes('sleep 1001')).toEqual([]);
});
