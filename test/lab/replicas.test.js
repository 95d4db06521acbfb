import { expect } from 'vitest';
import { form, loopbackNodes, untilWhole } from '../support/cluster.js';
import { startEtcd } from '../support/etcd.js';
import { service, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { DISK_NEEDS } from '../support/node-disk.js';
import {
  boot,
  Database,
  dropReplication,
  POSTGRES_NEEDS,
  passwordSecret,
  postgresLab,
} from '../support/postgres.js';

// Faults of a replicated PostgreSQL, each on the real thing.

const test = testNeeding(...POSTGRES_NEEDS, ...DISK_NEEDS);
const actionsOn = (node) => node.ok('pg', 'logs', '--rid', 'actions', '--node', node.name);
/** Apart from the daemon's own files. It goes with the node's namespace. */
const giveFirstNodeADisk = ([node]) =>
  node.sh(`truncate -s 512M disk.img; mkfs.ext4 -q disk.img; mkdir ${node.root}/var/disk
    mount -o loop disk.img ${node.root}/var/disk`);

test('the replica that has the commits is promoted whatever the order, and the old primary never takes a write', async () => {
  const { lab, nodes, db } = await postgresLab();
  const [n1, n2, n3] = nodes;
  const reconnect = await dropReplication(lab, [n2]);
  await db.insert(50);
  await n1.powerOff();
  expect(await db.failsOver(n2, n1)).toBe(n3);
  expect(await db.count()).toBe(50);
  await reconnect();
  await boot(n1);
  await db.whole(n1, 'n3');
  expect((await db.attempt('insert into t default values', { on: n1 })).stderr).toContain('read-only');

  // Cut off, it has a row that no replica has, and must not acknowledge it.
  await lab.cutOff(n3);
  const unacknowledged = db.attempt('insert into t select from generate_series(1, 1000)', { on: n3 });
  const successor = await db.failsOver(n1, n3);
  expect((await unacknowledged).code).not.toBe(0);
  expect(await n3.hasAddress('10.77.0.100')).toBe(false);
  await db.insert(5);
  await lab.heal(n3);
  await db.whole(n1, successor.name);
  await until(async () => (await db.count(n3)) === 55);
  expect(await actionsOn(n3)).toContain('rewinding');
  expect(await db.setAside(n3)).toBe('');
});

test('two promotions that choose the same timeline end on one history', async () => {
  const { lab, nodes, db } = await postgresLab({ min_replicas: 1 });
  const [n1, n2] = nodes;
  await db.insert(10);
  const reconnect = await dropReplication(lab, nodes);
  await n1.powerOff();
  const first = await db.failsOver(n2, n1);
  const timeline = 'select substr(pg_walfile_name(pg_current_wal_lsn()), 1, 8)';
  const chosen = await db.sql(timeline);
  await db.reaches(n2, ({ message }) => message.includes('refuses writes'));
  await until(async () =>
    (await db.attempt('insert into t default values', { seconds: 5 })).stderr.includes('read-only'),
  );
  await boot(n1);
  await untilWhole(nodes);
  await first.powerOff();
  const second = await db.failsOver(n1, first);
  expect(await db.sql(timeline)).toBe(chosen);

  await reconnect();
  await db.reaches(n1, ({ reason }) => reason === 'ReplicaLost');
  await until(() => db.insert(7).then(() => true));
  await boot(first);
  await db.whole(n1, second.name);
  const rows = await db.count();
  for (const node of nodes) await until(async () => (await db.count(node)) === rows);
  const histories = nodes.map((node) => node.sh(`cat ${db.dataOf(node)}/pg_wal/${chosen}.history`));
  expect(new Set(await Promise.all(histories)).size).toBe(1);
  expect(await db.setAside(first)).not.toBe('');
});

test('a replica whose log has gone is cloned again, is not healthy meanwhile, and has filled no disk', async () => {
  const settings = 'max_slot_wal_keep_size=48MB wal_keep_size=0 min_wal_size=32MB max_wal_size=64MB';
  const { lab, nodes, db } = await postgresLab({ app: { settings } });
  const [n1, , n3] = nodes;
  await n3.powerOff();
  await db.reaches(n1, ({ reason }) => reason === 'ReplicaLost');
  for (let segment = 0; segment < 16; segment++) {
    await db.insert();
    await db.sql('select pg_switch_wal(); checkpoint');
  }
  expect(Number(await db.sql('select count(*) from pg_ls_waldir()'))).toBeLessThan(12);

  // The clone could otherwise be over before the node is back in the cluster.
  const reconnect = await dropReplication(lab, [n3]);
  await boot(n3);
  const isHealthy = ({ instances }) =>
    instances.n3.state !== 'lost' && instances.n3.replication.state === 'following';
  await db.reaches(n1, ({ instances }) => instances.n3.role === 'replica' && !isHealthy({ instances }));
  await reconnect();
  await db.reaches(n1, (status) => isHealthy(status) || status.instances.n3.serving?.state === 'ready');
  expect(await db.count(n3)).toBe(16);
  await db.whole(n1, 'n1');
  expect(await actionsOn(n3)).toContain('n1 no longer has the log that it needs');
  expect(await n1.ok('pg', 'status')).toContain('an earlier copy is kept in');
});

test('a primary that comes back empty before it is evicted is replaced, and is cloned itself', async () => {
  const { nodes, db } = await postgresLab();
  const [n1, n2] = nodes;
  await db.insert(20);
  await n1.ok('cluster', 'set', '--kw', 'cluster.deadtime=60s');
  await until(async () => (await n2.ok('cluster', 'status')).includes('60s'));
  await untilWhole(nodes);
  await n1.powerOff();
  await n2.sh(`rm -r ${db.dataOf(n1)}/*`);
  await boot(n1);
  const successor = await db.failsOver(n2, n1);
  await db.whole(n2, successor.name);
  expect(await Promise.all(nodes.map((node) => db.count(node)))).toEqual([20, 20, 20]);
  expect(await n2.ok('events')).not.toContain('Evicted');
});

test('with two data nodes and a witness, a replica that lacks commits is promoted only by force', async () => {
  const { lab, nodes, db } = await postgresLab({ cluster: { witnesses: ['n3'] } });
  const [n1, n2, n3] = nodes;
  await db.insert(10);
  await n1.powerOff();
  await db.failsOver(n3, n1);
  await db.insert(10);
  expect((await db.reaches(n3, ({ reason }) => reason === 'Unreplicated')).message).toContain(
    'none may take its place',
  );

  // It is back, and gets nothing of what it has missed.
  const reconnect = await dropReplication(lab, [n1]);
  await boot(n1);
  await untilWhole(nodes);
  expect((await n3.run('pg', 'switch', '--node', 'n1', '--force')).stderr).toContain(
    'n1 is not following the primary',
  );
  await n2.powerOff();
  const blocked = await db.reaches(n3, ({ reason }) => reason === 'NoPrimary');
  expect(blocked.message).toContain('n2 was the primary with no synchronous replica');
  expect(blocked.riskOfForcing).toContain('commits that only n2 has will be missing');
  expect(await n3.run('pg', 'switch', '--node', 'n1')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('--force'),
  });
  expect(await n1.hasAddress('10.77.0.100')).toBe(false);

  await n3.ok('pg', 'switch', '--node', 'n1', '--force', '--wait', '--time', '60s');
  expect(await db.count()).toBe(10);
  await reconnect();
  await boot(n2);
  await db.whole(n3, 'n1');
  expect(await db.count(n2)).toBe(10);
  expect(await db.setAside(n2)).not.toBe('');
});

