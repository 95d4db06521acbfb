import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { labCluster, settlesOn, untilWhole, viewOf } from '../support/cluster.js';
import { FAILOVER_NEEDS, failoverLab, pidOf, SERVICE_ADDRESS, signal } from '../support/failover-lab.js';
import { service, simple, until } from '../support/fixtures.js';
import { addressOf } from '../support/lab.js';
import { testNeeding } from '../support/needs.js';
import { PROJECT, succeed } from '../support/sandbox.js';

// `starts` is what the workload itself recorded. A second copy would have added TWICE to it.

const test = testNeeding(...FAILOVER_NEEDS);
const memberIn = async (node, name) => (await viewOf(node)).members.find((member) => member.name === name);

test('the owner loses power while it leads etcd and the controllers, and then the next owner does', async () => {
  const {
    nodes: [n1, n2, n3],
    client,
    holders,
    starts,
  } = await failoverLab();
  const { leader, members } = await n2.client.cluster.describe({});
  expect([leader, members[0]]).toEqual(['n1', expect.objectContaining({ name: 'n1', etcd: 'leader' })]);
  await n1.powerOff();
  await settlesOn(n3, 'web', 'n2');
  await client.nextAnswer();
  expect(await n3.ok('mon')).toMatch(/web +up +failover +\| +X lost +O\^ +X$/m);

  await (await n1.powerOn()).start();
  await untilWhole([n1, n2, n3]);
  await settlesOn(n1, 'web', 'n2');
  await n2.powerOff();
  await settlesOn(n3, 'web', 'n1');
  await client.nextAnswer();
  expect([starts(), await holders([n1, n3])]).toEqual([['n1', 'n2', 'n1'], ['n1']]);
});

test('an owner that is cut off takes the service down by itself, keeps what only it can run, and returns clean', async () => {
  const {
    lab,
    nodes: [n1, n2, n3],
    client,
    holders,
    starts,
  } = await failoverLab();
  await n1.applyReady(
    service('local', { 'app#1': simple('sleep 1001') }),
    service('doomed', { 'app#1': simple('sleep 1002') }),
  );
  const local = n1.processes('sleep 1001');
  await lab.cutOff(n1);
  await until(() => starts().length > 1);
  expect(await holders()).toEqual(['n2']);
  await client.nextAnswer();
  const { code, stderr } = await n1.run('cluster', 'status');
  expect([code, stderr]).toEqual([1, expect.stringContaining('does not hear from enough voters')]);
  expect((await n1.run('get', 'svc')).stderr).toMatch(/etcd is not available/);
  await n2.ok('doomed', 'delete', '--force', '--wait');

  await lab.heal(n1);
  await untilWhole([n1, n2, n3]);
  await settlesOn(n1, 'web', 'n2');
  await until(() => n1.processes('sleep 1002').length === 0);
  expect([starts(), await holders(), n1.processes('sleep 1001')]).toEqual([['n1', 'n2'], ['n2'], local]);
});

test('after a healed partition and a takeover that is called off, the owner announces the address again', async () => {
  const {
    lab,
    nodes: [n1, n2, n3],
    client,
    starts,
  } = await failoverLab();
  // Pinned for an hour, so that only an announcement mends the client's wrong entry.
  await lab.sh('sysctl -qw net.ipv4.neigh.br0.base_reachable_time_ms=3600000');
  const mislead = async () => {
    await until(async () => {
      await lab.sh(`ip neigh replace ${SERVICE_ADDRESS} lladdr 02:00:00:00:00:99 dev br0 nud reachable`);
      return !(await lab.answers(SERVICE_ADDRESS));
    });
  };
  await lab.cutOff(n3);
  await until(async () => (await memberIn(n1, 'n3')).state === 'evicted');
  await mislead();
  await lab.heal(n3);
  await client.nextAnswer();

  await untilWhole([n1, n2, n3]);
  await n1.ok('web', 'set', '--kw', 'app#1.blocking_pre_stop=false');
  expect((await n2.run('web', 'takeover', '--wait')).code).toBe(1);
  await mislead();
  await n1.ok('web', 'takeover', '--wait');
  await client.nextAnswer();
  expect(starts()).toEqual(['n1']);
});

