import { expect } from 'vitest';
import { labCluster } from '../support/cluster.js';
import { until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import {
  Database,
  POSTGRES_NEEDS,
  passwordSecret,
  postgresLab,
  postgresService,
} from '../support/postgres.js';

const test = testNeeding(...POSTGRES_NEEDS, 'setpriv');
const WAIT = ['--wait', '--time', '120s'];

const applying = (node, ...manifests) =>
  node.run(
    'apply',
    '--wait',
    '--timeout',
    '120s',
    '-f',
    node.write('pg.yaml', manifests.map((one) => JSON.stringify(one)).join('\n---\n')),
  );

/** Commits one row after another, and gives the way to stop and to learn which were acknowledged. */
function steadyWriter(db) {
  const [acknowledged, state] = [[], { isOver: false }];
  const writing = (async () => {
    for (let n = 1; !state.isOver; n++)
      if ((await db.attempt(`insert into beats values (${n})`, { seconds: 3 })).code === 0)
        acknowledged.push(String(n));
  })();
  return async () => {
    state.isOver = true;
    await writing;
    return acknowledged;
  };
}

test('settings are reloaded or rolled, replicas first, and no planned move loses a commit', async () => {
  const { nodes, db } = await postgresLab({ app: { 'user@n3': 'nobody' } });
  const [n1] = nodes;
  const declare = (app) => postgresService({ nodes: 'n1 n2 n3', app: { 'user@n3': 'nobody', ...app } });
  const onEach = (sql) => Promise.all(nodes.map((on) => until(() => db.sql(sql, { on }))));
  const starts = async () =>
    (await onEach('select extract(epoch from pg_postmaster_start_time())')).map(Number);
  expect(
    await db.sql(
      "select count(*) from pg_stat_replication join pg_stat_ssl using (pid) where ssl and sync_state = 'quorum'",
    ),
  ).toBe('2');
  await db.sql('create table beats (n int primary key)');
  const stopWriting = steadyWriter(db);

  const first = await starts();
  await db.sql("alter system set synchronous_standby_names = ''");
  await db.sql("create role shop login password 'x'");
  expect(
    await applying(n1, declare({ settings: 'work_mem=9MB', hba: ['host all shop all reject'] })),
  ).toMatchObject({ code: 0 });
  await until(async () => (await onEach('show work_mem')).every((value) => value === '9MB'));
  expect(await db.sql('show synchronous_standby_names')).toContain('ANY 1');
  expect((await db.attempt('\\connect postgres shop')).stderr).toContain('pg_hba.conf rejects');
  expect(await starts()).toEqual(first);

  for (const [app, why] of [
    [{ settings: 'work_mem=lots' }, 'invalid value for parameter "work_mem"'],
    [{ hba: ['host all all all trusty'] }, 'invalid authentication method "trusty"'],
  ])
    expect(await applying(n1, declare(app))).toMatchObject({ code: 1, stderr: expect.stringContaining(why) });
  expect(await starts()).toEqual(first);

  // A replica cannot run with less than its primary has, which makes lowering the harder way.
  for (const connections of ['120', '60']) {
    const primary = (await n1.get('pg')).status.primary;
    expect(await applying(n1, declare({ settings: `max_connections=${connections}` }))).toMatchObject({
      code: 0,
    });
    expect(await db.whole(n1)).not.toBe(primary);
    expect(await db.sql('show max_connections')).toBe(connections);
    const times = await starts();
    expect(times.every((time, index) => time > first[index])).toBe(true);
  }

  await n1.ok('pg', 'switch', '--node', 'n3', ...WAIT);
  await db.whole(n1, 'n3');
  await n1.ok('pg', 'stop', ...WAIT);
  expect((await db.attempt('select', { on: n1 })).code).not.toBe(0);
  await n1.ok('pg', 'start', ...WAIT);
  await db.whole(n1, 'n3');
  const beforeRestart = await starts();
  await n1.ok('pg', 'restart', ...WAIT);
  await db.whole(n1);
  expect((await starts()).every((time, index) => time > beforeRestart[index])).toBe(true);
  await n1.ok('pg', 'giveback', ...WAIT);
  await db.whole(n1, 'n1');

  const acknowledged = await stopWriting();
  const stored = (await db.sql('select n from beats')).split('\n');
  expect(acknowledged.length).toBeGreaterThan(10);
  expect(acknowledged.filter((n) => !stored.includes(n))).toEqual([]);
  expect((await Promise.all(nodes.map((node) => db.setAside(node)))).join('')).toBe('');

  expect(await applying(n1, passwordSecret('another one'))).toMatchObject({ code: 0 });
  await until(async () => (await db.attempt('select')).stderr.includes('password authentication failed'));
  db.password = 'another one';
  await db.insert();
  expect(
    await n1.sh(
      `grep -rlF -e 's3cret' -e 'another one' ${nodes.map(({ root }) => `${root}/var/log`).join(' ')} || true`,
    ),
  ).toBe('');

  await n1.ok('pg', 'unprovision', ...WAIT);
  expect(await n1.sh(`ls ${nodes.map(({ root }) => `${root}/var/pg`).join(' ')}`)).not.toContain('data');
  await n1.ok('pg', 'provision', ...WAIT);
  await db.whole(n1);
  expect(await db.sql("select to_regclass('beats') is null")).toBe('t');
});

test('an existing folder becomes the first primary, and those of other clusters and versions are left untouched', async () => {
  const lab = await labCluster(3);
  const [n1, n2, n3] = lab.nodes;
  const db = new Database(lab);
  const asPostgres = (node, script) =>
    node.sh(`PATH=$(ls -d /usr/lib/postgresql/*/bin | tail -1):$PATH; D=${db.dataOf(node)}; install -d -o postgres -m 700 $D
      export D PATH; setpriv --reuid postgres --regid postgres --init-groups sh -ec "${script.replaceAll('$', '\\$')}"`);
  const digestOf = (node) => node.sh(`cd ${db.dataOf(node)}; find . -type f | sort | xargs md5sum | md5sum`);
  await Promise.all([n2, n3].map((node) => asPostgres(node, 'initdb -N $D')));
  await asPostgres(
    n2,
    `pg_ctl -D $D -l $D/log -o '-k /tmp -p 5499 -c unix_socket_directories=' start
    psql -h 127.0.0.1 -p 5499 -c 'create table t as select generate_series(1, 40) n'`,
  );
  const foreign = await digestOf(n3);

  await n1.apply(passwordSecret(), postgresService({ nodes: 'n1 n2 n3' }));
  await db.reaches(
    n1,
    ({ reason, message }) => reason === 'NoPrimary' && message.includes('another PostgreSQL, process'),
  );
  await asPostgres(n2, 'pg_ctl -D $D stop');
  await n1.ok('pg', 'clear');
  const { message } = await db.reaches(n1, (status) =>
    status.message.includes('The nodes have different data'),
  );
  expect(message).toMatch(/n2 has the PostgreSQL \d+ cluster \d+, and n3 has the PostgreSQL \d+ cluster \d+/);

  await n1.ok('pg', 'switch', '--force', '--node', 'n2', ...WAIT);
  expect(await db.count()).toBe(40);
  await db.reaches(
    n1,
    (status) =>
      /n3: .* holds the PostgreSQL .*left untouched/.test(status.message) &&
      status.instances.n1.isSynchronous,
  );
  expect([await digestOf(n3), await db.count(n1)]).toEqual([foreign, 40]);
  await n3.sh(`echo 13 > ${db.dataOf(n3)}/PG_VERSION`);
  await n1.ok('pg', 'clear');
  await db.reaches(n1, (status) => status.message.includes('is of PostgreSQL 13, and the service has'));
  await n3.sh(`mv ${db.dataOf(n3)} ${db.dataOf(n3)}.other`);
  await n1.ok('pg', 'clear');
  await db.whole(n1, 'n2');

  // With no record left, it is the data that says where the primary is. A purge spares what Kedge did not create.
  await n1.ok('delete', 'svc', 'pg', '--wait');
  await n1.apply(postgresService({ nodes: 'n1 n2 n3' }));
  await db.whole(n1);
  expect(await db.count()).toBe(40);
  await n1.ok('pg', 'purge', ...WAIT);
  expect(lab.nodes.map((node) => node.exists('root/var/pg/data'))).toEqual([false, true, false]);
});

test('a change that cuts the replicas off can be taken back, and the port and the nodes can change', async () => {
  const { lab, nodes, db } = await postgresLab({ count: 2 });
  const [n1, n2] = nodes;
  const declare = (app, spec) => postgresService({ nodes: 'n1 n2', app, ...spec });
  await db.insert(3);
  expect(await applying(n1, declare({ listen: '127.0.0.1' }))).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('listen has no address'),
  });
  expect(await applying(n1, declare())).toMatchObject({ code: 0 });
  await db.whole(n1, 'n1');

  // This one shows only after the switchover, as the other network is not the cluster's.
  await applying(n1, declare({ 'listen@n1': '10.77.1.1', 'listen@n2': '10.77.1.2' }));
  await db.reaches(
    n1,
    ({ primary, message }) => primary === 'n2' && message.includes('cannot reach PostgreSQL'),
  );
  await n1.apply(declare());
  await db.whole(n1);

  expect(await applying(n1, declare({ port: 5433 }))).toMatchObject({ code: 0 });
  lab.env.PGPORT = '5433';
  await db.insert(3);
  await n1.ok('pg', 'giveback', ...WAIT);
  await db.whole(n1, 'n1');
  await n1.apply(declare({ port: 5433 }, { nodes: 'n2' }));
  await db.whole(n2, 'n2');
  expect(await db.count()).toBe(6);
});
