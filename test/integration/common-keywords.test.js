import { expect, test } from 'vitest';
import { daemon, isRunning, service, simple, until } from '../support/fixtures.js';

const waitFor = (box, file) => `until test -e ${box.path(file)}; do sleep 0.05; done`;

test('triggers run in order, with their environment', async () => {
  const box = await daemon();
  const names = (action) => [
    `blocking_pre_${action}`,
    `pre_${action}`,
    `blocking_post_${action}`,
    `post_${action}`,
  ];
  const all = ['provision', 'start', 'stop', 'unprovision'].flatMap(names);
  const triggers = Object.fromEntries(
    all.map((name) => [name, box.trace(`${name} $OPENSVC_ACTION $OPENSVC_SVCPATH $OPENSVC_RID`)]),
  );
  await box.applyReady(service('web', { 'fs#1': { type: 'flag', ...triggers } }));
  await box.ok('web', 'purge', '--wait');
  expect(box.lines('trace')).toEqual(all.map((name) => `${name} ${name.split('_').at(-1)} web fs#1`));
});

test('only a blocking trigger fails its action, and one that hangs is killed with its tree', async () => {
  const box = await daemon();
  const app = (triggers) => ({ 'app#1': simple('sleep 1000', { restart: 0, ...triggers }) });
  await box.applyReady(service('mild', app({ pre_start: '/bin/false', post_start: 'no-such-program' })));
  await box.apply(
    service('post', app({ blocking_post_start: '/bin/false' })),
    service('hung', app({ blocking_pre_start: 'setsid sleep 1001 & sleep 1001; true', timeout: '300ms' })),
  );
  expect((await box.reaches('post', 'stalled')).status.message).toContain(
    'blocking_post_start exited with code 1',
  );
  expect((await box.reaches('hung', 'stalled')).status.message).toContain('blocking_pre_start: timed out');
  expect([box.processes('sleep 1000').length, box.processes('sleep 1001').length]).toEqual([1, 0]);
});

test('requirements guard an action', async () => {
  const box = await daemon();
  await box.applyReady(
    service('web', {
      'fs#1': { type: 'flag', stop_requires: 'app#1(down)' },
      'app#1': simple('sleep 1000', { start_requires: 'fs#1' }),
    }),
  );
  expect((await box.run('web', 'stop', '--rid', 'fs')).stderr).toContain(
    'requires app#1 to be down, and that is up',
  );
  await box.ok('web', 'stop', '--wait');
  expect((await box.run('web', 'start', '--rid', 'app')).stderr).toContain(
    'requires fs#1 to be up or stdby up',
  );
});

test('optional, disabled, encap, noaction and nostatus resources stay out of avail', async () => {
  const box = await daemon();
  const idle = (more) => ({ start: box.trace('started'), check: '/bin/false', ...more });
  await box.applyReady(
    service('web', {
      'app#1': { start: '/bin/false', optional: true },
      'app#2': idle({ disable: true }),
      'app#3': idle({ encap: true }),
      'app#4': idle({ tags: 'noaction' }),
      'app#5': simple('sleep 1001', { tags: 'nostatus' }),
      'app#6': simple('sleep 1002'),
    }),
  );
  const { avail, overall, resources } = await box.instance('web');
  expect([avail, overall, ...Object.values(resources).map(({ status }) => status)]).toEqual([
    'up',
    'warn',
    'n/a',
    'n/a',
    'n/a',
    'down',
    'n/a',
    'up',
  ]);
  expect(box.lines('trace')).toEqual([]);
});

test('a disabled service ignores orders, and enable keeps its resources as they were', async () => {
  const box = await daemon();
  await box.applyReady(service('web', { 'app#1': simple('sleep 1001'), 'app#2': simple('sleep 1002') }));
  await box.ok('web', 'disable', '--rid', 'app#2');
  await box.ok('web', 'disable');
  await box.ok('web', 'restart', '--wait');
  expect(await box.ok('web', 'logs')).not.toContain('stopped');
  await box.ok('web', 'enable');
  await box.ok('web', 'stop', '--wait');
  expect([box.processes('sleep 1001').length, box.processes('sleep 1002').length]).toEqual([0, 1]);
  expect(await box.ok('web', 'get', '--kw', 'disable', '--kw', 'app#2.disable')).toBe('false\ntrue\n');
});

