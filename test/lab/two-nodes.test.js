import { rmSync } from 'node:fs';
import { expect } from 'vitest';
import {
  form,
  labCluster,
  loopbackNodes,
  settlesOn,
  untilWhole,
  viewOf,
  witnessedApp,
} from '../support/cluster.js';
import { startEtcd } from '../support/etcd.js';
import { FAILOVER_NEEDS, Pinger, SERVICE_ADDRESS, webService } from '../support/failover-lab.js';
import { service, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { bootAgain, ILO_NEEDS, poweredOff, serveIlo } from '../support/power.js';

const test = testNeeding(...FAILOVER_NEEDS, ...ILO_NEEDS);

const config = (name) => ({
  apiVersion: 'kedge/v1',
  kind: 'Config',
  metadata: { name },
  spec: { data: { a: 'b' } },
});
const noteOf = (node, pattern) => until(async () => pattern.test((await viewOf(node)).pairNote));

/** Until both vote again, on etcd members that work. */
async function untilPaired(nodes) {
  await until(async () => {
    const views = await Promise.all(nodes.map((node) => node.client.cluster.describe({})));
    return views.every(({ members }) => members.every(({ etcd }) => ['leader', 'follower'].includes(etcd)));
  });
  await untilWhole(nodes);
}

/** Writes through a node until that fails. Gives the names that were acknowledged so far. */
function keepWriting(node) {
  const acknowledged = [];
  const write = async () => {
    for (;;)
      acknowledged.push((await node.apply(config(`c${acknowledged.length}`))) && `c${acknowledged.length}`);
  };
  write().catch(() => {});
  return acknowledged;
}

const configsOn = async (node) =>
  (await node.client.list({ kind: 'cfg' })).map(({ metadata }) => metadata.name);

/** The set-up of OpenSVC's high-availability cookbook: an iLO for each node, named in the service and in auth.conf. */
async function iloPair() {
  const lab = await labCluster(2);
  const [n1, n2] = lab.nodes;
  const ilos = [await serveIlo(lab, n1), await serveIlo(lab, n2)];
  const auth = ilos
    .map(({ address, key }) => `[${address}]\nusername = root\nkey = ${key.path}\n`)
    .join('\n');
  for (const node of lab.nodes) node.write('root/etc/auth.conf', auth);
  const file = n1.write(
    'web.conf',
    `[DEFAULT]
nodes = n1 n2
orchestrate = ha

[hb#1]
type = OpenHA
name = web

[stonith#1]
type = ilo
target@n1 = ${ilos[1].address}
target@n2 = ${ilos[0].address}

[ip#1]
ipname = ${SERVICE_ADDRESS}
ipdev = eth0

[app#1]
type = simple
start = ${witnessedApp(lab).start}
monitor_on = nodes
`,
  );
  await n1.ok('apply', '-f', file, '--wait');
  await settlesOn(n2, 'web', 'n1');
  return { lab, n1, n2, client: new Pinger(lab) };
}

test('with stonith, the survivor of a power loss takes over with every acknowledged write, again and again', async () => {
  const { lab, n1, n2, client } = await iloPair();
  await n1.ok('cluster', 'set', '--kw', 'cluster.stonith_delay=3s');
  const acknowledged = keepWriting(n1);
  await until(() => acknowledged.length > 20);
  lab.write('ilo-busy', '');
  await n1.powerOff();
  await noteOf(n2, /stonith fails and is tried again \(stonith#1 of web: .* refused: status=2/);
  expect(lab.lines('web.trace')).toEqual(['n1']);
  rmSync(lab.path('ilo-busy'));
  await settlesOn(n2, 'web', 'n2');
  await client.nextAnswer();
  expect(await configsOn(n2)).toEqual(expect.arrayContaining(acknowledged));

  await n2.apply(config('alone'));
  await bootAgain(n1);
  await untilPaired(lab.nodes);
  // This time the iLO finds its server off, and so refuses to reset it.
  await n2.powerOff();
  n2.write('off', '');
  await settlesOn(n1, 'web', 'n1');
  expect(await configsOn(n1)).toEqual(expect.arrayContaining([...acknowledged, 'alone']));
  expect([lab.lines('web.trace'), poweredOff(lab)]).toEqual([['n1', 'n2', 'n1'], ['n1']]);
});

test('a split leaves one survivor, and the loser boots into the split without fencing back or starting anything', async () => {
  const { lab, n1, n2, client } = await iloPair();
  await n1.ok('web', 'switch', '--wait');
  await lab.cutOff(n2);
  await settlesOn(n1, 'web', 'n1');
  await client.nextAnswer();
  expect([poweredOff(lab), n2.processes()]).toEqual([['n2'], []]);

  await bootAgain(n2);
  await noteOf(n2, /nothing moves, as this daemon has not been in touch with it/);
  await lab.heal(n2);
  await untilPaired(lab.nodes);
  await settlesOn(n2, 'web', 'n1');
  expect([lab.lines('web.trace'), poweredOff(lab)]).toEqual([['n1', 'n2', 'n1'], ['n2']]);

  await n2.ok('node', 'fence', 'n1');
  await settlesOn(n2, 'web', 'n2');
  expect([lab.lines('web.trace').slice(3), poweredOff(lab)]).toEqual([['n2'], ['n2', 'n1']]);
});

test('when a split heals while both nodes wait for their devices, neither is powered off', async () => {
  const lab = await labCluster(2);
  const [n1, n2] = lab.nodes;
  const settings = ['stonith#1.command=sleep 1005', 'stonith#1.timeout=1h', 'cluster.stonith_delay=1s'];
  await n1.ok('cluster', 'set', ...settings.flatMap((setting) => ['--kw', setting]));
  await n1.applyReady(webService(lab, { nodes: 'n1 n2' }));
  const attempts = () => lab.nodes.flatMap((node) => node.processes('sleep 1005'));
  await lab.cutOff(n2);
  await until(() => attempts().length === 2);
  await lab.heal(n2);
  await until(() => attempts().length === 0);
  await untilPaired(lab.nodes);
  await settlesOn(n2, 'web', 'n1');
  expect(lab.lines('web.trace')).toEqual(['n1']);
});

test('a recovery whose daemon is killed half way is finished by the next, with every write', async () => {
  const lab = await labCluster(2);
  const [n1, n2] = lab.nodes;
  await n1.applyReady(webService(lab, { nodes: 'n2 n1' }));
  await n1.ok('cluster', 'set', '--kw', 'stonith#n2.command=true');
  const { pid } = await n1.client.daemon.status({});
  await n2.apply(config('last'));
  // Its etcd has begun to go on alone, and the membership does not say so yet.
  const killed = n1.sh(
    `until grep -qsa 'force-new-[c]luster' /proc/[0-9]*/cmdline; do sleep 0.01; done; kill -KILL ${pid}
    test -e root/var/cluster/recovery.json`,
  );
  await n2.powerOff();
  await killed;
  await settlesOn(n1, 'web', 'n1');
  await (await n2.powerOn()).start();
  await untilPaired(lab.nodes);
  expect([await configsOn(n2), lab.lines('web.trace')]).toEqual([['last'], ['n2', 'n1']]);
});

test('without stonith nothing moves until `cluster recover`, but a shutdown needs neither', async () => {
  const lab = await labCluster(2);
  const [n1, n2] = lab.nodes;
  await n1.applyReady(webService(lab, { nodes: 'n1 n2' }));
  expect((await n2.run('cluster', 'recover')).stderr).toMatch(
    /has its quorum, so there is nothing to recover/,
  );
  await n1.apply(config('last'));
  await n1.powerOff();
  await noteOf(n2, /no stonith device/);
  expect((await n2.run('cluster', 'status')).stderr).toMatch(
    /n1 is silent, and nothing moves.*kedge cluster recover/,
  );
  expect(lab.lines('web.trace')).toEqual(['n1']);
  await n2.ok('cluster', 'recover');
  await settlesOn(n2, 'web', 'n2');
  expect(await configsOn(n2)).toEqual(['last']);

  await (await n1.powerOn()).start();
  await untilPaired(lab.nodes);
  await n2.ok('daemon', 'shutdown');
  await until(() => n1.apply(config('alone')));
  await n2.start();
  await untilPaired(lab.nodes);
  await settlesOn(n2, 'web', 'n1');
  expect(lab.lines('web.trace')).toEqual(['n1', 'n2', 'n1']);
});

test('one of three voters recovers alone, and the other two give up their old store when they return together', async () => {
  const lab = await labCluster(3);
  const [n1, n2, n3] = lab.nodes;
  await n1.applyReady(webService(lab));
  await settlesOn(n3, 'web', 'n1');
  await Promise.all([n1.powerOff(), n2.powerOff()]);
  expect((await n3.run('cluster', 'recover')).stderr).toContain('n3 goes on without n');
  await settlesOn(n3, 'web', 'n3');
  await Promise.all([n1, n2].map(async (node) => (await node.powerOn()).start()));
  await untilPaired(lab.nodes);
  expect([lab.lines('web.trace'), n1.exists('root/var/cluster/etcd-before-recovery')]).toEqual([
    ['n1', 'n3'],
    true,
  ]);
});

test("two voters on an etcd of the user's fence each other too, and leave that etcd alone", async () => {
  const { url } = await startEtcd();
  const [n1, n2] = await form(await loopbackNodes(2), { init: ['--etcd', url] });
  const waitForTest = `touch ${n2.path('asked')}; while [ ! -e ${n2.path('done')} ]; do sleep 0.05; done`;
  await n1.ok(
    'cluster',
    'set',
    '--kw',
    `stonith#n1.command=${waitForTest}`,
    '--kw',
    'cluster.stonith_delay=1s',
  );
  await n1.applyReady(service('web', { 'app#1': witnessedApp(n2) }, { nodes: 'n1 n2', orchestrate: 'ha' }));
  await n1.close();
  await until(() => n2.exists('asked'));
  expect(n2.lines('web.trace')).toEqual(['n1']);
  n2.write('done', '');
  await settlesOn(n2, 'web', 'n2');
  await n1.start();
  await untilWhole([n1, n2]);
  await n1.ok('web', 'takeover', '--wait');
  expect(n2.lines('web.trace')).toEqual(['n1', 'n2', 'n1']);
});

test('a recovery that could not work powers nobody off, and one that works keeps a copy of what it edits', async () => {
  const { lab } = await iloPair();
  const [n1, n2] = lab.nodes;
  await n1.ok('cluster', 'set', '--kw', 'cluster.stonith_delay=2s');
  await n2.ok('daemon', 'stop');
  const future = n1.write('etcd', '#!/bin/sh\necho etcd Version: 4.0.0\n', { mode: 0o755 });
  await n1.sh(`mount --bind ${future} /usr/bin/etcd`);
  await lab.cutOff(n2);
  await noteOf(n1, /Kedge can recover etcd 3.4 to 3.7, and this node has 4.0.0/);
  await n1.sh('umount /usr/bin/etcd');
  const wal = n1.path('root/var/cluster/etcd/member/wal');
  await n1.sh(`mount --bind /dev/null ${wal}/*.wal`);
  await noteOf(n1, /is not in the format that Kedge knows/);
  expect(poweredOff(lab)).toEqual([]);

  await n1.sh(`umount ${wal}/*.wal`);
  await until(async () => (await configsOn(n1)).length === 0);
  expect(poweredOff(lab)).toEqual(['n2']);
  expect(await n1.sh(`ls ${n1.root}/var/cluster/etcd-log-before-recovery`)).toMatch(/^\S+\.wal\n$/);
});
