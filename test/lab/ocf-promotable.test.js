import { existsSync, readdirSync } from 'node:fs';
import { expect } from 'vitest';
import { labCluster } from '../support/cluster.js';
import { service, until } from '../support/fixtures.js';
import { addressOf, between, LAB_NEEDS } from '../support/lab.js';
import { testNeeding } from '../support/needs.js';
import { switchTo, untilInRoles, untilStatus, untilTakenOver } from '../support/roles.js';

const AGENTS = '/usr/lib/ocf/resource.d/heartbeat';
const PAF = '/usr/local/lib/kedge-test/paf/usr/lib/ocf';
const VERSIONS = '/usr/lib/postgresql';
const ADDRESS = addressOf(100);
const LIMIT_MS = 300_000;

const promotable = (name, app, more) =>
  service(
    name,
    { 'app#1': { type: 'ocf', promotable: true, check_interval: '1s', ...app }, ...more },
    { topology: 'replicated', nodes: 'n1 n2 n3', orchestrate: 'ha' },
  );

/** It has no process, so only its own `stop` can fence it. */
const detachedApp = service(
  'plain',
  {
    'app#1': {
      start: 'touch /srv/plain',
      stop: 'rm -f /srv/plain',
      check: 'test -e /srv/plain',
      promote: "sh -c 'echo primary >/srv/plain'",
      demote: "sh -c 'echo idle >/srv/plain'",
      follow: "sh -c 'echo $KEDGE_PRIMARY_NODE $KEDGE_PRIMARY_ADDRESS >/srv/plain'",
      position: 'echo 1',
    },
  },
  { topology: 'replicated', nodes: 'n2 n1 n3', orchestrate: 'ha' },
);

/** Gives each node the others' names, and a /srv and shared memory of its own. */
async function namedLab() {
  const lab = await labCluster(3);
  const hosts = lab.nodes.map(({ name, address }) => `${address} ${name}\n`);
  lab.write('hosts', `127.0.0.1 localhost\n${hosts.join('')}`, { mode: 0o644 });
  lab.write('nsswitch.conf', 'passwd: files\ngroup: files\nshadow: files\nhosts: files\n', { mode: 0o644 });
  for (const node of lab.nodes)
    await node.sh(`mount -t tmpfs srv /srv; mount -t tmpfs shm /dev/shm
      for file in hosts nsswitch.conf; do mount --bind ${lab.path('$file')} /etc/$file; done`);
  return lab;
}

testNeeding(
  ...LAB_NEEDS,
  'etcd',
  'redis-server',
  `${AGENTS}/redis`,
)(
  'Stateful, redis and a forking app have one master through a switch, a stray promotion and a fence',
  async () => {
    const lab = await namedLab();
    const [n1, n2, n3] = lab.nodes;
    const stateOf = async (node) => (await node.sh('cat /srv/state 2>/dev/null || echo stopped')).trim();
    const states = () => Promise.all(lab.nodes.map(stateOf));
    const redis = async (node, command) =>
      (await lab.sh(`timeout 5 redis-cli -e -h ${node.address} ${command}`)).trim();
    const config = [
      'dir /srv/redis',
      'protected-mode no',
      'repl-diskless-sync-delay 0',
      'replicaof no-such-master 6379',
    ];
    lab.write('redis.conf', `${config.join('\n')}\n`, { mode: 0o644 });
    await n3.sh('echo master >/srv/state');
    await n1.apply(
      detachedApp,
      promotable('state', { agent: 'heartbeat:Stateful', params: 'state=/srv/state' }),
      promotable('cache', {
        agent: 'heartbeat:redis',
        params: `config=${lab.path('redis.conf')} rundir=/srv/redis`,
      }),
    );
    await untilInRoles(n1, 'state', 'n1');
    expect(await states()).toEqual(['master', 'slave', 'slave']);
    const first = await untilInRoles(n1, 'cache');
    await redis(
      lab.nodes.find(({ name }) => name === first),
      'set colour red',
    );
    for (const node of lab.nodes) await until(async () => (await redis(node, 'get colour')) === 'red');

    const switches = await Promise.all(['state', 'cache'].map((name) => switchTo(n1, name, 'n2')));
    expect(switches).toMatchObject([{ code: 0 }, { code: 0 }]);
    for (const name of ['state', 'cache']) await untilInRoles(n1, name, 'n2');
    expect(await states()).toEqual(['slave', 'master', 'slave']);
    await redis(n2, 'set colour green');
    for (const node of [n1, n3]) await until(async () => (await redis(node, 'get colour')) === 'green');

    await n3.sh('echo master >/srv/state');
    await until(async () => (await stateOf(n3)) === 'slave');
    await untilInRoles(n1, 'state', 'n2');

    // n1 would be next, but for its score.
    await n1.sh(
      `for file in ${n1.root}/var/ocf/boot-*/attributes/state_*/status/master-*; do printf %s -1 >$file; done`,
    );
    await untilStatus(n1, 'state', ({ instances }) => instances.n1.replication.promotion.score === -1);
    expect((await switchTo(n1, 'state', 'n1')).stderr).toMatch('promotion score of n1 is negative');
    await untilInRoles(n1, 'plain', 'n2');
    expect(await n3.sh('cat /srv/plain')).toBe(`n2 ${n2.address}\n`);
    await lab.cutOff(n2);
    await untilTakenOver(n1, 'plain', 'n2');
    await n2.sh('test ! -e /srv/plain');
    expect(await untilTakenOver(n1, 'state', 'n2')).toBe('n3');
    expect(await states()).toEqual(['slave', 'stopped', 'master']);
    const next = await untilTakenOver(n1, 'cache', 'n2');
    await expect(redis(n2, 'set colour blue')).rejects.toThrow(/refused|READONLY/);
    await lab.heal(n2);
    await untilInRoles(n1, 'state', 'n3');
    await untilInRoles(n1, 'cache', next);
    expect(await redis(n2, 'role')).toMatch(`slave\n${next}`);
    expect(await redis(n2, 'get colour')).toBe('green');
  },
  LIMIT_MS,
);

