import { expect } from 'vitest';
import { EndpointRole } from '../../src/gen/kedge/v1/endpoint_service.js';
import { form } from '../support/cluster.js';
import { digger, dnsBackend } from '../support/dns.js';
import { daemon, lab as openLab, service, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import {
  Database,
  PASSWORD,
  PG_ADDRESS,
  POSTGRES_NEEDS,
  passwordSecret,
  postgresService,
} from '../support/postgres.js';
import { launch } from '../support/sandbox.js';

const test = testNeeding(...POSTGRES_NEEDS, 'haproxy', 'dig', 'curl');
const PATIENCE = { timeout: 60_000, interval: 200 };
const poll = (look) => expect.poll(look, PATIENCE);

async function databaseLab(spec) {
  const lab = await openLab(3);
  await Promise.all(
    lab.nodes.map((node) => node.ok('daemon', 'start', '--metrics-listen', '127.0.0.1:9220')),
  );
  const [n1] = await form(lab.nodes);
  const db = new Database(lab);
  await n1.apply(passwordSecret(), spec);
  await db.whole(n1, 'n1');
  return { lab, db, nodes: lab.nodes };
}

const metricsOn = (node) => node.sh('curl -s --noproxy "*" http://127.0.0.1:9220/metrics');

test('every view tells the roles, and names, files and a balancer follow a switchover', async () => {
  const spec = postgresService({ nodes: 'n1 n2 n3', endpoint_port: 5432, resources: { 'ip#1': undefined } });
  const { lab, db, nodes } = await databaseLab(JSON.parse(JSON.stringify(spec)));
  const [n1, n2, n3] = nodes;
  const balancer = (more) =>
    service(
      'lb',
      {
        'fs#1': {
          type: 'directory',
          path: n3.path('lists'),
          install: '/primary from endpoints/pg /replicas from endpoints/pg/replica',
        },
        'app#1': { type: 'haproxy', mode: 'tcp', listen: '*:6432', service: 'pg', ...more },
        'app#2': { type: 'haproxy', mode: 'tcp', listen: '*:6433', service: 'pg/replica' },
      },
      { nodes: 'n3' },
    );
  await n1.apply(dnsBackend('local', { type: 'builtin', listen: `${n3.address}:5300` }));
  await n1.applyReady(balancer());

  expect(await n1.ok('mon')).toMatch(/pg +up +replicated +\| +O\^ primary +O sync +O sync/);
  expect(await n1.ok('get', 'svc', 'pg')).toMatch(
    /PRIMARY +REPLICAS +MESSAGE\n.* n1 +n2\(sync\),n3\(sync\) +n1 is/,
  );
  expect(await n1.ok('get', 'instance')).toMatch(
    /pg.svc@n1 .* primary +- +- .*\npg.svc@n2 .* replica +sync +0 /,
  );
  expect(await n1.ok('describe', 'svc', 'pg')).toMatch(
    /Primary: +n1\n.*Instance on n2 \(up, idle, sync replica, lag 0\)/s,
  );
  expect(await n1.ok('pg', 'status')).toMatch(/on n1, primary, idle.*on n2, sync replica, lag 0, idle/s);
  expect(await n1.json('pg', 'status')).toMatchObject({
    primary: 'n1',
    placement_state: 'optimal',
    instances: { n2: { status: { role: 'replica', lag_bytes: 0, is_synchronous: true } } },
  });
  expect((await metricsOn(n2)).split('\n')).toEqual(
    expect.arrayContaining([
      'kedge_instance_role{path="pg",node="n1",role="primary"} 1',
      'kedge_replica_lag_bytes{path="pg",node="n3"} 0',
      'kedge_replica_synchronous{path="pg",node="n3"} 1',
      'kedge_primary_missing{path="pg"} 0',
      'kedge_sync_replica_missing{path="pg"} 0',
    ]),
  );
  expect(await Promise.all([n1, n2].map(({ client }) => client.heartbeat.resourceState()))).toEqual([
    'local',
    'none',
  ]);

  expect(await n1.ok('get', 'endpoints', 'pg', '--role', 'replica')).toMatch(
    /STATE +ROLE\npg +n2 .* ready +replica\npg +n3 .*\n$/,
  );
  expect(
    (await n1.client.endpoints.list({ ref: { name: 'pg' }, role: EndpointRole.PRIMARY })).endpoints,
  ).toMatchObject([{ node: 'n1', role: EndpointRole.PRIMARY }]);
  expect(await n1.run('get', 'endpoints', 'lb', '--role', 'primary')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('lb has no primary, as its topology is not replicated'),
  });

  const dig = digger(n3.address, 5300, lab);
  const psql = (port, text) =>
    launch([...lab.enter, 'psql', '-XAtq', `host=${n3.address} port=${port} user=postgres`, '-c', text], {
      env: { ...lab.env, PGPASSWORD: PASSWORD },
    }).ended;
  const leadTo = async (primary, ...replicas) => {
    const addresses = replicas.map(({ address }) => address);
    const answerTo = async (name) => (await dig(`${name}.root.svc.default`)).data.sort();
    await poll(() => Promise.all(['pg', 'primary.pg', 'replica.pg'].map(answerTo))).toEqual([
      [primary.address],
      [primary.address],
      addresses,
    ]);
    await poll(() => [n3.lines('lists/primary'), n3.lines('lists/replicas')]).toEqual([
      [`${primary.address}:5432`],
      addresses.map((address) => `${address}:5432`),
    ]);
    await poll(async () => (await psql(6432, 'select inet_server_addr()')).stdout.trim()).toBe(
      primary.address,
    );
    await poll(async () => (await psql(6433, 'select pg_is_in_recovery()')).stdout.trim()).toBe('t');
  };
  await leadTo(n1, n2, n3);
  await n1.ok('pg', 'switch', '--node', 'n2', '--wait', '--time', '60s');
  await db.whole(n1, 'n2');
  await leadTo(n2, n1, n3);
  expect(await n1.ok('mon')).toMatch(/pg +up\^ /);

  // A primary that loses its power closes nothing. One client is with an old worker, and one with the current one.
  const sleepers = [];
  const sleep = async () => {
    sleepers.push(psql(6432, 'select pg_sleep(3600)'));
    await poll(() =>
      db.sql("select count(*) from pg_stat_activity where wait_event = 'PgSleep'", { on: n2 }),
    ).toBe(String(sleepers.length));
  };
  await sleep();
  await n1.apply(balancer({ max_connections: 100 }));
  await poll(() => n3.ok('lb', 'logs')).toContain('reloaded HAProxy');
  // A primary whose daemon restarts is not deposed, and keeps its clients.
  await n2.ok('daemon', 'restart');
  await db.whole(n1, 'n2');
  await sleep();
  await n2.powerOff();
  for (const { stderr } of await Promise.all(sleepers))
    expect(stderr).toMatch(/connection to server was lost/);
  const successor = await db.failsOver(n1, n2);
  await leadTo(successor, successor === n1 ? n3 : n1);
  expect(await metricsOn(n3)).toMatch(/^kedge_failovers_total 1\n(.*\n)*kedge_switchovers_total 1$/m);
});

