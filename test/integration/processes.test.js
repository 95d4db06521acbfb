import { readdirSync, readlinkSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { currentCondition } from '../../crds/conditions.js';
import { daemon, isRunning, service, simple, until } from '../support/fixtures.js';

test('a killed process comes back, and its children do not pile up', async () => {
  const box = await daemon();
  await box.applyReady(service('web', { 'app#1': simple('sleep 1001 & sleep 1002; true') }));
  const [pid, [child]] = [
    await box.pid('web'),
    await until(() => box.processes('sleep 1001').length && box.processes('sleep 1001')),
  ];
  process.kill(pid, 'SIGKILL');
  await until(async () => ![pid, undefined].includes(await box.pid('web')));
  await box.reaches('web', 'ready');
  expect(isRunning(child)).toBe(false);
  expect((await box.instance('web')).resources['app#1'].restarts).toBe(1);
  expect(await box.ok('events', 'svc', 'web')).toContain('app#1 is down: the process was killed by SIGKILL');
});

test.each([0, 1])('a process that exits at once with code %i is never Ready, and backs off', async (code) => {
  const box = await daemon();
  await box.apply(
    service('web', {
      'app#1': { type: 'simple', start: `date +%s%3N >> ${box.path('starts')}; exit ${code}` },
    }),
  );
  for await (const { object } of box.client.watch({ kind: 'svc' })) {
    expect(object && currentCondition(object)?.phase).not.toBe('ready');
    expect(object?.status?.avail).not.toBe('up');
    if (object?.status?.message.includes('3 failures')) break;
  }
  const [first, second, third] = box.lines('starts').map(Number);
  expect(second - first).toBeGreaterThanOrEqual(999);
  expect(third - second).toBeGreaterThanOrEqual(1999);
});

test('a stop reaches the whole tree: politely first, then by force', async () => {
  const box = await daemon();
  const note = (name) => `echo $! > ${box.path(name)}`;
  const script = box.write(
    'tree.sh',
    `(setsid sleep 1000 & ${note('daemonized')})
    (env -i /usr/bin/setsid /bin/sleep 1000 & ${note('anonymous')})
    (trap '' TERM; exec sleep 1000) & ${note('deaf')}
    trap '${box.trace('goodbye', 'exit')}' TERM
    ${note('ready')}; wait`,
  );
  await box.applyReady(
    service('web', { 'app#1': simple(`sh ${script}`, { stop_timeout: '1s' }) }),
    service('other', { 'app#1': simple('sleep 1000') }),
  );
  await until(() => box.read('ready'));
  const pids = ['daemonized', 'anonymous', 'deaf'].map((name) => Number(box.read(name)));
  expect(pids.map(isRunning)).toEqual([true, true, true]);
  await box.ok('delete', 'svc', 'web', '--wait');
  expect(pids.map(isRunning)).toEqual([false, false, false]);
  expect(box.lines('trace')).toEqual(['goodbye']);
  expect(isRunning(await box.pid('other'))).toBe(true);
});

test('a simple app that puts itself in the background is followed', async () => {
  const box = await daemon();
  await box.applyReady(service('web', { 'app#1': { type: 'simple', start: "sh -c 'setsid sleep 1000 &'" } }));
  expect(box.processes('sleep 1000')).toEqual([await box.pid('web')]);
});

test('a forking app is up by its check, and is restarted as soon as its process dies', async () => {
  const box = await daemon();
  const pidFile = box.path('pid');
  const app = {
    start: `sleep 1000 & echo $! > ${pidFile};`,
    check: `grep -qs sleeping /proc/$(cat ${pidFile})/status && true || false`,
    check_interval: '1h',
    info: 'echo flavour: plain',
  };
  await box.applyReady(service('web', { 'app#1': app }));
  expect((await box.instance('web')).resources['app#1']).toMatchObject({
    status: 'up',
    info: { flavour: 'plain' },
  });
  const first = Number(box.read('pid'));
  process.kill(first, 'SIGKILL');
  await until(() => box.processes('sleep 1000').some((pid) => pid !== first));
  await box.ok('delete', 'svc', 'web', '--wait');
  expect(box.processes('sleep 1000')).toEqual([]);
});

test('a start is complete only once check agrees, and a failing check restarts the app', async () => {
  const box = await daemon();
  await box.apply(
    service('web', {
      'app#1': simple('sleep 1000', { check: `test -e ${box.path('healthy')}`, check_interval: '100ms' }),
    }),
  );
  await until(async () => (await box.ok('web', 'logs')).includes('waiting for check'));
  expect(currentCondition(await box.get('web')).phase).toBe('reconciling');
  box.write('healthy', '');
  await box.reaches('web', 'ready');
  const pid = await box.pid('web');
  rmSync(box.path('healthy'));
  await until(() => !isRunning(pid));
});

test('a forking app that is up already is not started again', async () => {
  const box = await daemon();
  await box.applyReady(
    service('web', {
      'app#1': { start: box.trace('start'), check: 'echo fine; exit 7', retcodes: '7:up', status_log: true },
    }),
  );
  expect(box.lines('trace')).toEqual([]);
  expect((await box.instance('web')).resources['app#1']).toMatchObject({
    status: 'up',
    log: [{ level: 'info', message: 'fine' }],
  });
});

test('a start that times out has its whole tree killed', async () => {
  const box = await daemon();
  await box.apply(
    service('web', {
      'app#1': { start: 'setsid sleep 1000 & sleep 1000; true', start_timeout: '300ms', restart: 0 },
    }),
  );
  expect((await box.reaches('web', 'stalled')).status.message).toContain(
    'app#1 failed to start: timed out after 300ms',
  );
  expect(box.processes('sleep 1000')).toEqual([]);
});

test('an app gets its directory, umask, limits and environment, and script gets the action', async () => {
  const box = await daemon();
  box.write(
    'root/etc/namespaces/demo/svc/web.d/launcher',
    `#!/bin/sh\necho "$1 $PWD $(umask) $(ulimit -n) $A $OPENSVC_NAME $OPENSVC_RID" >> ${box.path('trace')}`,
    { mode: 0o755 },
  );
  const app = {
    script: 'launcher',
    start: true,
    stop: true,
    cwd: '/usr',
    umask: '027',
    limit_nofile: 77,
    environment: ['A=x y'],
  };
  await box.applyReady(service('web', { 'app#1': app }, {}, { namespace: 'demo' }));
  await box.ok('delete', 'svc', 'web', '-n', 'demo', '--wait');
  expect(box.lines('trace')).toEqual(
    ['start', 'stop'].map((action) => `${action} /usr 0027 77 x y demo/svc/web app#1`),
  );
});

test.each([
  [{ start: 'no-such-program' }, 'cannot run no-such-program: it is not found in PATH'],
  [{ start: '/etc/passwd' }, 'cannot run /etc/passwd: it is not executable'],
  [{ start: 'sleep 1', cwd: '/no/such' }, 'the working directory /no/such does not exist'],
  [{ start: 'sleep 1', user: 'no-such-user' }, 'there is no user named no-such-user'],
])('%j fails with its cause', async (app, message) => {
  const box = await daemon();
  await box.apply(service('web', { 'app#1': { type: 'simple', ...app } }));
  expect((await box.reaches('web', 'StartFailed')).status.message).toContain(message);
});

test("a workload inherits none of the daemon's files", async () => {
  const box = await daemon();
  await box.applyReady(service('web', { 'app#1': simple('sleep 1000') }));
  const folder = `/proc/${await box.pid('web')}/fd`;
  const files = new Set(readdirSync(folder).map((fd) => readlinkSync(join(folder, fd))));
  expect([...files].sort()).toEqual(['/dev/null', expect.stringMatching(/\/pipes\/[\w-]+$/)]);
});