test('a standby resource stays up until a stop is forced', async () => {
  const box = await daemon();
  await box.applyReady(
    service('web', { 'app#1': simple('sleep 1001', { standby: true }), 'app#2': simple('sleep 1002') }),
  );
  await box.ok('web', 'stop', '--local');
  expect((await box.instance('web')).avail).toBe('stdby up');
  await box.ok('web', 'stop', '--force', '--wait');
  expect((await box.instance('web')).avail).toBe('stdby down');
});

test('a parallel subset starts together, and the next waits for all of it', async () => {
  const box = await daemon();
  const meets = (own, other) => ({
    subset: 'a',
    start: `touch ${box.path(own)}; ${waitFor(box, other)}; ${box.trace('met')}`,
  });
  await box.applyReady(
    service('web', {
      'subset#app:a': { parallel: true },
      'app#1': meets('one', 'two'),
      'app#2': meets('two', 'one'),
      'app#0': { subset: 'b', start: box.trace('last') },
    }),
  );
  expect(box.lines('trace')).toEqual(['met', 'met', 'last']);
});

test('a monitored resource is restarted up to its limit, and then the service is stopped and frozen', async () => {
  const box = await daemon();
  const start = box.trace('try', `test -e ${box.path('broken')} || exec sleep 1001`);
  const resources = {
    'app#1': simple(start, { monitor: true, restart: 2, restart_delay: '100ms', min_uptime: '500ms' }),
    'app#2': simple('sleep 1002'),
  };
  await box.applyReady(
    service('web', resources, { monitor_action: 'freezestop', pre_monitor_action: box.trace('pre') }),
  );
  box.write('broken', '');
  process.kill(await box.pid('web'), 'SIGKILL');
  expect((await box.reaches('web', 'StoppedByOrder')).status).toMatchObject({
    avail: 'down',
    frozen: 'frozen',
  });
  expect(box.lines('trace')).toEqual(['try', 'try', 'try', 'pre']);
  expect(box.processes('sleep 1002')).toEqual([]);
});

test('a child waits for its parent to start, and the parent for its child to stop', async () => {
  const box = await daemon();
  const db = service(
    'db',
    { 'app#1': { start: waitFor(box, 'go'), stop: box.trace('stop-db') } },
    { children: 'web' },
  );
  const web = service(
    'web',
    { 'app#1': simple('sleep 1000', { stop: box.trace('stop-web') }) },
    { parents: 'db gone' },
  );
  await box.apply(web, db);
  expect((await box.reaches('web', 'Waiting')).status.instances.n1.state).toBe('wait parents');
  box.write('go', '');
  await box.reaches('web', 'ready');
  await box.ok('db', 'stop');
  expect((await box.reaches('db', 'Waiting')).status.message).toBe('Waiting for its child web to stop.');
  await box.ok('web', 'stop');
  await box.reaches('db', 'StoppedByOrder');
  expect(box.lines('trace')).toEqual(['stop-web', 'stop-db']);
  await box.ok('web', 'start', '--local');
  expect(await box.run('db', 'set', '--kw', 'parents=web')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('parents cycle: db > web > db'),
  });
});

test('under max_parallel, services go by priority', async () => {
  const box = await daemon();
  await box.ok('node', 'set', '--kw', 'node.max_parallel=1');
  await box.apply(service('gate', { 'app#1': { start: waitFor(box, 'go') } }));
  await box.reaches('gate', 'Starting');
  await box.apply(
    ...[30, 10, 20].map((priority) =>
      service(`p${priority}`, { 'app#1': { start: box.trace(priority) } }, { priority }),
    ),
  );
  for (const name of ['p10', 'p20', 'p30']) await box.reaches(name, 'Waiting');
  box.write('go', '');
  await box.reaches('p30', 'ready');
  expect(box.lines('trace')).toEqual(['10', '20', '30']);
});