test('a diff foretells the switchover, drains keep a primary, and forcing tells its risk first', async () => {
  const withSettings = (settings, more) => postgresService({ nodes: 'n1 n2 n3', app: { settings }, ...more });
  const { db, nodes } = await databaseLab(withSettings('work_mem=8MB'));
  const [n1, n2, n3] = nodes;
  const diff = async (manifest) => (await n1.run('diff', '-f', n1.write('pg.json', manifest))).stderr;
  expect(await n1.ok('pg', 'status')).toContain(`${PG_ADDRESS} eth0 (role primary)`);

  expect(await diff(withSettings('work_mem=16MB'))).toMatch(
    /on n2, n3, n1: app#1 takes the change to settings without a restart\n +nothing restarts/,
  );
  const restarting = withSettings('work_mem=8MB shared_buffers=32MB');
  expect(await diff(restarting)).toContain(
    [
      'on n2, n3: app#1 restarts for the change to settings',
      'on n1: the primary switches over to a replica',
      'on n1: ip#1 stops',
      'on n1: app#1 restarts for the change to settings',
      'the node that becomes the primary starts ip#1',
      'the change reaches its instances in turn, the replicas first',
    ].join('\n  '),
  );
  await n1.apply(restarting);
  await poll(() => n1.ok('rollout', 'status', 'pg')).toMatch(
    /Outdated: .*n1 \(the primary, which goes last\)\n/,
  );
  expect(await n1.ok('rollout', 'status', 'pg', '--wait', '--timeout', '90s')).toMatch(/Primary: +n[23]\n/);
  await db.whole(n1);
  await n1.ok('pg', 'giveback', '--wait', '--time', '60s');
  await db.whole(n1, 'n1');

  const drain = (node, ...more) => node.run('node', 'drain', '--wait', '--time', '60s', ...more);
  const quiet = { code: 0, stderr: expect.not.stringContaining('warning') };
  expect(await drain(n1)).toMatchObject(quiet);
  await db.insert();
  const { primary } = (await n1.get('pg')).status;
  const [first, last] = primary === 'n2' ? [n2, n3] : [n3, n2];
  await n1.apply(withSettings('work_mem=8MB shared_buffers=32MB', { min_replicas: 1 }));
  await db.reaches(n1, ({ instances }) => instances[last.name].isSynchronous);
  expect(await drain(last)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('svc/pg would refuse writes'),
  });
  await n1.apply(restarting);
  await db.reaches(n1, ({ rollout }) => rollout.state === 'complete');
  expect(await drain(last)).toMatchObject({
    code: 0,
    stderr: expect.stringContaining(`without ${last.name}, pg has no synchronous replica`),
  });
  await db.insert();
  await poll(() => metricsOn(n1)).toContain('kedge_sync_replica_missing{path="pg"} 1');
  expect(await drain(first)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('no other node can take svc/pg'),
  });

  await first.powerOff();
  await last.run('node', 'unfreeze');
  await until(async () => (await n1.get('pg')).status.riskOfForcing);
  expect(await metricsOn(n1)).toContain('kedge_primary_missing{path="pg"} 1');
  expect((await n1.run('doctor')).stdout).toContain('svc/pg is stalled: There is no primary.');
  const { code, stderr } = await n1.run(
    'pg',
    'switch',
    '--force',
    '--node',
    last.name,
    '--wait',
    '--time',
    '60s',
  );
  expect(stderr).toMatch(
    new RegExp(`^warning: pg has no primary, .*commits that only .*${first.name}.* will be missing`),
  );
  expect(code).toBe(0);
  expect(await db.count()).toBe(1);
});

test('a diff of a new service tells what the primary starts, and doctor names missing programs', async () => {
  const box = await daemon();
  const app = { type: 'postgres', data: box.path('data'), bin_dir: box.path('nowhere') };
  const spec = service(
    'pg',
    { 'fs#1': { type: 'flag', role: 'primary' }, 'app#1': app },
    { topology: 'replicated' },
  );
  expect((await box.run('diff', '-f', box.write('pg.json', spec))).stderr).toContain(
    'on n1: app#1 starts\n  the node that becomes the primary starts fs#1',
  );
  await box.apply(spec);
  await poll(async () => (await box.run('doctor')).stdout).toMatch(
    /svc\/pg is stalled: .*has no PostgreSQL 14 or later/,
  );
});
