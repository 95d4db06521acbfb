import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { mkdirSync, rmSync } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { daemon, isRunning, service, simple, until } from '../support/fixtures.js';

const sleeper = (name = 'web', spec = {}) => service(name, { 'app#1': simple('sleep 1000') }, spec);
const withData = (box, name, more) =>
  service(name, {
    'fs#1': { type: 'directory', path: box.path(name), ...more },
    'app#1': simple('sleep 1000'),
  });

test('a stop stands through an apply and a restart of the daemon, until start lifts it', async () => {
  const box = await daemon();
  await box.applyReady(sleeper());
  await box.ok('web', 'stop', '--wait');
  expect((await box.get('web')).status).toMatchObject({ avail: 'down', frozen: 'frozen' });
  const { stderr } = await box.run(
    'apply',
    '--wait',
    '-f',
    box.write('web.json', sleeper('web', { comment: 'changed' })),
  );
  expect(stderr).toContain('Stopped by an order');
  await box.ok('daemon', 'restart');
  expect(box.processes('sleep 1000')).toEqual([]);
  await box.ok('web', 'start', '--wait');
  expect((await box.json('get', 'svc', 'web')).status).toMatchObject({ avail: 'up', frozen: 'unfrozen' });
});

test('restart replaces the process once, and streams its log', async () => {
  const box = await daemon();
  await box.applyReady(
    service('web', { 'app#1': simple(box.trace('start', 'exec sleep 1000'), { stop: 'echo goodbye' }) }),
  );
  const { stdout, stderr } = await box.run('web', 'restart', '--local');
  expect(stdout).toBe('goodbye\n');
  expect(stderr).toMatch(/app#1: stopped[\s\S]*app#1: started/);
  await box.ok('daemon', 'restart');
  expect([box.lines('trace').length, box.processes('sleep 1000').length]).toEqual([2, 1]);
});

test('a frozen service is neither repaired nor changed until it is thawed', async () => {
  const box = await daemon();
  await box.applyReady(sleeper());
  await box.ok('web', 'freeze', '--wait');
  process.kill(await box.pid('web'), 'SIGKILL');
  await box.ok('web', 'set', '--kw', 'app#1.start=sleep 2000');
  await until(async () => (await box.reaches('web', 'DownWhileFrozen')).status.avail === 'down');
  expect(await box.ok('mon')).toMatch(/web +down +failover +\| +X\*\^/);
  expect(box.processes('sleep 2000')).toEqual([]);
  await box.ok('web', 'thaw', '--wait');
  expect(box.processes('sleep 2000')).toHaveLength(1);
});

test('unfreeze lifts a stop only for a service that is orchestrated', async () => {
  const box = await daemon();
  await box.applyReady(sleeper('manual'), sleeper('ha', { orchestrate: 'ha' }));
  await box.ok('*', 'stop', '--wait');
  await box.ok('*', 'unfreeze', '--wait');
  expect([
    await box.ok('*', 'ls', '--status', 'down'),
    await box.ok('*', 'ls', '--status', 'up,warn'),
  ]).toEqual(['manual\n', 'ha\n']);
});

test('a resource that is stopped by itself is not restarted, and its siblings still are', async () => {
  const box = await daemon();
  await box.applyReady(
    service('web', {
      'app#1': simple('sleep 1001', { tags: 'a b' }),
      'app#2': simple('sleep 1002', { tags: 'a' }),
    }),
  );
  await box.ok('web', '--tags', 'a+b', 'stop');
  const sibling = await box.pid('web', 'app#2');
  process.kill(sibling, 'SIGKILL');
  await until(() => box.processes('sleep 1002').some((pid) => pid !== sibling));
  expect((await box.reaches('web', 'ResourceOrders')).status.avail).toBe('warn');
  expect(box.processes('sleep 1001')).toEqual([]);
  await box.ok('web', 'start', '--rid', 'app#1');
  await box.reaches('web', 'ready');
  expect(await box.run('web', 'stop', '--rid', 'app#9')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('it has app#1, app#2'),
  });
});

test('an order that fails blocks until it is cleared, and abort gives it up', async () => {
  const box = await daemon();
  await box.ok('web', 'create', '--kw', `app#1.start=${box.trace('try', `test -e ${box.path('go')}`)}`);
  expect(await box.run('web', 'start', '--wait')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('app#1 failed to start'),
  });
  await box.ok('daemon', 'restart');
  expect((await box.json('web', 'print', 'status')).instances.n1.monitor).toMatchObject({
    state: 'start failed',
    global_expect: 'started',
  });
  expect((await box.run('web', 'clear', '--wait')).code).toBe(1);
  await box.ok('web', 'abort', '--wait');
  expect((await box.json('web', 'print', 'status')).instances.n1.monitor).toMatchObject({
    state: 'idle',
    global_expect: 'none',
  });
  expect(box.lines('trace')).toHaveLength(2);
  box.write('go', '');
  await box.ok('web', 'clear');
  await box.reaches('web', 'ready');
});

