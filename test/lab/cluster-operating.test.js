import { rmSync } from 'node:fs';
import { expect } from 'vitest';
import { loopbackCluster, settlesOn, untilWhole, upOn, viewOf, witnessedApp } from '../support/cluster.js';
import { isRunning, service, simple, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';

const test = testNeeding('etcd');
const HA = { nodes: 'n1 n2 n3', orchestrate: 'ha' };
const flag = { 'fs#1': { type: 'flag' } };

test('switch, takeover, giveback and local actions move a service through any node, and never run it twice', async () => {
  const [n1, n2, n3] = await loopbackCluster(3);
  const task = { command: 'sh -c "echo task on $KEDGE_NODE"' };
  await n2.apply(service('web', { 'app#1': witnessedApp(n1), 'task#1': task }, HA));
  await settlesOn(n3, 'web', 'n1');
  const { code, stderr } = await n1.run('web', 'switch', '--node', 'n3', '--wait');
  expect([code, stderr]).toEqual([
    0,
    expect.stringMatching(/^n1 .*app#1: stopped$[\s\S]*^n3 .*app#1: started$/m),
  ]);
  expect(await upOn(n1, 'web')).toEqual(['n3']);
  expect(await n2.ok('web', 'logs', '--rid', 'app#1')).toBe('running on n1\nrunning on n3\n');
  expect(await n2.ok('web', 'logs', '--rid', 'app#1', '--node', 'n1')).toBe('running on n1\n');
  expect(await n2.ok('web', 'run')).toBe('task on n3\n');
  expect(await n2.ok('web', 'print', 'status', '--refresh')).toMatch(/n3/);
  expect(await n2.ok('describe', 'svc', 'web')).toMatch(
    /n1 +Not chosen: first by nodes order, but nothing moves back/,
  );
  expect(await n2.ok('mon')).toMatch(/web +up\^ +failover +\| +X\^ +X +O$/m);
  expect((await n2.run('web', 'start', '--local')).stderr).toMatch(/is up on n3; `takeover`/);
  expect((await n2.run('web', 'switch', '--node', 'n9')).stderr).toMatch(
    /no instance on "n9"; its nodes are n1, n2, n3/,
  );

  await n2.ok('web', 'takeover', '--wait');
  await n1.ok('web', 'restart', '--rid', 'app#1');
  await n1.ok('web', 'stop', '--node', 'n2');
  await settlesOn(n1, 'web', 'n1');
  await n1.ok('web', 'switch', '--wait');
  await settlesOn(n1, 'web', 'n2');
  await n3.ok('web', 'stop', '--wait');
  await n3.ok('web', 'start', '--local');
  await settlesOn(n1, 'web', 'n3');
  await n3.ok('web', 'giveback', '--wait');
  expect(n1.lines('web.trace')).toEqual(['n1', 'n3', 'n2', 'n2', 'n1', 'n2', 'n3', 'n1']);
  await n2.ok('web', 'purge', '--wait');
  expect(await n2.client.list({ kind: 'instance' })).toEqual([]);
});

test('a failed start tries the next node, and a failed stop blocks the takeover and says so', async () => {
  const [n1] = await loopbackCluster(3);
  n1.write('fail-n1', '');
  const stuck = n1.write('stuck', '');
  await n1.ok(
    'apply',
    '--wait',
    '-f',
    n1.write(
      'web.json',
      service('web', { 'app#1': witnessedApp(n1, 'web', { blocking_pre_stop: `test ! -e ${stuck}` }) }, HA),
    ),
  );
  expect((await n1.get('web')).status.instances.n1.placement).toMatch(/it failed there \(app#1: .*code 3/);
  expect(await n1.ok('events')).toMatch(/Moving from n1 to n2: its start has failed there/);

  const { code, stderr } = await n1.run('web', 'switch', '--node', 'n3', '--wait');
  expect([code, stderr]).toEqual([1, expect.stringContaining('n2: app#1 failed to stop')]);
  expect((await n1.reaches('web', 'TakeoverBlocked')).status.message).toMatch(
    /^n2: .*n3 does not take over until it is down on n2/,
  );
  expect(n1.lines('web.trace')).toEqual(['n2']);
  rmSync(stuck);
  await n1.ok('web', 'clear');
  await settlesOn(n1, 'web', 'n3');
  expect(n1.lines('web.trace')).toEqual(['n2', 'n3']);
});

test('a monitored failure moves the service once, and when all nodes fail it settles as failed', async () => {
  const [n1, n2, n3] = await loopbackCluster(3);
  await n1.apply(
    service(
      'web',
      { 'app#1': witnessedApp(n1, 'web', { monitor: true }) },
      { ...HA, monitor_action: 'switch' },
    ),
  );
  const killOn = async (node) => {
    await settlesOn(n1, 'web', node.name);
    process.kill(node.processes('sleep 100000')[0], 'SIGKILL');
  };
  for (const node of [n1, n2, n3]) await killOn(node);
  await until(async () => /^n3: .*no other node can take it/.test((await n1.get('web')).status.message));
  await n1.ok('web', 'print', 'status', '--refresh');
  expect([n1.lines('web.trace'), await upOn(n1, 'web')]).toEqual([['n1', 'n2', 'n3'], []]);
  await n1.ok('web', 'clear');
  await n1.reaches('web', 'ready');
});

test('a drain and a shutdown hand services over, a frozen node takes none, and nothing moves back', async () => {
  const [n1, n2, n3] = await loopbackCluster(3);
  await n1.apply(
    service('web', { 'app#1': witnessedApp(n1) }, HA),
    service('stays', flag, { ...HA, orchestrate: 'no' }),
  );
  await Promise.all([settlesOn(n1, 'web', 'n1'), settlesOn(n1, 'stays', 'n1')]);
  await n2.ok('node', 'freeze', '--wait');
  await n3.ok('node', 'drain', '--node', 'n1', '--wait');
  expect([await upOn(n1, 'web'), await upOn(n1, 'stays')]).toEqual([['n3'], []]);
  expect(await n3.ok('mon')).toMatch(/state +\| +up\* drained +up\* +up$/m);
  await n1.ok('cluster', 'unfreeze', '--wait');
  await Promise.all([settlesOn(n1, 'stays', 'n1'), settlesOn(n1, 'web', 'n3')]);

  const { guardPid, etcdPid } = await viewOf(n3);
  await n3.ok('daemon', 'shutdown');
  expect([await upOn(n2, 'web'), isRunning(guardPid), isRunning(etcdPid)]).toEqual([['n1'], false, false]);
  await until(async () => /n3 +False.*shut down/.test(await n2.ok('get', 'nodes')));
  await n3.start();
  await untilWhole([n1, n2, n3]);
  await n1.ok('node', 'drain', '--wait');
  await n2.ok('web', 'giveback', '--wait');
  expect(n1.lines('web.trace')).toEqual(['n1', 'n3', 'n1', 'n2', 'n1']);
});

test('labels, affinities, parents and children work across nodes', async () => {
  const [n1, n2] = await loopbackCluster(3);
  const traced = (name) => ({
    'fs#1': { type: 'flag', post_start: n1.trace(`+${name}`), pre_stop: n1.trace(`-${name}`) },
  });
  await n1.ok('node', 'set', '--node', 'n3', '--kw', 'labels.disk=fast');
  await n2.apply(
    service('app', traced('app'), { nodes: 'n2', parents: 'db' }),
    service('db', traced('db'), { nodes: 'disk=fast n1', children: 'app' }),
    service('cache', flag, { ...HA, hard_affinity: 'db' }),
    ...['a', 'b', 'c'].map((name) => service(name, flag, { ...HA, hard_anti_affinity: 'a b c' })),
  );
  await Promise.all([settlesOn(n1, 'app', 'n2'), settlesOn(n1, 'cache', 'n3')]);
  for (const name of ['a', 'b', 'c']) await n1.reaches(name, 'ready');
  expect((await Promise.all(['a', 'b', 'c'].map((name) => upOn(n1, name)))).flat().sort()).toEqual([
    'n1',
    'n2',
    'n3',
  ]);

  await n1.ok('db', 'takeover', '--wait');
  await settlesOn(n1, 'cache', 'n1');
  await n1.ok('db', 'stop');
  await until(async () => (await n1.get('db')).status.instances.n1.state === 'wait children');
  await n1.ok('app', 'stop');
  await n1.reaches('db', 'StoppedByOrder');
  expect(n1.lines('trace')).toEqual(['+db', '+app', '-db', '+db', '-app', '-db']);
});

test('a change rolls through a flex service one instance at a time, and halts at a failure', async () => {
  const [n1] = await loopbackCluster(3);
  const flex = (start) =>
    service(
      'web',
      {
        'app#1': simple(start, {
          min_uptime: '300ms',
          pre_stop: n1.trace('-{nodename}'),
          post_start: n1.trace('+{nodename}'),
        }),
      },
      { ...HA, topology: 'flex', flex_target: 3 },
    );
  await n1.apply(flex('sleep 1001'));
  await settlesOn(n1, 'web', 'n1', 'n2', 'n3');
  n1.write('trace', '');
  await n1.ok('apply', '--wait', '-f', n1.write('web.json', flex('sleep 1002')));
  await n1.ok('web', 'restart', '--wait');
  const oneByOne = ['-n1', '+n1', '-n2', '+n2', '-n3', '+n3'];
  expect(n1.lines('trace')).toEqual([...oneByOne, ...oneByOne]);

  const { code, stderr } = await n1.run(
    'apply',
    '--wait',
    '-f',
    n1.write('web.json', flex('false || exit 4')),
  );
  expect([code, stderr]).toEqual([1, expect.stringContaining('halted at n1, and n2, n3 keep the old spec')]);
  expect(await upOn(n1, 'web')).toEqual(['n2', 'n3']);
  await n1.apply(flex('sleep 1002'));
  await settlesOn(n1, 'web', 'n1', 'n2', 'n3');
  expect(n1.lines('trace').slice(12)).toEqual(['-n1', '+n1']);
});

test('scale makes and removes slices, which take its changes and its orders', async () => {
  const [n1] = await loopbackCluster(3);
  await n1.applyReady(
    service('web', flag, { ...HA, scale: 4, placement: 'shift' }),
    service('wide', flag, { ...HA, scale: 5, topology: 'flex' }),
  );
  const homes = (...names) => Promise.all(names.map(async (name) => (await upOn(n1, name)).join(' ')));
  expect(await homes('0.web', '1.web', '2.web', '3.web', '0.wide', '1.wide')).toEqual([
    'n1',
    'n2',
    'n3',
    'n1',
    'n1 n2 n3',
    'n1 n2',
  ]);
  await n1.ok('web', 'scale', '--to', '2');
  await n1.reaches('web', 'ready');
  expect(await n1.ok('*web', 'ls')).toBe('0.web\n1.web\nweb\n');
  expect((await n1.run('web', 'switch')).stderr).toMatch(/name a slice, such as 0.web/);
  await n1.ok('web', 'stop', '--wait');
  expect([await homes('0.web', '1.web'), (await n1.get('web')).status.avail]).toEqual([['', ''], 'down']);
  await n1.ok('web', 'start', '--wait');
  expect(await homes('0.web', '1.web')).toEqual(['n1', 'n2']);
  await n1.ok('wide', 'unset', '--kw', 'scale');
  await settlesOn(n1, 'wide', 'n1');
  await n1.ok('web', 'purge', '--wait');
  expect(await n1.ok('*', 'ls')).toBe('wide\n');
});

test('the leader provisions first, what is shared is made once, and it is destroyed last', async () => {
  const [n1] = await loopbackCluster(3);
  const directory = (name, path, more) => ({
    type: 'directory',
    path: n1.path(path),
    post_provision: n1.trace(`+${name}@{nodename}:$OPENSVC_LEADER`),
    pre_unprovision: n1.trace(`-${name}@{nodename}`),
    ...more,
  });
  const resources = {
    'fs#1': directory('shared', 'shared', { shared: true }),
    'fs#2': directory('own', 'own-{nodename}'),
    'fs#3': { type: 'flag' },
  };
  await n1.apply(service('db', resources, { nodes: 'n2 n1' }));
  await until(async () => (await n1.get('db')).status.provisioned === 'true');
  expect(n1.lines('trace')).toEqual(['+shared@n2:1', '+own@n2:1', '+own@n1:0']);
  await n1.ok('db', 'takeover', '--wait');
  await n1.ok('db', 'purge', '--wait');
  expect(n1.lines('trace').slice(3)).toEqual(['-own@n1', '-own@n2', '-shared@n2']);
  expect(['shared', 'own-n1', 'own-n2'].filter((name) => n1.exists(name))).toEqual([]);
});

test('a task that has run today is not run again after a move', async () => {
  const [n1] = await loopbackCluster(3);
  await n1.apply(
    service('job', { ...flag, 'task#1': { command: n1.trace('{nodename}'), schedule: '@1d' } }, HA),
  );
  const runsOn = async (node) => (await n1.get('job')).status.instances[node].resources['task#1'].runs;
  const { lastAt } = await until(async () => (await runsOn('n1')).lastResult && runsOn('n1'));
  await n1.ok('job', 'switch', '--wait');
  const { nextAt } = await until(async () => (await runsOn('n2')).nextAt && runsOn('n2'));
  expect([Date.parse(nextAt) - Date.parse(lastAt) > 23 * 3_600_000, n1.lines('trace')]).toEqual([
    true,
    ['n1'],
  ]);
});

test('a folder is kept applied by its own node, and a new dead time is taken on with no restart', async () => {
  const [n1, n2, n3] = await loopbackCluster(3);
  n2.write('manifests/web.json', service('web', { 'app#1': witnessedApp(n1) }, { nodes: 'n3 n1' }));
  n2.write('manifests/plain.json', service('plain', flag));
  await n2.apply({
    apiVersion: 'kedge/v1',
    kind: 'FolderSource',
    metadata: { name: 'here' },
    spec: { path: n2.path('manifests'), role: 'root' },
  });
  await Promise.all([settlesOn(n1, 'web', 'n3'), settlesOn(n1, 'plain', 'n2')]);
  expect((await n1.run('cluster', 'set', '--kw', 'cluster.deadtime=10ms')).stderr).toMatch(/at least 1s/);
  await n1.ok('cluster', 'set', '--kw', 'cluster.deadtime=6s', '--kw', 'cluster.keepalive=2s');
  await until(async () =>
    Object.values((await n3.json('get', 'membership', 'cluster')).spec.members).every(
      ({ terms }) => terms.deadtimeMs === 6000,
    ),
  );
  expect(await n3.ok('cluster', 'status')).toMatch(/keepalive 500ms, deadtime 6s/);
  expect(n1.lines('web.trace')).toEqual(['n3']);
});