test('after all have lost power, the better of two replicas is promoted without the old primary', async () => {
  const { lab, nodes, db } = await postgresLab({ cluster: { diskBytes: 600 * 2 ** 20 } });
  const [n1, n2, n3] = nodes;
  const reconnect = await dropReplication(lab, [n2]);
  await db.insert(30);
  await Promise.all(nodes.map((node) => node.powerOff()));
  await reconnect();
  await Promise.all([n2, n3].map(boot));
  expect(await db.failsOver(n2, n1)).toBe(n3);
  expect(await db.count()).toBe(30);
  await db.insert();
  await boot(n1);
  await db.whole(n2, 'n3');
});

test('a primary that dies is replaced, or repaired without etcd, and a replica that is promoted by hand is put back', async () => {
  const { nodes, db } = await postgresLab();
  const [n1, , n3] = nodes;
  await db.insert(5);
  await db.sql('select pg_promote(false)', { on: n3 });
  await until(async () => (await actionsOn(n3)).includes('promoted, and not by Kedge'));
  await until(async () => (await actionsOn(n3)).match(/follows n1/g).length > 1);
  await db.whole(n1, 'n1');

  await n1.ok('pg', 'giveback');
  await n1.ok('pg', 'abort');
  await db.kill(n1, 'checkpointer');
  await until(async () => (await actionsOn(n1)).includes('is down'));
  await db.reaches(n1, ({ instances }) => instances.n1.replication.term > 1);
  const name = await db.whole(n1);
  const primary = nodes.find((node) => node.name === name);

  // A new daemon finds the server running.
  const startedAt = () => until(() => db.sql('select pg_postmaster_start_time()'));
  const before = await startedAt();
  await primary.ok('daemon', 'restart');
  await db.whole(n1, name);
  expect(await startedAt()).toBe(before);

  await Promise.all(nodes.map((node) => node.sh('pkill -STOP -x etcd')));
  await db.kill(primary);
  await until(async () => (await startedAt()) !== before);
  await db.insert(5);
  await Promise.all(nodes.map((node) => node.sh('pkill -CONT -x etcd')));
  await db.whole(n1);
  expect(await db.count()).toBe(10);
});

