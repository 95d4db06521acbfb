import { expect, test } from 'vitest';
import { daemon, service, simple, until } from '../support/fixtures.js';

const tasks = (...definitions) =>
  service('jobs', Object.fromEntries(definitions.map((task, index) => [`task#${index + 1}`, task])));
const gated = (box, more) => ({
  command: box.trace('begin', `until test -e ${box.path('go')}; do sleep 0.05; done; ${box.trace('end')}`),
  ...more,
});
const runsOf = async (box) => (await box.instance('jobs')).resources['task#1'].runs;

test('run streams the output, and passes --env', async () => {
  const box = await daemon();
  await box.applyReady(
    tasks(
      { command: 'echo $A $B $OPENSVC_RID;', environment: 'A=1 B=1' },
      { command: 'echo hidden', log: false },
    ),
  );
  expect(await box.ok('jobs', 'run', '--env', 'B=2')).toBe('1 2 task#1\n');
  expect(await box.ok('jobs', 'logs')).toMatch(
    /task#1: running\n[\s\S]*task#1 \| 1 2 task#1\n[\s\S]*task#2: ran\n$/,
  );
});

test('retcodes, check and on_error decide what a failure means', async () => {
  const box = await daemon();
  await box.applyReady(
    tasks(
      { command: 'exit 1;', check: 'last_run', on_error: box.trace('on_error') },
      { command: 'exit 3;', check: 'last_run', retcodes: '3:up 4: n/a', on_error: box.trace('wrong') },
      { command: 'exit 1;', check: 'last_run_warn' },
      { command: 'exit 9;' },
    ),
  );
  const codes = [];
  for (const index of [1, 2, 3, 4]) codes.push((await box.run('jobs', 'run', '--rid', `task#${index}`)).code);
  expect([codes, box.lines('trace')]).toEqual([[1, 0, 1, 1], ['on_error']]);
  await box.ok('daemon', 'restart');
  const { avail, overall, resources } = (await box.json('get', 'svc', 'jobs')).status.instances.n1;
  expect([avail, overall, ...Object.values(resources).map(({ status }) => status)]).toEqual([
    'n/a',
    'warn',
    'down',
    'up',
    'n/a',
    'n/a',
  ]);
  expect(resources['task#3'].log).toEqual([{ level: 'warn', message: 'the last run exited with code 1' }]);
});

test('max_parallel counts runs, also those of an earlier daemon', async () => {
  const box = await daemon();
  await box.applyReady(tasks(gated(box, { max_parallel: 2 })));
  for (const _ of [1, 2]) box.launch(['jobs', 'run']);
  await until(() => box.lines('trace').length === 2);
  expect(await box.run('jobs', 'run')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('max_parallel is 2'),
  });
  await box.killDaemon();
  await box.start();
  expect((await box.run('jobs', 'run')).code).toBe(1);
  box.write('go', '');
  await until(async () => (await runsOf(box)).running === 0);
  expect(box.lines('trace')).toEqual(['begin', 'begin', 'end', 'end']);
});

test('a timeout, and a stop of the service, end the whole tree of a run', async () => {
  const box = await daemon();
  const command = 'setsid sleep 1000 & sleep 1000; true';
  await box.applyReady(tasks({ command, run_timeout: '300ms' }, { command, stop: box.trace('stop') }));
  expect((await box.run('jobs', 'run', '--rid', 'task#1')).stderr).toContain('timed out after 300ms');
  expect(box.processes('sleep 1000')).toEqual([]);
  const running = box.launch(['jobs', 'run', '--rid', 'task#2']);
  await until(() => box.processes('sleep 1000').length === 2);
  await box.ok('jobs', 'stop', '--wait');
  expect([(await running.ended).code, box.processes('sleep 1000'), box.lines('trace')]).toEqual([
    1,
    [],
    ['stop'],
  ]);
});

test('a long run holds up no repair', async () => {
  const box = await daemon();
  await box.applyReady(service('jobs', { 'app#1': simple('sleep 1000'), 'task#1': gated(box) }));
  box.launch(['jobs', 'run']);
  await until(() => box.exists('trace'));
  const pid = await box.pid('jobs');
  process.kill(pid, 'SIGKILL');
  await until(() => box.processes('sleep 1000').some((other) => other !== pid));
  expect(box.lines('trace')).toEqual(['begin']);
});

test('confirmation, run_requires and blocking_pre_run each guard a run', async () => {
  const box = await daemon();
  const command = box.trace('ran');
  await box.applyReady(
    tasks(
      { command, confirmation: true, schedule: '@1s' },
      { command, run_requires: 'task#1(up)' },
      { command, blocking_pre_run: '/bin/false' },
    ),
  );
  expect((await box.run('jobs', 'run', '--rid', 'task#1')).stderr).toContain('--confirm');
  expect((await box.run('jobs', 'run', '--rid', 'task#2')).stderr).toContain('requires task#1 to be up');
  expect((await box.run('jobs', 'run', '--rid', 'task#3')).stderr).toContain('blocking_pre_run exited');
  expect(box.lines('trace')).toEqual([]);
  await box.launch(['jobs', 'run', '--rid', 'task#1'], { input: 'yes\n' }).ended;
  await box.ok('jobs', 'run', '--rid', 'task#1', '--confirm');
  expect(box.lines('trace')).toHaveLength(2);
});

test('schedules run while the service is started, and their last runs survive a restart', async () => {
  const box = await daemon();
  await box.applyReady(
    tasks(
      { command: box.trace('hourly'), schedule: '@60' },
      { command: `echo t >> ${box.path('ticks')};`, schedule: '@1s' },
    ),
  );
  await until(() => box.lines('ticks').length >= 2);
  const [before] = await box.json('jobs', 'print', 'schedule');
  expect(Date.parse(before.next_run_at) - Date.parse(before.last_run_at)).toBeGreaterThan(3_500_000);
  await box.killDaemon();
  await box.start();
  const ticks = box.lines('ticks').length;
  await until(() => box.lines('ticks').length >= ticks + 2);
  expect([box.lines('trace'), (await box.json('jobs', 'print', 'schedule'))[0]]).toEqual([
    ['hourly'],
    before,
  ]);
  await box.ok('jobs', 'stop', '--wait');
  expect(await box.ok('jobs', 'print', 'schedule')).toMatch(/task#2.schedule +20\S+ \S+ +- +@1s/);
});

test('snooze turns alarms into notes', async () => {
  const box = await daemon();
  await box.applyReady(tasks({ command: '/bin/false', snooze: '10m' }));
  await box.run('jobs', 'run');
  expect(Date.parse((await box.instance('jobs')).snoozedUntil)).toBeGreaterThan(Date.now());
  await until(async () => /Normal.*TaskFailed/.test(await box.ok('events')));
});