test('losing one of two links moves nothing, and mon shows which it is', async () => {
  const { lab, nodes, starts } = await failoverLab();
  const [n1, n2] = nodes;
  await n1.ok('cluster', 'set', '--kw', `hb#1.addr@n1=${addressOf(1, 1)}`, '--kw', 'hb#1.intf=eth1');
  await until(async () =>
    (await Promise.all(nodes.map(viewOf))).every(({ members }) =>
      members.every(({ links }) => links.length === 2),
    ),
  );
  await untilWhole(nodes);
  const { epoch } = await memberIn(n2, 'n1');
  for (const [network, shown] of [
    [1, /hb#0.rx.*\| +O +\/ +O\n.*\n hb#1.rx.*10.77.1.2:1221 +\| +X +\/ +O\n hb#1.tx.*\| +X +\/ +O$/m],
    [0, /hb#0.tx.*\| +X +\/ +O\n hb#1.rx.*\| +O +\/ +O$/m],
  ]) {
    await lab.cutOff(n1, [network]);
    await until(async () => shown.test(await n2.ok('mon')));
    // Twice the dead time, by the client's clock.
    await lab.sh(`ping -qc 30 -i 0.2 ${SERVICE_ADDRESS}`);
    await lab.heal(n1);
    await untilWhole(nodes);
  }
  expect([starts(), (await memberIn(n2, 'n1')).epoch]).toEqual([['n1'], epoch]);
});

test('a daemon or a guard that is killed or frozen is replaced by the other, and nothing moves', async () => {
  const { nodes, client, starts } = await failoverLab();
  const [n1] = nodes;
  for (const part of ['guard', 'daemon']) {
    for (const name of ['KILL', 'STOP']) {
      const pid = await signal(n1, part, name);
      await until(async () => ![0, pid].includes(await pidOf(n1, part)));
      await untilWhole(nodes);
    }
  }
  await settlesOn(n1, 'web', 'n1');
  await client.nextAnswer();
  expect(starts()).toEqual(['n1']);
});

for (const [part, name] of [
  ['daemon', 'STOP'],
  ['daemon', 'TERM'],
  ['guard', 'STOP'],
]) {
  test(`an owner that is cut off is fenced in time though its ${part} has had SIG${name}`, async () => {
    const { lab, nodes, holders, starts } = await failoverLab();
    const [n1, n2] = nodes;
    // No new guard can start while this is so, which leaves the daemon on its own.
    if (part === 'guard') await n1.sh('mount --bind /dev/null /usr/bin/flock');
    await signal(n1, part, name);
    await lab.cutOff(n1);
    await until(() => starts().length > 1);
    expect([starts(), await holders()]).toEqual([['n1', 'n2'], ['n2']]);

    if (part === 'guard') await n1.sh('umount /usr/bin/flock');
    await lab.heal(n1);
    if (name === 'TERM') await n1.start();
    await untilWhole(nodes);
    await settlesOn(n2, 'web', 'n2');
    expect([starts(), await holders()]).toEqual([['n1', 'n2'], ['n2']]);
  });
}

test('an owner that is cut off is fenced in time though each new guard dies at once', async () => {
  const { lab, nodes, holders, starts } = await failoverLab();
  const [n1] = nodes;
  await n1.sh(`mount --bind /bin/false ${process.execPath}`);
  await lab.cutOff(n1);
  await signal(n1, 'guard', 'KILL');
  await until(() => starts().length > 1);
  expect([starts(), await holders()]).toEqual([['n1', 'n2'], ['n2']]);
});

test('a start that is under way when the node is cut off is taken down with the rest', async () => {
  const {
    lab,
    nodes: [n1, n2],
    starts,
  } = await failoverLab();
  await n1.ok('web', 'set', '--kw', 'app#1.min_uptime@n1=1h');
  await n1.ok('web', 'restart');
  await until(() => starts().length === 2);
  await lab.cutOff(n1);
  await settlesOn(n2, 'web', 'n2');
  await lab.heal(n1);
  await untilWhole(lab.nodes);
  expect(starts()).toEqual(['n1', 'n1', 'n2']);
});

test('a rolling restart of all daemons restarts no workload, and one that is stopped holds its claim', async () => {
  const { lab, nodes, starts } = await failoverLab();
  const [n1, n2] = nodes;
  for (const node of nodes) await node.ok('daemon', 'restart');
  await n1.ok('daemon', 'stop');
  await until(async () => (await memberIn(n2, 'n1')).state === 'no daemon');
  expect(await lab.sh(`ping -qc 30 -i 0.2 ${SERVICE_ADDRESS}`)).toMatch(/ 0% packet loss/);
  await n2.ok('web', 'takeover');
  expect((await n2.reaches('web', 'TakeoverBlocked')).status.message).toMatch(/daemon of n1 is not running/);
  expect(starts()).toEqual(['n1']);
  await n1.start();
  await settlesOn(n2, 'web', 'n2');
  expect(starts()).toEqual(['n1', 'n2']);
});

test('with all of etcd down for a minute no service stops, repairs go on, and nothing moves afterwards', async () => {
  const { lab, nodes, starts } = await failoverLab();
  const [n1, n2] = nodes;
  await n1.applyReady(service('local', { 'app#1': simple('sleep 1001') }));
  const hide = 'mount --bind /dev/null /usr/bin/etcd';
  for (const node of nodes) await node.sh(hide);
  for (const node of nodes) await signal(node, 'etcd', 'KILL');
  const pinging = lab.sh(`ping -qc 300 -i 0.2 ${SERVICE_ADDRESS}`);
  await n2.ok('daemon', 'restart');
  expect((await n2.run('web', 'stop')).stderr).toMatch(/etcd is not available.*services keep running/);
  expect((await n2.run('cluster', 'status')).stdout).toMatch(/^n1 .* up .* down .*hb#0 up$/m);
  for (let kills = 0; kills < 2; kills++) {
    const [pid] = n1.processes('sleep 1001');
    process.kill(pid, 'SIGKILL');
    await until(() => n1.processes('sleep 1001').some((other) => other !== pid));
  }
  expect(await pinging).toMatch(/ 0% packet loss/);

  for (const node of nodes) await node.sh('umount /usr/bin/etcd');
  await untilWhole(nodes);
  await settlesOn(n2, 'web', 'n1');
  await n2.ok('web', 'takeover', '--wait');
  expect(starts()).toEqual(['n1', 'n2']);
});

test('after the whole cluster has lost power, the service starts once, even if its old owner is the last to return', async () => {
  const { nodes, client, holders, starts } = await failoverLab();
  const [n1, n2, n3] = nodes;
  const cycle = async (...returning) => {
    await Promise.all(nodes.map((node) => node.powerOff()));
    for (const node of returning) await (await node.powerOn()).start();
  };
  await cycle(n1, n2, n3);
  await untilWhole(nodes);
  await client.nextAnswer();
  await settlesOn(n2, 'web', 'n1');
  await cycle(n2, n3);
  await settlesOn(n2, 'web', 'n2');
  await (await n1.powerOn()).start();
  await untilWhole(nodes);
  await client.nextAnswer();
  expect([starts(), await holders()]).toEqual([['n1', 'n1', 'n2'], ['n2']]);
});

test('the example for clusters serves from the next node once the first has lost power', async () => {
  const lab = await labCluster(3);
  const [n1, n2] = lab.nodes;
  const example = readFileSync(join(PROJECT, 'manifests/cluster/web.yaml'), 'utf8');
  await n2.ok('apply', '--wait', '-f', n2.write('web.yaml', example.replace('192.0.2.10', SERVICE_ADDRESS)));
  const fetch = `fetch('http://${SERVICE_ADDRESS}:8080', { signal: AbortSignal.timeout(10_000) }).then((r) => r.text()).then(console.log)`;
  const page = () => succeed([...lab.enter, process.execPath, '-e', fetch]);
  expect(await until(page)).toBe('Hello from n1\n');
  await n1.powerOff();
  expect(await until(page)).toBe('Hello from n2\n');
});
