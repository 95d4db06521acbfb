import { cpSync, rmSync } from 'node:fs';
import { expect } from 'vitest';
import { labCluster, loopbackCluster, settlesOn, untilWhole, upOn, viewOf } from '../support/cluster.js';
import { FAILOVER_NEEDS } from '../support/failover-lab.js';
import { service, simple, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { untilVolume } from '../support/volumes.js';

// Which node has a volume's data, when objects are deleted and nodes are off.

const test = testNeeding(...FAILOVER_NEEDS, 'etcdctl');
const writer = simple('sleep 1000', { blocking_post_start: 'sh -c "echo {nodename} >> {volume#1.mnt}/log"' });
const db = (keywords = {}) =>
  service('db', { 'volume#1': keywords, 'app#1': writer }, { nodes: 'n1 n2 n3', orchestrate: 'ha' });
const logOn = (node) => node.read('root/var/pool/directory/db-vol-1.root.vol.default/log');
const isEvicted = async (node, name) =>
  (await viewOf(node)).members.find((one) => one.name === name).state === 'evicted';

async function deletedWithDataOnLostNode() {
  const lab = await labCluster(3);
  const [n1, n2] = lab.nodes;
  await n2.applyReady(db());
  await n2.ok('db', 'delete', '--wait');
  await n2.ok('vol/db-vol-1', 'delete', '--wait');
  await n1.powerOff();
  await until(() => isEvicted(n2, 'n1'));
  return lab;
}

test("a service that is applied again while its data's node is off waits for that node", async () => {
  const { nodes } = await deletedWithDataOnLostNode();
  const [n1, n2, n3] = nodes;
  await n2.apply(db());
  expect((await n2.reaches('db', 'stalled')).status.message).toMatch(/the data of vol\/db-vol-1 is on n1/);
  await (await n1.powerOn()).start();
  await settlesOn(n2, 'db', 'n1');
  expect([n1, n2, n3].map(logOn)).toEqual(['n1\nn1\n', '', '']);
});

test('a service that is applied again on one other node does not start empty, until that is allowed', async () => {
  const [n1, n2] = await loopbackCluster(3);
  const on = (nodes, keywords = {}) => service('db', { 'volume#1': keywords, 'app#1': writer }, { nodes });
  const again = async (manifest) => {
    await n1.ok('db', 'delete', '--wait');
    await n1.ok('vol/db-vol-1', 'delete', '--wait');
    await n1.apply(manifest);
  };
  await n1.applyReady(on('n1'));
  await again(on('n2'));
  await untilVolume(n1, 'db-vol-1', ({ instances }) =>
    /data of vol\/db-vol-1 is on n1/.test(instances.n2.message),
  );
  expect((await n1.reaches('db', 'stalled')).status.message).toMatch(/the data of vol\/db-vol-1 is on n1/);
  await again(on('n1'));
  await settlesOn(n1, 'db', 'n1');
  expect([logOn(n1), logOn(n2)]).toEqual(['n1\nn1\n', '']);
  await again(on('n2', { allow_empty: true }));
  await settlesOn(n1, 'db', 'n2');
  expect(logOn(n2)).toBe('n2\n');
});

test('a service that is applied while its volume is still being deleted ends up on the node with the data', async () => {
  const { nodes } = await labCluster(3);
  const [n1, n2] = nodes;
  await n2.applyReady(db());
  await n1.powerOff();
  await until(() => isEvicted(n2, 'n1'));
  await n2.ok('db', 'delete', '--force', '--wait');
  await n2.ok('vol/db-vol-1', 'delete');
  await n2.apply(db());
  await (await n1.powerOn()).start();
  await settlesOn(n2, 'db', 'n1');
  expect(nodes.map(logOn)).toEqual(['n1\nn1\n', '', '']);
});

test('an unprovision that has waited for a lost node is done once, and reported as done', async () => {
  const { nodes } = await labCluster(3);
  const [n1, n2] = nodes;
  await n2.applyReady(db());
  await n1.powerOff();
  await until(() => isEvicted(n2, 'n1'));
  const ordered = n2.run('vol/db-vol-1', 'unprovision', '--node', 'n1', '--yes');
  await until(async () => (await n2.client.get({ kind: 'vol', name: 'db-vol-1' })).orders.request);
  await (await n1.powerOn()).start();
  const { code, stderr } = await ordered;
  await n2.reaches('db', 'ready');
  // Its consumer may get there first, and the order is then refused with nothing destroyed.
  expect(nodes.map(logOn).join(''), stderr).toMatch(code !== 0 ? /^n1\nn1\n$/ : /^n\d\n$/);
});

test('copies that were written apart are named, and the service stays where it is until one is given up', async () => {
  const { nodes } = await deletedWithDataOnLostNode();
  const [n1, n2] = nodes;
  // As if the first release had deleted the Volume, which kept no record.
  const [ca, cert, key] = ['ca.crt', 'node.crt', 'node.key'].map((name) => `${n2.root}/var/cluster/${name}`);
  const etcdctl = `etcdctl --endpoints https://${n2.address}:1222 --cacert ${ca} --cert ${cert} --key ${key}`;
  await until(
    async () => (await n2.sh(`${etcdctl} del /kedge/objects/RetainedVolume/root/db-vol-1`)).trim() === '1',
  );
  await n2.apply(db());
  await settlesOn(n2, 'db', 'n2');
  const workload = n2.processes('sleep 1000');

  await (await n1.powerOn()).start();
  const { status } = await n2.reaches('db', 'CopiesDiverged');
  expect(status.message).toMatch(/vol\/db-vol-1 on n1 and n2 were written apart/);
  expect((await n2.run('db', 'giveback', '--wait')).code).toBe(0);
  expect((await n2.run('db', 'switch', '--node', 'n1', '--force')).stderr).toMatch(/written apart/);
  expect([logOn(n1), logOn(n2), await upOn(n2, 'db')]).toEqual(['n1\n', 'n2\n', ['n2']]);

  await n2.ok('vol/db-vol-1', 'unprovision', '--node', 'n1', '--yes');
  await settlesOn(n2, 'db', 'n2');
  expect([logOn(n1), logOn(n2), n2.processes('sleep 1000')]).toEqual(['', 'n2\n', workload]);
});

test('allow_empty counts for a service whose volume has lost its consumers to a purge', async () => {
  const { nodes } = await labCluster(3);
  const [n1, n2] = nodes;
  await n2.applyReady(db());
  await n2.ok('db', 'purge', '--wait', '--yes');
  await untilVolume(n2, 'db-vol-1', ({ consumers, dataOn }) => !consumers?.length && dataOn);
  await n1.powerOff();
  await until(() => isEvicted(n2, 'n1'));
  await n2.apply(db({ allow_empty: true }));
  await settlesOn(n2, 'db', 'n2');
  expect(logOn(n2)).toBe('n2\n');
});

test('a member that is restored from an older copy of its state is refused, and can join anew', async () => {
  const { nodes } = await labCluster(3);
  const [n1, , n3] = nodes;
  const copy = (from, to) =>
    cpSync(n3.path(from), n3.path(to), { recursive: true, filter: (path) => !path.endsWith('.sock') });
  await n3.powerOff();
  copy('root', 'copy');
  await (await n3.powerOn()).start();
  await n1.apply(db());
  await settlesOn(n1, 'db', 'n1');
  await n3.ok('daemon', 'shutdown');
  await n3.powerOff();
  rmSync(n3.root, { recursive: true });
  copy('copy', 'root');

  await n3.powerOn();
  await n3.run('daemon', 'start');
  await until(() => n3.read('root/var/log/daemon.log').includes('is an older copy'));
  await until(async () =>
    /n3 in \S+ is an older copy.*cluster leave n3/.test((await n3.run('daemon', 'start')).stderr),
  );
  await until(() => n1.ok('cluster', 'leave', 'n3').then(() => true));
  rmSync(n3.path('root/var/cluster'), { recursive: true });
  await n3.start();
  await n3.ok('cluster', 'join', (await n1.ok('cluster', 'token')).trim(), '--address', n3.address);
  await untilWhole(nodes);
  await settlesOn(n3, 'db', 'n1');
});