test('an optional resource that will not stop is not started beside itself, nor left by a deletion', async () => {
  const box = await daemon();
  const version = (start) =>
    service('web', { 'app#1': simple(start, { optional: true, blocking_pre_stop: '/bin/false' }) });
  await box.applyReady(version('sleep 1001'));
  await box.applyReady(version('sleep 1002'));
  expect([box.processes('sleep 1001').length, box.processes('sleep 1002').length]).toEqual([1, 0]);
  await box.ok('web', 'delete', '--wait');
  expect(box.processes('sleep 1001')).toEqual([]);
});

test('one edit can mend a stop that fails and change the command', async () => {
  const box = await daemon();
  await box.applyReady(
    service('web', { 'app#1': simple('sleep 1001', { blocking_pre_stop: '/bin/false' }) }),
  );
  await box.applyReady(service('web', { 'app#1': simple('sleep 1002') }));
  expect(box.processes('sleep 1001')).toEqual([]);
});

test('a forced deletion still ends the processes that it can', async () => {
  const box = await daemon();
  await box.applyReady(
    service('web', {
      'app#1': simple('sleep 1000'),
      'app#2': simple('sleep 1000', { blocking_pre_stop: '/bin/false' }),
    }),
  );
  await box.ok('delete', 'svc', 'web', '--force', '--wait');
  expect(box.processes('sleep 1000')).toEqual([]);
});

test('a failed post-stop trigger leaves nothing to retry', async () => {
  const box = await daemon();
  const resources = { 'app#1': simple('sleep 1000', { blocking_post_stop: '/bin/false' }) };
  await box.applyReady(service('web', resources));
  await box.applyReady(service('web', resources, { state: 'stopped' }));
  expect(await box.ok('events')).toContain('StopFailed');
});

test('a slip in type or nodes stops nothing', async () => {
  const box = await daemon();
  await box.applyReady(service('web', { 'app#1': simple('sleep 1000') }));
  const pid = await box.pid('web');
  await box.ok('web', 'set', '--kw', 'app#1.type=simpel');
  await box.reaches('web', 'UnsupportedDriver');
  await box.ok('web', 'set', '--kw', 'app#1.type=simple', '--kw', 'nodes=nope');
  await box.reaches('web', 'NoNode');
  expect(isRunning(pid)).toBe(true);
  await box.ok('web', 'stop', '--wait');
  expect(isRunning(pid)).toBe(false);
});

test('a timeout of 0 is no limit', async () => {
  const box = await daemon();
  const start = `trap '${box.trace('goodbye', 'exit')}' TERM; ${box.trace('ready')}; sleep 1000 & wait`;
  await box.applyReady(
    service('web', {
      'app#1': simple(start, { check: `test -s ${box.path('trace')}`, timeout: 0, status_timeout: 0 }),
    }),
  );
  await box.ok('web', 'stop', '--wait');
  expect(box.lines('trace')).toEqual(['ready', 'goodbye']);
});

test('a graceful exit is a death even if a child lives on', async () => {
  const box = await daemon();
  await box.applyReady(
    service('web', { 'app#1': simple(`trap 'exit 0' TERM; sleep 1000 & ${box.trace('start', 'wait')}`) }),
  );
  await until(() => box.exists('trace'));
  process.kill(await box.pid('web'), 'SIGTERM');
  await until(() => box.lines('trace').length === 2);
  expect(await until(() => box.processes('sleep 1000').length)).toBe(1);
});

test('a check that cannot run is not Ready, and one that leaves processes has them ended', async () => {
  const box = await daemon();
  await box.applyReady(
    service('web', { 'app#1': simple('sleep 1000', { check: 'sleep 1001 & true;', check_interval: '1h' }) }),
  );
  expect(box.processes('sleep 1001')).toEqual([]);
  await box.ok('web', 'set', '--kw', 'app#1.check=/no/such');
  expect((await box.reaches('web', 'StatusUnknown')).status.message).toContain('cannot run /no/such');
});
