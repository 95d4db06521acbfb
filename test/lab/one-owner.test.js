import { rmSync } from 'node:fs';
import { expect } from 'vitest';
import { labCluster, settlesOn, untilWhole, viewOf } from '../support/cluster.js';
import { FAILOVER_NEEDS, failoverLab, pidOf, SERVICE_ADDRESS, signal } from '../support/failover-lab.js';
import { service, simple, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';

// The promise of one owner, with the programs and commands that people really declare.

const test = testNeeding(...FAILOVER_NEEDS, 'redis-server', 'redis-cli', 'runuser', 'pgrep');
const HA = { nodes: 'n1 n2 n3', orchestrate: 'ha' };
const ADDRESS = { name: SERVICE_ADDRESS, dev: 'eth0' };
/** PAM resets one of Kedge's marks, and Redis overwrites the other. */
const REDIS =
  'runuser -u nobody -- redis-server --daemonize yes --dir /tmp --save "" --protected-mode no --pidfile ""';

const pidsOf = async (node, pattern) =>
  (await node.sh(`pgrep -f '${pattern}' || true`)).split('\n').filter(Boolean);
const redisOn = (node) => pidsOf(node, '^redis-server');
const isEvicted = async (node, name) =>
  (await viewOf(node)).members.find((member) => member.name === name).state === 'evicted';

/** Three nodes, with `db` on n1. */
async function redisLab(app, { options, resources } = {}) {
  const lab = await labCluster(3, options);
  const [n1] = lab.nodes;
  await n1.apply(service('db', { ...resources, 'app#1': { type: 'forking', start: REDIS, ...app } }, HA));
  await settlesOn(n1, 'db', 'n1');
  expect(await redisOn(n1)).toHaveLength(1);
  return lab;
}

async function healAndExpectOnlyOnN2(lab) {
  const [n1, n2] = lab.nodes;
  const owner = await redisOn(n2);
  expect([await redisOn(n1), owner.length]).toEqual([[], 1]);
  await lab.heal(n1);
  await untilWhole(lab.nodes);
  await settlesOn(n1, 'db', 'n2');
  expect([await redisOn(n1), await redisOn(n2)]).toEqual([[], owner]);
}

test('a server that has shed both marks, and has no stop command, is fenced by its cgroup', async () => {
  const lab = await redisLab({ check: 'redis-cli ping' });
  await lab.cutOff(lab.nodes[0]);
  await settlesOn(lab.nodes[1], 'db', 'n2');
  await healAndExpectOnlyOnN2(lab);
});

test('without cgroups or a stop command, such a server keeps its node out for as long as its check says up', async () => {
  const lab = await redisLab(
    { check: 'redis-cli ping', stop_timeout: '200ms' },
    { options: { hasCgroups: false } },
  );
  const [n1, n2] = lab.nodes;
  await until(async () => /a fence would leave it running/.test(await n1.ok('db', 'print', 'status')));
  await lab.cutOff(n1);
  await settlesOn(n2, 'db', 'n2');
  await lab.heal(n1);
  await n2.reaches('db', 'FenceFailed');
  expect(await isEvicted(n2, 'n1')).toBe(true);
  await n1.sh('redis-cli shutdown nosave');
  await untilWhole(lab.nodes);
});

test("the guard runs an escaped app's stop itself, with its secret, though it has killed the daemon", async () => {
  const lab = await labCluster(3, { hasCgroups: false });
  const [n1, n2] = lab.nodes;
  const password = 'a-very-secret-word';
  await n1.apply(
    { apiVersion: 'kedge/v1', kind: 'Secret', metadata: { name: 'db' }, spec: { data: { password } } },
    service(
      'db',
      {
        'app#1': {
          type: 'forking',
          start: `sh -c '${REDIS} --requirepass $REDISCLI_AUTH'`,
          check: 'redis-cli ping',
          stop: 'redis-cli shutdown nosave',
          secrets_environment: 'REDISCLI_AUTH=db/password',
        },
      },
      HA,
    ),
  );
  await settlesOn(n1, 'db', 'n1');
  expect(await n1.sh(`grep -rl ${password} ${n1.root}/var/run || true`)).toBe('');
  await n1.apply(service('slow', { 'app#1': simple('sleep 1001', { 'min_uptime@n1': '1h' }) }, HA));
  await until(() => n1.processes('sleep 1001').length === 1);
  // No new daemon can take its lock while this is so, which leaves the guard on its own.
  await n1.sh('mount --bind /dev/null /usr/bin/flock');
  await lab.cutOff(n1);
  await settlesOn(n2, 'db', 'n2');
  expect(n1.read('root/var/log/guard.log')).toContain('killing the daemon');
  expect(await redisOn(n1)).toEqual([]);
  await n1.sh('umount /usr/bin/flock');
  await healAndExpectOnlyOnN2(lab);
});

test('a daemon that starts without etcd repairs what ran, begins nothing else, and fences', async () => {
  const { lab, nodes, starts, holders } = await failoverLab();
  const [n1, n2] = nodes;
  await n1.apply({
    apiVersion: 'kedge/v1',
    kind: 'Secret',
    metadata: { name: 's' },
    spec: { data: { k: 'v1' } },
  });
  const app = simple(`sh -c 'echo $K >>${lab.path('local.trace')}; exec sleep 1001'`, {
    secrets_environment: 'K=s/k',
  });
  await n1.applyReady(service('local', { 'app#1': app }), service('idle', { 'app#1': simple('sleep 1002') }));
  await n1.ok('idle', 'stop', '--wait');
  const frozen = [];
  for (const node of nodes) frozen.push(await signal(node, 'etcd', 'STOP'));
  await n1.ok('daemon', 'stop');
  for (const pid of [...n1.processes('sleep 1001'), ...n1.processes('sleep 100000')])
    process.kill(pid, 'SIGKILL');
  await n1.start();
  await until(() => starts().length === 2 && lab.lines('local.trace').length === 2);
  expect([starts(), lab.lines('local.trace'), n1.processes('sleep 1002')]).toEqual([
    ['n1', 'n1'],
    ['v1', 'v1'],
    [],
  ]);

  await lab.cutOff(n1);
  await until(() => /app#1: stopped\n.*ip#1: stopped/.test(n1.read('root/var/log/svc/web.log')));
  for (const [index, node] of nodes.entries()) await node.sh(`kill -CONT ${frozen[index]}`);
  await settlesOn(n2, 'web', 'n2');
  await lab.heal(n1);
  await untilWhole(nodes);
  await settlesOn(n1, 'local', 'n1');
  expect([starts(), await holders(), lab.lines('local.trace')]).toEqual([
    ['n1', 'n1', 'n2'],
    ['n2'],
    ['v1', 'v1'],
  ]);
});

for (const [trigger, hasCgroups] of [
  ['blocking_post_start', true],
  ['blocking_pre_start', false],
  ['post_stop', true],
]) {
  test(`a ${trigger} that is under way is fenced with the rest, ${hasCgroups ? 'with' : 'without'} cgroups`, async () => {
    const lab = await labCluster(3, { hasCgroups });
    const [n1, n2] = lab.nodes;
    const lock = lab.path('lock');
    const writer = `flock ${lock} sh -c 'touch ${lab.path('writing')}; exec sleep 1003'`;
    const app = simple(`sh -c 'flock -n ${lock} true || touch ${lab.path('twice')}; exec sleep 1001'`, {
      [`${trigger}@n1`]: writer,
    });
    await n1.apply(service('web', { 'app#1': app }, HA));
    if (trigger === 'post_stop') {
      await settlesOn(n1, 'web', 'n1');
      await n1.ok('web', 'switch', '--node', 'n2');
    }
    await until(() => lab.exists('writing'));
    await signal(n1, 'daemon', 'STOP');
    await lab.cutOff(n1);
    await settlesOn(n2, 'web', 'n2');
    expect([lab.exists('twice'), n1.processes('sleep 1003')]).toEqual([false, []]);
    await lab.heal(n1);
    await untilWhole(lab.nodes);
  });
}

test('a planned move ends what triggers and tasks have left running', async () => {
  const [n1] = (await labCluster(3)).nodes;
  const leaving = (seconds) => `sh -c 'setsid sleep ${seconds} >/dev/null 2>&1 &'`;
  const resources = {
    'app#1': simple('sleep 1001', { 'post_start@n1': leaving(1003), 'post_stop@n1': leaving(1004) }),
    'task#1': { command: leaving(1005) },
  };
  await n1.applyReady(service('web', resources, HA));
  await n1.ok('web', 'run', '--rid', 'task#1');
  const left = () => [1003, 1004, 1005].map((seconds) => n1.processes(`sleep ${seconds}`).length);
  await until(() => left().join() === '1,0,1');
  await n1.ok('web', 'switch', '--node', 'n2', '--wait');
  expect(left()).toEqual([0, 0, 0]);
});

for (const hasCgroups of [true, false]) {
  test(`a node that returns does not stop the new owner through the service's address, ${hasCgroups ? 'with' : 'without'} cgroups`, async () => {
    const cli = `redis-cli -h ${SERVICE_ADDRESS}`;
    const lab = await redisLab(
      { check: `${cli} ping`, stop: `${cli} shutdown nosave` },
      { options: { hasCgroups }, resources: { 'ip#1': ADDRESS } },
    );
    const [n1, n2] = lab.nodes;
    await n1.ok('daemon', 'stop');
    await lab.cutOff(n1);
    await settlesOn(n2, 'db', 'n2');
    const owner = await redisOn(n2);
    await lab.heal(n1);
    await until(() => n1.sh(`${cli} ping`));
    await n1.start();
    await untilWhole(lab.nodes);
    await n1.ok('db', 'stop', '--local', '--wait');
    expect([await redisOn(n1), await redisOn(n2)]).toEqual([[], owner]);
  });
}

test('no other node stops the owner through the address of a service that it follows', async () => {
  const lab = await labCluster(3);
  const [n1, n2, n3] = lab.nodes;
  const cli = `redis-cli -h ${SERVICE_ADDRESS}`;
  const app = {
    type: 'forking',
    start: REDIS,
    check: `sh -c "timeout 10 ${cli} ping && echo {nodename} >> ${lab.path('answered')}"`,
    stop: `${cli} shutdown nosave`,
  };
  await n1.apply(
    service('vip', { 'ip#1': ADDRESS }, HA),
    service('db', { 'app#1': { ...app, retcodes: '0:up 1:down 124:down' } }, { ...HA, hard_affinity: 'vip' }),
  );
  await settlesOn(n1, 'db', 'n1');
  await lab.cutOff(n1);
  await settlesOn(n2, 'db', 'n2');
  const owner = await redisOn(n2);
  lab.write('answered', '');
  await healAndExpectOnlyOnN2(lab);
  await n3.ok('daemon', 'restart');
  for (const node of [n1, n3]) await node.ok('db', 'print', 'status', '--refresh');
  await settlesOn(n3, 'db', 'n2');
  expect(await redisOn(n2)).toEqual(owner);
  // A node that took the owner's answer for its own would be one step from stopping it.
  expect(lab.lines('answered').filter((node) => node !== 'n2')).toEqual([]);
});

test('a damaged ledger that keeps a fenced node out is named, and mending it lets the node return', async () => {
  const lab = await redisLab({ check: 'redis-cli ping' });
  const [n1, n2] = lab.nodes;
  const ledger = 'root/var/ledger/root+svc+db.json';
  await n1.ok('daemon', 'stop');
  n1.write(ledger, '');
  await n1.start();
  await n2.reaches('db', 'UnreadableLedger');
  await lab.cutOff(n1);
  await until(() => isEvicted(n2, 'n1'));
  await lab.heal(n1);
  await until(async () => /^n1: .*root\+svc\+db.json/.test((await n2.get('db')).status.message));
  expect([await redisOn(n1), await isEvicted(n2, 'n1')]).toEqual([[], true]);
  rmSync(n1.path(ledger));
  await untilWhole(lab.nodes);
});

test('a daemon that was held up for longer than a lease reads its renewals before it fences', async () => {
  const { lab, nodes, starts } = await failoverLab();
  const [n1] = nodes;
  const processes = n1.processes('sleep 100000');
  const pid = await pidOf(n1, 'daemon');
  // It matters how long ago the last renewal came, so several moments are tried.
  for (let round = 0; round < 10; round++) {
    await n1.sh(`kill -STOP ${pid}`);
    expect(await lab.sh(`ping -qc 13 -i 0.2 ${SERVICE_ADDRESS}`)).toMatch(/ 0% packet loss/);
    await n1.sh(`kill -CONT ${pid}`);
    await n1.ok('web', 'print', 'status', '--refresh');
  }
  expect([starts(), n1.processes('sleep 100000')]).toEqual([['n1'], processes]);
});

test('an owner that always reaches a voter keeps its services while etcd is frozen and the others are cut off in turn', async () => {
  const { lab, nodes, starts } = await failoverLab();
  const [n1, n2, n3] = nodes;
  const processes = n1.processes('sleep 100000');
  const frozen = await Promise.all(nodes.map((node) => pidOf(node, 'etcd')));
  for (const [index, node] of nodes.entries()) await node.sh(`kill -STOP ${frozen[index]}`);
  const hears = async (name) =>
    (await viewOf(n1)).members
      .find((member) => member.name === name)
      .links.every((link) => link.sends && link.receives);
  for (const node of [n2, n3]) {
    await lab.cutOff(node);
    // Longer than the dead time, by the client's clock.
    expect(await lab.sh(`ping -qc 25 -i 0.2 ${SERVICE_ADDRESS}`)).toMatch(/ 0% packet loss/);
    await lab.heal(node);
    await until(() => hears(node.name));
  }
  for (const [index, node] of nodes.entries()) await node.sh(`kill -CONT ${frozen[index]}`);
  await untilWhole(nodes);
  await settlesOn(n1, 'web', 'n1');
  expect([starts(), n1.processes('sleep 100000')]).toEqual([['n1'], processes]);
});

test('a check that the fence kills in the middle of a stop does not show that an escaped app is down', async () => {
  const lab = await labCluster(3);
  const [n1, n2] = lab.nodes;
  const [up, hang, hanging] = ['up-{nodename}', 'hang', 'hanging'].map((name) => lab.path(name));
  const app = {
    start: `touch ${up}`,
    // The first stop makes the next check hang, and no stop ends the app.
    stop: `test -e ${hanging} || touch ${hang}`,
    check: `if mv ${hang} ${hanging}; then sleep 1002; fi; test -e ${up}`,
    check_interval: '1h',
    stop_timeout: '2s',
  };
  await n1.applyReady(service('db', { 'app#1': app }, HA));
  await n1.ok('db', 'switch', '--node', 'n2');
  await until(() => lab.exists('hanging'));
  await lab.cutOff(n1);
  await settlesOn(n2, 'db', 'n2');
  await lab.heal(n1);
  await n2.reaches('db', 'FenceFailed');
  expect(await isEvicted(n2, 'n1')).toBe(true);
  rmSync(lab.path('up-n1'));
  await untilWhole(lab.nodes);
});

test('a failed start that may have handed its app to another program is stopped before the service moves', async () => {
  const lab = await labCluster(3);
  const [n1, n2] = lab.nodes;
  const note = (word) => `echo ${word} {nodename} >>${lab.path('trace')}`;
  const app = { start: `${note('start')}; test {nodename} != n1`, stop: `${note('stop')}; true` };
  await n1.apply(service('db', { 'app#1': app }, HA));
  await until(() => lab.lines('trace').includes('start n2'));
  expect(lab.lines('trace').slice(-3)).toEqual(['start n1', 'stop n1', 'start n2']);
  await n2.reaches('db', 'ready');
});

test('a failed stop of an escaped app holds a move up and keeps a fenced node out, unless check says down', async () => {
  const lab = await labCluster(3);
  const [n1, n2] = lab.nodes;
  const stuck = lab.write('stuck', '');
  const escaped = (name, check, failing = 'false') => {
    const up = lab.path(`${name}-{nodename}`);
    const stop = `if test -e ${stuck}; then ${failing}; else rm -f ${up}; fi`;
    const app = { start: `touch ${up}`, stop, stop_timeout: '1s', check: check?.replaceAll('UP', up) };
    return service(name, { 'app#1': app }, HA);
  };
  const vague = `test -e UP || exit 1; test ! -e ${lab.path('vague')} || exit 2`;
  const names = ['blind', 'vague', 'slow'];
  await n1.applyReady(escaped('blind'), escaped('vague', vague), escaped('slow', 'test -e UP', 'sleep 1003'));
  lab.write('vague', '');
  for (const name of ['blind', 'vague']) {
    await n1.ok(name, 'switch', '--node', 'n2');
    await until(async () => (await n2.get(name)).status.instances.n1.state === 'stop failed');
    expect(lab.exists(`${name}-n2`)).toBe(false);
  }

  await lab.cutOff(n1);
  await until(() => lab.exists('blind-n2'));
  await lab.heal(n1);
  for (const name of names) await n2.reaches(name, 'FenceFailed');
  // Also while a stop is being tried again.
  await until(() => n1.processes('sleep 1003').length === 0);
  await until(() => n1.processes('sleep 1003').length === 1);
  expect((await n2.get('slow')).status.conditions[0]).toMatchObject({
    status: 'False',
    reason: 'FenceFailed',
  });
  expect((await n2.run('cluster', 'status')).stderr).toMatch(/Also not fenced: \w+, \w+\./);
  for (const file of [stuck, lab.path('vague')]) rmSync(file);
  await untilWhole(lab.nodes);
  expect(names.filter((name) => lab.exists(`${name}-n1`))).toEqual([]);
});

test('a service is not Ready while its stop still runs on a node that is back, and one fenced in time stays Ready', async () => {
  const lab = await labCluster(3);
  const [n1, n2] = lab.nodes;
  const stuck = lab.write('stuck', '');
  const escaped = (name, delay) => {
    const up = lab.path(`${name}-{nodename}`);
    const app = { start: `touch ${up}`, stop: `${delay}; rm -f ${up}`, check: `test -e ${up}` };
    return service(name, { 'app#1': { ...app, stop_timeout: '10m' } }, HA);
  };
  await n1.applyReady(
    escaped('slow', `while test -e ${stuck}; do sleep 0.1; done`),
    escaped('quick', 'true'),
  );
  await lab.cutOff(n1);
  await settlesOn(n2, 'slow', 'n2');
  const { status: before } = await settlesOn(n2, 'quick', 'n2');

  await lab.heal(n1);
  const { status } = await n2.reaches('slow', 'Fencing');
  expect(status.conditions[0]).toMatchObject({ type: 'Ready', status: 'False' });
  expect(status.message).toMatch(/^n1: app#1 may still be up/);
  expect([lab.exists('slow-n1'), await isEvicted(n2, 'n1')]).toEqual([true, true]);
  const isFencedOnN1 = ({ spec, status }) =>
    spec.owner.name === 'quick' && spec.node === 'n1' && status.conditions[0].reason === 'Fenced';
  await until(async () => (await n2.client.list({ kind: 'instance' })).some(isFencedOnN1));

  rmSync(stuck);
  await untilWhole(lab.nodes);
  await settlesOn(n2, 'slow', 'n2');
  expect(lab.exists('slow-n1')).toBe(false);
  // Its time of transition would show even the shortest lapse.
  expect((await n2.get('quick')).status.conditions[0]).toEqual(before.conditions[0]);
});