test('--time bounds the wait, and a stop replaces a start that hangs', async () => {
  const box = await daemon();
  await box.ok('web', 'create', '--kw', 'app#1.start=sleep 1000');
  expect(await box.run('web', 'start', '--wait', '--time', '300ms')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('timed out after 300ms'),
  });
  await until(() => box.processes('sleep 1000').length === 1);
  await box.ok('web', 'stop', '--wait');
  expect(box.processes('sleep 1000')).toEqual([]);
});

test('start does not override the spec', async () => {
  const box = await daemon();
  await box.applyReady(sleeper('web', { state: 'stopped' }));
  expect(await box.run('web', 'start')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('state = stopped'),
  });
});

test('unprovision and purge destroy only what Kedge created and may destroy', async () => {
  const box = await daemon();
  mkdirSync(box.path('found'));
  await box.applyReady(
    withData(box, 'made'),
    withData(box, 'found'),
    withData(box, 'guarded', { unprovision: false }),
  );
  await box.ok('made', 'unprovision', '--wait');
  expect([box.exists('made'), (await box.get('made')).status.provisioned]).toEqual([false, 'false']);
  expect(await box.ok('mon')).toMatch(/made .*X\*P/);
  await box.ok('made', 'provision', '--wait');
  expect(box.exists('made')).toBe(true);
  await box.ok('made', 'delete', '--wait');
  await box.applyReady(withData(box, 'made'));
  await box.ok('*', 'purge', '--wait', '--yes');
  expect(['made', 'found', 'guarded'].map((name) => box.exists(name))).toEqual([false, true, true]);
  expect([await box.ok('**', 'ls'), box.processes('sleep 1000')]).toEqual(['', []]);
});

test('a directory that another service uses is not destroyed', async () => {
  const box = await daemon();
  await box.applyReady(withData(box, 'outer'));
  await box.applyReady(withData(box, 'inner', { path: box.path('outer/inner') }));
  await box.ok('inner', 'stop', '--wait');
  expect(await box.run('outer', 'purge', '--wait')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('inner'),
  });
  expect(box.exists('outer/inner')).toBe(true);
  await box.ok('inner', 'purge', '--wait');
  await box.ok('outer', 'purge', '--wait');
  expect(box.exists('outer')).toBe(false);
});

test('a destructive action on several objects lists them and asks first', async () => {
  const box = await daemon();
  await box.applyReady(withData(box, 'a'), withData(box, 'b'));
  for (const [action, input] of [
    ['purge', ''],
    ['unprovision', 'no\n'],
    ['delete', 'maybe\n'],
  ]) {
    expect(await box.launch(['*', action], { input }).ended).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/2 objects:\n {2}a\n {2}b\n[\s\S]*nothing was done/),
    });
  }
  expect(box.processes('sleep 1000')).toHaveLength(2);
  expect((await box.launch(['*', 'purge', '--wait'], { input: 'yes\n' }).ended).code).toBe(0);
  expect(box.exists('a')).toBe(false);
});

test('a local provision starts nothing, and leaves what is shared to the leader', async () => {
  const box = await daemon();
  const resources = {
    ...withData(box, 'own').spec.resources,
    'fs#2': {
      type: 'directory',
      path: box.path('shared'),
      shared: true,
      post_provision: box.trace('$OPENSVC_LEADER'),
    },
  };
  await box.ok('web', 'create', '--config', box.write('web.json', service('web', resources)));
  await box.ok('web', 'provision', '--local');
  expect([box.exists('own'), box.exists('shared')]).toEqual([true, false]);
  await box.ok('web', 'provision', '--local', '--leader');
  expect([box.exists('shared'), box.lines('trace'), box.processes('sleep 1000')]).toEqual([true, ['1'], []]);
});