testNeeding(
  ...LAB_NEEDS,
  'etcd',
  'psql',
  'perl',
  VERSIONS,
  PAF,
)(
  'pgsqlms switches over, and after a crash the standby with the most WAL is promoted',
  async () => {
    const lab = await namedLab();
    const [n1, n2, n3] = lab.nodes;
    const bin = readdirSync(VERSIONS)
      .map((version) => `${VERSIONS}/${version}/bin`)
      .findLast((folder) => existsSync(`${folder}/initdb`));
    const asPostgres = `cd /; setpriv --reuid postgres --regid postgres --init-groups ${bin}`;
    const sql = async (host, text) =>
      (await lab.sh(`timeout 10 psql -XAtq -h ${host} -U postgres -c '${text}'`)).trim();
    const rowsOn = (host) => sql(host, 'select count(*) from t');
    await n1.sh(`install -d -o postgres /srv/pg; ${asPostgres}/initdb --no-sync -A trust /srv/pg
      echo 'host all,replication all ${addressOf(0)}/24 trust' >>/srv/pg/pg_hba.conf
      printf '%s\\n' "listen_addresses='*'" "unix_socket_directories='/srv'" wal_keep_size=64MB wal_retrieve_retry_interval=200ms >>/srv/pg/postgresql.conf
      ${asPostgres}/pg_ctl -D /srv/pg -l /srv/log -w start
      ${asPostgres}/pg_basebackup -h /srv -c fast -D /srv/copy --no-sync; tar -C /srv/copy -cf ${lab.path('copy.tar')} .
      ${asPostgres}/pg_ctl -D /srv/pg -w stop`);
    for (const node of [n2, n3]) await node.sh(`mkdir /srv/pg; tar -C /srv/pg -xf ${lab.path('copy.tar')}`);
    for (const node of lab.nodes)
      await node.sh(
        `echo "primary_conninfo='host=n1,n2,n3 target_session_attrs=primary application_name=${node.name} connect_timeout=2'" >>/srv/pg/postgresql.conf`,
      );
    await n1.apply(
      promotable(
        'paf',
        { agent: 'heartbeat:pgsqlms', ocf_root: PAF, params: `bindir=${bin} pgdata=/srv/pg pghost=/srv` },
        { 'ip#1': { name: ADDRESS, dev: 'eth0', role: 'primary' } },
      ),
    );
    // Until the primary's agent has seen a standby connect, it gives that one a negative score.
    const untilScored = async (primary) => {
      await untilInRoles(n1, 'paf', primary);
      await untilStatus(n1, 'paf', ({ instances }) => {
        const { promotable: verdicts = {} } = instances[primary].replication.bulletin ?? {};
        return Object.values(verdicts).filter(Boolean).length === 2;
      });
    };
    await untilScored('n1');
    await sql(ADDRESS, 'create table t as select generate_series(1, 10)');

    expect(await switchTo(n1, 'paf', 'n2')).toMatchObject({ code: 0 });
    await untilScored('n2');
    await sql(ADDRESS, 'insert into t values (11)');
    await until(async () => (await rowsOn(n1.address)) === '11');

    // n1 comes first in `nodes`, and has the higher score from its time as the primary.
    const heal = await lab.drop(between([n2], [n1]), { match: 'tcp sport 5432' });
    await sql(ADDRESS, 'insert into t values (12)');
    await until(async () => (await rowsOn(n3.address)) === '12');
    // Its children may end by themselves at any moment, so it is stopped until they are dead.
    await n2.sh(
      'main=$(head -1 /srv/pg/postmaster.pid); kill -STOP $main; pkill -KILL -P $main; kill -KILL $main',
    );
    expect(await untilTakenOver(n1, 'paf', 'n2')).toBe('n3');
    await heal();
    await sql(ADDRESS, 'insert into t values (13)');
    expect(await rowsOn(ADDRESS)).toBe('13');
    await untilStatus(n1, 'paf', ({ instances }) => /app#1 failed to start/.test(instances.n2.message));
  },
  LIMIT_MS,
);