test('a switch to a replica that hangs costs no write, and a dropped role is made again', async () => {
  const { nodes, db } = await postgresLab();
  const [n1, n2] = nodes;
  const startedAt = await db.sql('select pg_postmaster_start_time()');
  await n2.sh('pkill -STOP -x postgres');
  const refused = await n1.run('pg', 'switch', '--node', 'n2', '--wait', '--time', '120s');
  expect(refused).toMatchObject({ code: 1, stderr: expect.stringContaining('n2 is not following') });
  await n2.sh('pkill -CONT -x postgres || true');
  await db.sql('drop owned by kedge_replication; drop role kedge_replication');
  await db.sql('select pg_terminate_backend(pid) from pg_stat_replication');
  await until(
    async () =>
      (await db.sql(
        "select count(*) from pg_stat_replication where state = 'streaming' and usename is not null",
      )) === '2',
  );
  await db.whole(n1, 'n1');
  expect(await db.sql('select pg_postmaster_start_time()')).toBe(startedAt);
});

test('a primary that takes no connections is not Ready before it is replaced', async () => {
  const { nodes, db } = await postgresLab();
  const [n1, n2] = nodes;
  await db.insert(5);
  await n1.sh(`kill -STOP $(head -1 ${db.dataOf(n1)}/postmaster.pid)`);
  const told = await db.reaches(n2, ({ phase }) => phase !== 'ready');
  expect([told.primary, told.message]).toEqual(['n1', expect.stringContaining('PostgreSQL does not answer')]);
  await until(async () => (await actionsOn(n1)).includes('is down'), 120_000);
  await db.whole(n2);
  expect(await db.count()).toBe(5);
});

test('a primary whose disk hangs is not Ready until the disk is back', async () => {
  const { nodes, db } = await postgresLab({ app: { data: '{var}/disk/data' }, prepare: giveFirstNodeADisk });
  const [n1, n2] = nodes;
  await db.insert(1);
  await n1.sh(`fsfreeze --freeze ${n1.root}/var/disk`);
  const commit = db.sql("select pg_logical_emit_message(true, 'test', 'waits')");
  try {
    await db.reaches(
      n2,
      ({ phase, message }) => phase === 'stalled' && /its disk does not take the log/.test(message),
    );
  } finally {
    await n1.sh(`fsfreeze --unfreeze ${n1.root}/var/disk`);
  }
  await commit;
  await db.whole(n2, 'n1');
});

test('an older snapshot of etcd does not bring an older primary back, and without orchestrate only a switch replaces one', async () => {
  const etcd = await startEtcd();
  const nodes = await form(await loopbackNodes(3), { init: ['--etcd', etcd.url] });
  const [n1, n2, n3] = nodes;
  const db = new Database({ enter: [], env: n1.env, nodes: [] });
  const listen = Object.fromEntries(nodes.map(({ name, address }) => [`listen@${name}`, address]));
  const app = { type: 'postgres', data: '{var}/pg/data', password: 'pg/password', ...listen };
  await n1.apply(
    passwordSecret(),
    service('pg', { 'app#1': app }, { topology: 'replicated', nodes: 'n1 n2 n3' }),
  );
  await db.whole(n1, 'n1');
  await etcd.saveSnapshot();

  await n1.ok('pg', 'stop', '--node', 'n1', '--wait', '--time', '120s');
  await db.reaches(
    n2,
    ({ reason, message }) => reason === 'NoPrimary' && message.includes('only a `switch`'),
  );
  await n1.ok('daemon', 'shutdown');
  await n2.ok('pg', 'switch', '--node', 'n2', '--wait', '--time', '120s');
  await db.sql('create table t as select generate_series(1, 9)', { on: n2 });

  await etcd.restoreSnapshot();
  await n1.start();
  await until(async () => (await n3.ok('events')).includes('RolledBack'));
  await db.reaches(n3, ({ phase, primary }) => phase === 'ready' && primary !== 'n1');
  for (const node of nodes) await until(async () => (await db.count(node)) === 9);
});