test('ls, print status, mon and daemon status print every format', async () => {
  const box = await daemon();
  const resources = {
    'fs#1': { type: 'flag', standby: true },
    'app#1': simple('sleep 1000', { monitor: true }),
    'task#1': { command: 'true' },
  };
  await box.applyReady(service('web', resources), sleeper('off', { state: 'stopped' }));
  expect(
    (await box.ok('web', 'print', 'status')).split('\n').map((line) => line.replace(/ +/g, ' ')),
  ).toEqual([
    'web Running fs#1, app#1.',
    'overall up on n1, idle',
    '|- avail up',
    '| |- fs#1 ......S stdby up fs.flag flag',
    "| '- app#1 .M..... up app.simple sleep 1000",
    "'- accessory",
    " '- task#1 ....... n/a task.host true",
    '',
  ]);
  expect(await box.ok('web', 'print', 'status', '--format', 'flat_json')).toContain(
    'resources."app#1".status = "up"\n',
  );
  expect(await box.ok('daemon', 'status', '--format', 'flat_json')).toContain('objects.web.avail = "up"\n');
  expect(await box.ok('mon', '--stats')).toMatch(/web +up +failover +1 +[\d.]+s +[\d.]+m +\| +O\^/);
  const notUp = await box.ok(
    'svc',
    'ls',
    '-o',
    'template={{ range . }}{{ if ne .data.avail "up" }}{{println .meta.object}}{{ end }}{{ end }}',
  );
  expect(notUp).toBe('off\n');
  const watching = box.launch(['mon', '--watch']);
  await until(() => watching.stdout);
  await box.launch(['-', 'freeze'], { input: `# a comment\n; another\n\n  ${notUp}` }).ended;
  await until(() => /off .*X\*/.test(watching.stdout));
  expect(await box.run('gone', 'ls')).toMatchObject({ code: 1, stderr: 'error: gone is not found\n' });
  expect(await box.ok('gone*,gone', 'ls')).toBe('');
});

test('print status --refresh looks again, and so does status_schedule', async () => {
  const box = await daemon();
  const checked = (name, spec) =>
    service(
      name,
      {
        'app#1': {
          start: `touch ${box.path(name)}`,
          check: `test -e ${box.path(name)}`,
          check_interval: '1h',
          restart: 0,
        },
      },
      spec,
    );
  await box.applyReady(checked('asked'), checked('timed', { status_schedule: '@1s' }));
  for (const name of ['asked', 'timed']) rmSync(box.path(name));
  await box.reaches('timed', 'stalled');
  expect((await box.json('asked', 'print', 'status')).avail).toBe('up');
  expect((await box.json('asked', 'print', 'status', '--refresh')).avail).toBe('down');
});

test('the action log goes to syslog once that is configured', async () => {
  const box = await daemon();
  const server = createSocket('udp4').bind(0, '127.0.0.1');
  onTestFinished(() => server.close());
  await once(server, 'listening');
  const lines = [];
  server.on('message', (message) => lines.push(String(message)));
  await box.ok(
    'node',
    'set',
    '--kw',
    'syslog.host=127.0.0.1',
    '--kw',
    `syslog.port=${server.address().port}`,
    '--kw',
    'syslog.facility=local0',
  );
  await box.applyReady(sleeper());
  expect(await until(() => lines.find((line) => line.endsWith('started')))).toMatch(
    /^<134>1 \S+ n1 kedge - - - web app#1: started$/,
  );
});

test('a shutdown that fails is called off, and the daemon goes back to work', async () => {
  const box = await daemon();
  await box.applyReady(
    sleeper(),
    service('stuck', { 'app#1': simple('sleep 1001', { blocking_pre_stop: '/bin/false' }) }),
  );
  const pid = await box.pid('stuck');
  expect(await box.run('daemon', 'shutdown')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('stuck: app#1 failed to stop'),
  });
  await box.applyReady(sleeper('new'));
  for (const name of ['web', 'stuck']) await box.reaches(name, 'ready');
  expect(isRunning(pid)).toBe(true);
});

test.each([{ unprovision: false }, { disable: true }])(
  'a purge does not destroy a directory with %o inside one of its own',
  async (protection) => {
    const box = await daemon();
    const inner = { type: 'directory', path: box.path('data/keep'), ...protection };
    await box.applyReady(
      service('web', { 'fs#1': { type: 'directory', path: box.path('data') }, 'fs#2': inner }),
    );
    box.write('data/keep/rows', 'precious');
    const { code, stderr } = await box.run('web', 'purge', '--wait');
    expect([code, box.read('data/keep/rows')]).toEqual([1, 'precious']);
    expect(stderr).toContain('is also used by fs#2 of web');
  },
);

test('data is not destroyed by an empty option, beneath what stays running, or while disabled', async () => {
  const box = await daemon();
  await box.applyReady(withData(box, 'web'));
  for (const option of ['--rid', '--tags', '--subsets', '--status', '--namespace', '-s'])
    expect((await box.run('web', 'unprovision', option, '')).code).toBe(2);
  expect((await box.run('w*', 'unprovision', '-s', 'other')).code).toBe(2);
  expect((await box.run('web', 'unprovision', '--rid', 'fs#1')).stderr).toContain(
    'app#1 would still be running',
  );
  await box.ok('web', 'disable', '--rid', 'app#1');
  expect((await box.run('web', 'unprovision', '--wait')).stderr).toContain('app#1 would still be running');
  await box.ok('web', 'disable');
  expect((await box.run('web', 'purge', '--wait')).stderr).toContain('it is disabled');
  expect([box.exists('web'), box.processes('sleep 1000').length]).toEqual([true, 1]);
  expect((await box.get('web')).metadata.deletionTimestamp).toBeUndefined();
});

