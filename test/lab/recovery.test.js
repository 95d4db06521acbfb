import { renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { Action } from '../../src/gen/kedge/v1/action_service.js';
import { bootFolder, resolvePaths } from '../../src/host/system/paths.js';
import { FORMAT_KEY } from '../../src/store/format.js';
import {
  form,
  loopbackCluster,
  loopbackNodes,
  settlesOn,
  untilWhole,
  viewOf,
  witnessedApp,
} from '../support/cluster.js';
import { openEtcdStore, startEtcd } from '../support/etcd.js';
import { daemon, isRunning, service, simple, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { config, contentOf, mountOf, secret, untilVolume } from '../support/volumes.js';

const test = testNeeding('etcd', 'etcdctl', 'flock');
const at = ({ address, port }) => ['--address', address, '--port', String(port)];
const web = (box, spec) =>
  service('web', { 'app#1': witnessedApp(box) }, { nodes: 'n1 n2', orchestrate: 'ha', ...spec });
const db = (name, node) => service(name, { 'volume#1': {}, 'app#1': simple('sleep 3000') }, { nodes: node });
const passwordOf = async (box) =>
  (await box.client.config.readKey({ ref: { kind: 'sec', name: 'db' }, key: 'pw' })).value.toString();
const resumed = (node, resumeRevision) =>
  node.client.objects.watch({ filter: { kind: 'svc' }, resumeRevision }).next();

async function writeRow(node, name) {
  await settlesOn(node, name, node.name);
  const row = join(await mountOf(node, name, { node: node.name }), 'row');
  writeFileSync(row, name);
  return row;
}

test('backups go from a lone node to a cluster, back over it, and to a lone node, and nothing runs twice', async () => {
  const [lone, [n1, n2]] = await Promise.all([daemon(), loopbackCluster(2)]);
  const many = Array.from({ length: 300 }, (_, index) => config(`c${index}`, { k: 'v' }));
  await lone.apply(secret('db', { pw: 'hunter2' }), ...many);
  await lone.applyReady(service('here', { 'fs#1': { type: 'flag' } }));
  await n2.client.restore(await lone.client.backup());
  await settlesOn(n2, 'here', 'n1');
  expect([await passwordOf(n1), (await n1.client.list({ kind: 'cfg' })).length]).toEqual(['hunter2', 300]);

  await n1.apply(web(n1));
  await settlesOn(n1, 'web', 'n1');
  const file = await n1.client.backup();
  await n1.ok('web', 'switch', '--node', 'n2', '--wait');
  await n1.apply(web(n1, { comment: 'newer' }));
  const membershipOf = async () => (await n1.client.get({ kind: 'membership', name: 'cluster' })).metadata;
  const membership = await membershipOf();
  await n1.client.restore(file, { overwrite: true });
  expect((await settlesOn(n1, 'web', 'n2')).spec.comment).toBeUndefined();
  expect((await membershipOf()).uid).toBe(membership.uid);

  // It is still running on n2, which the lone node would never hear of.
  expect(await lone.ok('restore', lone.write('b', file), '--overwrite')).toMatch(
    /svc\/web +created +frozen, as it may still run on n2/,
  );
  await lone.reaches('web', 'Frozen');
  expect(n1.lines('web.trace')).toEqual(['n1', 'n2']);
  await lone.ok('web', 'delete', '--wait');
  await n1.ok('web', 'delete', '--wait');
  await lone.client.restore(file, { overwrite: true, takeOver: true });
  await lone.reaches('web', 'ready');
  expect(n1.lines('web.trace')).toEqual(['n1', 'n2', 'n1']);
});

test('a cluster is rebuilt from a backup, and a volume is used where it was written last', async () => {
  const nodes = await loopbackCluster(2);
  const [n1, n2] = nodes;
  await n1.apply(secret('db', { pw: 'hunter2' }), db('db', 'n1 n2'));
  await n1.applyReady(service('many', { 'fs#1': { type: 'flag' } }, { nodes: 'n2 n1', scale: 2 }));
  await writeRow(n1, 'db');
  const file = n1.write('b', await n1.client.backup());
  await n1.ok('db', 'set', '--kw', 'volume#1.allow_empty=true');
  await n1.ok('db', 'switch', '--node', 'n2', '--wait');
  const row = await writeRow(n2, 'db');

  for (const node of [n2, n1]) await node.ok('daemon', 'shutdown');
  for (const node of nodes) renameSync(join(node.root, 'var/cluster'), node.path('old-cluster'));
  await form(nodes);
  // The node that knows better than the backup has not spoken yet.
  await n2.ok('daemon', 'stop');
  await until(async () => (await viewOf(n1)).members[1].state !== 'up');
  expect(await n1.ok('restore', file)).toMatch(/^svc\/db +created +frozen, as newer data may be on n2/m);
  await n2.start();
  await untilWhole(nodes);
  await n1.ok('db', 'unfreeze');
  await settlesOn(n1, 'db', 'n2');
  await n1.reaches('many', 'ready');
  expect([contentOf(row), await passwordOf(n2)]).toEqual(['db', 'hunter2']);

  // Elsewhere a scaler is frozen along with its slices, or its next order would thaw them.
  const lone = await daemon();
  expect(await lone.ok('restore', file)).toMatch(/^svc\/many +created +frozen, as it may still run on n2/m);
  await lone.ok('many', 'unfreeze');
  await until(async () => !(await lone.get('0.many')).orders?.frozen);
});

test('a restore that dies half way has stored no service without its secrets, and a second finishes it', async () => {
  const [lone, [n1]] = await Promise.all([daemon(), loopbackCluster(1)]);
  const many = Array.from({ length: 60 }, (_, index) => config(`c${index}`, { k: 'x'.repeat(600_000) }));
  await lone.apply(secret('db', { pw: 'hunter2' }), ...many);
  await lone.applyReady(service('web', { 'fs#1': { type: 'flag' } }));
  const file = await lone.client.backup();
  const { pid } = await n1.client.daemon.status({});
  const changes = n1.client.watch({ kind: 'sec' });
  await changes.next();
  const failure = n1.client.restore(file).catch((error) => error);
  await changes.next();
  process.kill(pid, 'SIGKILL');
  await changes.return();
  expect(await failure).toMatchObject({ code: 'unavailable' });

  // The guard starts another daemon.
  expect(await until(() => passwordOf(n1))).toBe('hunter2');
  expect(await n1.client.list({ kind: 'svc' })).toEqual([]);
  await n1.client.restore(file, { overwrite: true });
  await settlesOn(n1, 'web', 'n1');
  expect(await n1.client.list({ kind: 'cfg' })).toHaveLength(60);
});

test('when etcd is put back to an older snapshot, nothing restarts, runs twice or is erased', async () => {
  const etcd = await startEtcd();
  const nodes = await form(await loopbackNodes(3), { init: ['--etcd', etcd.url] });
  const [n1, n2, n3] = nodes;
  const gate = n1.path('gate');
  const doomed = db('doomed', 'n1');
  doomed.spec.resources['app#1'].pre_stop = `sh -c "until [ -e ${gate} ]; do sleep 0.1; done"`;
  await n1.apply(web(n1), secret('db', { pw: 'old' }), doomed);
  await settlesOn(n1, 'web', 'n1');
  await settlesOn(n1, 'doomed', 'n1');
  await n1.client.actions.act({ ref: { kind: 'svc', name: 'doomed' }, action: Action.PURGE }).next();
  await until(async () => (await n1.instance('doomed')).state === 'unprovisioning');
  await etcd.saveSnapshot();

  // The snapshot has a claim of n1, and a purge, that both end after it.
  n1.write('gate', '');
  await until(async () => !(await n1.client.find({ kind: 'svc', name: 'doomed' })));
  await n1.ok('web', 'switch', '--node', 'n2', '--wait');
  await n1.apply(secret('db', { pw: 'new' }), db('later', 'n3'), doomed);
  const rows = [await writeRow(n1, 'doomed'), await writeRow(n3, 'later')];
  const { revision } = await n1.client.daemon.status({});
  const events = [];
  const watching = new AbortController();
  const watched = (async () => {
    for await (const { type, object } of n2.client.watch({ kind: 'svc' }, watching))
      events.push(`${type} ${object?.metadata.name}`);
  })().catch(() => {});
  await until(() => events.includes('added later'));
  const preconditions = () => Promise.all(nodes.map(async (node) => (await viewOf(node)).guardPid));
  const guardPids = await preconditions();

  // The owner's daemon is away, so the others cannot know where the service runs, and must wait.
  await n2.ok('daemon', 'stop');
  await etcd.restoreSnapshot();
  await until(() => /once the daemon of n2 has said/.test(n1.read('root/var/log/daemon.log')));
  await expect(n1.get('web')).rejects.toThrow(/put back to an older state; services keep running/);
  await n2.start();

  for (const node of nodes) await until(async () => (await passwordOf(node)) === 'old');
  await settlesOn(n3, 'web', 'n2');
  await until(() => events.includes('deleted later'));
  watching.abort();
  await watched;
  expect((await n1.reaches('doomed', 'StoppedByOrder')).orders.request).toBeUndefined();
  await until(() => n3.processes('sleep 3000').length === 0);
  // Old tokens are refused even once etcd's own revision has passed them.
  const raw = openEtcdStore(etcd.url);
  while ((await raw.revision()) <= Number(revision))
    await n1.apply(config('churn', { k: String(Math.random()) }));
  await expect(resumed(n1, revision)).rejects.toMatchObject({ code: 'too-old' });
  expect([rows.map(contentOf), n1.lines('web.trace'), await preconditions()]).toEqual([
    ['doomed', 'later'],
    ['n1', 'n2'],
    guardPids,
  ]);
  await n1.apply(db('later', 'n3'));
  await untilVolume(n3, 'later-vol-1', ({ avail }) => avail === 'up');
  await settlesOn(n3, 'later', 'n3');
  expect([join(await mountOf(n3, 'later', { node: 'n3' }), 'row'), contentOf(rows[1])]).toEqual([
    rows[1],
    'later',
  ]);
  expect(await n1.ok('events')).toMatch(/RolledBack/);

  // Once more to the same snapshot, under all three daemons. The guards then still agree on a failover.
  await etcd.restoreSnapshot();
  for (const node of nodes)
    await until(async () => !(await node.client.find({ kind: 'cfg', name: 'churn' })));
  await settlesOn(n3, 'web', 'n2');
  await untilWhole(nodes);
  expect(n1.lines('web.trace')).toEqual(['n1', 'n2']);
  await n2.close();
  await settlesOn(n3, 'web', 'n1');
  expect(n1.lines('web.trace')).toEqual(['n1', 'n2', 'n1']);
});

test('a new daemon finds a rollback though the revision has been moved on, and a newer format is left untouched', async () => {
  const etcd = await startEtcd();
  const [n1] = await form(await loopbackNodes(1), { init: ['--etcd', etcd.url] });
  const raw = openEtcdStore(etcd.url);
  const put = (key, value) => raw.transact({ preconditions: [], operations: [{ key, value }] });
  const signedAt = () => JSON.parse(n1.read('root/var/cluster/signature.json')).state.revision;
  await etcd.saveSnapshot();
  const [{ object }] = await n1.apply(config('newer', { k: 'v' }));
  await until(() => signedAt() > Number(object.metadata.resourceVersion));
  await n1.close();
  await etcd.restoreSnapshot();
  // The restored etcd listens before it has elected itself.
  await until(() => raw.revision());
  while ((await raw.revision()) <= signedAt() + 10) await put('/other', '');
  await n1.start();
  await until(async () =>
    (await n1.client.list({ kind: 'event' })).some(({ spec }) => spec.reason === 'RolledBack'),
  );
  await expect(resumed(n1, object.metadata.resourceVersion)).rejects.toMatchObject({ code: 'too-old' });

  await n1.close();
  const { revision } = await put(FORMAT_KEY, '2');
  const { code, stderr } = await n1.run('daemon', 'start');
  expect([code, stderr]).toEqual([1, expect.stringMatching(/has format 2.*upgrade Kedge/)]);
  // The guard, which would note that the daemon is down, stays off it as well.
  await until(() => /has format 2/.test(n1.read('root/var/log/guard.log')));
  expect(await raw.revision()).toBe(revision);
});

test('a dead voter is replaced by a host of its name and address, and a replaced host that returns is shut out', async () => {
  const [n1, n2, n3] = await loopbackCluster(3);
  await n1.apply(web(n1, { nodes: 'n3 n1' }));
  await settlesOn(n1, 'web', 'n3');
  const successor = async (address) => Object.assign((await loopbackNodes(3))[2], { address });
  const replace = async (dead, next) => {
    await dead.close();
    await settlesOn(n1, 'web', 'n1');
    const token = (await n1.ok('cluster', 'token')).trim();
    await n1.ok('cluster', 'leave', 'n3');
    expect((await next.run('cluster', 'join', token, ...at(next))).stderr).toMatch(
      /3 nodes, of which 3 vote/,
    );
    await untilWhole([n1, n2, next]);
    await n1.ok('web', 'giveback', '--wait');
    await settlesOn(n1, 'web', 'n3');
  };
  const twin = await successor(n3.address);
  await replace(n3, twin);
  const moved = await successor(n3.address.replace(/3$/, '4'));
  await replace(twin, moved);

  // It boots, which ends what it had noted of its processes.
  rmSync(bootFolder(resolvePaths(twin.env)), { recursive: true });
  await twin.start();
  await until(() => /another host has joined the cluster as n3/.test(twin.read('root/var/log/guard.log')));
  await expect(twin.get('web')).rejects.toThrow(/another host has joined the cluster as n3/);
  const { guardPid, mayRun } = await viewOf(twin);
  await twin.ok('cluster', 'leave');
  expect([mayRun, isRunning(guardPid)]).toEqual([false, false]);

  // The newcomer's vote and its copy of the store count.
  await n2.close();
  await until(() => moved.apply(config('after', { k: 'v' })));
  await until(async () => (await viewOf(n1)).members.find(({ name }) => name === 'n2').state === 'evicted');
  await settlesOn(n1, 'web', 'n3');
  expect(n1.lines('web.trace')).toEqual(['n3', 'n1', 'n3', 'n1', 'n3']);
});