test('clear repeats only an order whose failure the status shows', async () => {
  const box = await daemon();
  const guarded = { blocking_pre_stop: `test -e ${box.path('ok')}` };
  await box.applyReady(
    service('a', {
      'fs#1': { type: 'directory', path: box.path('a') },
      'app#1': simple('sleep 1001', guarded),
    }),
    service('b', { 'app#1': simple('sleep 1002', guarded) }),
  );
  expect((await box.run('a', 'purge', '--wait')).code).toBe(1);
  expect((await box.run('b', 'restart', '--wait')).code).toBe(1);
  box.write('ok', '');
  await box.ok('a,b', 'set', '--kw', 'comment=mended');
  await until(() => box.processes('sleep 1001').length === 0);
  expect((await box.reaches('a', 'OrderFailed')).status.message).toContain('`clear` tries the purge again');
  expect(box.exists('a')).toBe(true);
  await box.reaches('b', 'ready');
  const pid = await box.pid('b');
  await box.ok('b', 'clear', '--wait');
  expect(await box.pid('b')).toBe(pid);
});

test('a stop is finished although its request was replaced or skipped', async () => {
  const box = await daemon();
  const gate = `touch ${box.path('stopping')}; until test -e ${box.path('go')}; do sleep 0.05; done`;
  await box.applyReady(
    service('a', { 'app#1': simple('sleep 1001'), 'app#2': simple('sleep 1002', { pre_stop: gate }) }),
    sleeper('b'),
  );
  await box.ok('a', 'stop');
  await until(() => box.exists('stopping'));
  const before = (await box.get('a')).orders.request.id;
  const narrower = box.run('a', 'stop', '--rid', 'app#2');
  await until(async () => (await box.get('a')).orders.request.id !== before);
  box.write('go', '');
  await narrower;
  await until(() => box.processes('sleep 1001').length === 0);

  await box.ok('b', 'disable');
  expect((await box.run('b', 'stop', '--wait')).stderr).toContain('stop skipped: the service is disabled');
  await box.ok('b', 'enable');
  await until(() => box.processes('sleep 1000').length === 0);
  expect((await box.reaches('b', 'StoppedByOrder')).status.avail).toBe('down');
});

test('a child waits for the whole start of a parent whose app cannot tell its status', async () => {
  const box = await daemon();
  const start = `until test -e ${box.path('go')}; do sleep 0.05; done; ${box.trace('parent')}`;
  await box.apply(service('parent', { 'fs#1': { type: 'flag' }, 'app#1': { type: 'forking', start } }));
  await until(async () => (await box.get('parent')).status?.avail === 'up');
  await box.apply(
    service('kid', { 'app#1': simple(box.trace('kid', 'exec sleep 1001')) }, { parents: 'parent' }),
  );
  await box.reaches('kid', 'Waiting');
  box.write('go', '');
  await box.reaches('kid', 'ready');
  expect(box.lines('trace')).toEqual(['parent', 'kid']);
});

test('a restart waits for parents, and is not begun anew by the next daemon', async () => {
  const box = await daemon();
  const hold = `test -e ${box.path('hold')} || exit 0; rm ${box.path('hold')}; sleep 999`;
  await box.applyReady(
    sleeper('parent'),
    service(
      'kid',
      { 'app#1': simple(box.trace('start', 'exec sleep 1001'), { post_start: hold }) },
      { parents: 'parent' },
    ),
  );
  await box.ok('parent,kid', 'stop', '--wait');
  box.write('hold', '');
  await box.ok('kid', 'restart');
  await box.reaches('kid', 'Waiting');
  await box.ok('parent', 'start');
  await until(() => box.processes('sleep 999').length > 0);
  await box.killDaemon();
  await box.start();
  await box.reaches('kid', 'ready');
  expect(box.lines('trace')).toHaveLength(2);
});

test('removing a key from several Secrets asks first', async () => {
  const box = await daemon();
  await box.apply(
    ...['a', 'b'].map((name) => ({
      apiVersion: 'kedge/v1',
      kind: 'Secret',
      metadata: { name },
      spec: { data: { p: 'x' } },
    })),
  );
  expect((await box.run('sec/*', 'remove', '--key', 'p')).stderr).toContain('nothing was done');
  expect(await box.ok('sec/a', 'decode', '--key', 'p')).toBe('x');
  await box.ok('sec/*', 'remove', '--key', 'p', '--yes');
  expect(await box.ok('sec/*', 'keys')).toBe('');
});
