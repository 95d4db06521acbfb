import { chmodSync, existsSync, mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { currentCondition } from '../../crds/conditions.js';
import { daemon, freePort, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { launch, PROJECT, succeed } from '../support/sandbox.js';

const EXAMPLES = join(PROJECT, 'examples');
const PYTHON = '/usr/bin/python3';
const POSTGRES = '/usr/lib/postgresql';

const withChanges = (file, changes) =>
  Object.entries(changes).reduce(
    (text, [from, to]) => {
      expect(text).toContain(from);
      return text.replaceAll(from, to);
    },
    readFileSync(join(EXAMPLES, file), 'utf8'),
  );

const reaches = (box, ref, phase) =>
  until(async () => currentCondition(await box.client.get(ref))?.phase === phase);
const untilGone = (box, ref) => until(async () => !(await box.client.find(ref)));

/** A server that asks for passwords. Gives the way to run psql as anyone. */
async function postgresIn(box) {
  const bin = readdirSync(POSTGRES)
    .map((version) => join(POSTGRES, version, 'bin'))
    .findLast((folder) => existsSync(`${folder}/initdb`));
  const [port, asPostgres] = [
    await freePort(),
    ['setpriv', '--reuid', 'postgres', '--regid', 'postgres', '--init-groups'],
  ];
  chmodSync(box.folder, 0o755);
  await succeed(['install', '-d', '-o', 'postgres', box.path('pg')]);
  const options = { env: box.env, cwd: box.folder };
  await succeed(
    [
      ...asPostgres,
      `${bin}/initdb`,
      '-N',
      '-A',
      'scram-sha-256',
      `--pwfile=${box.write('password', 'CHANGE-ME')}`,
      'pg',
    ],
    options,
  );
  launch(
    [...asPostgres, `${bin}/postgres`, '-D', 'pg', '-p', String(port), '-k', '', '-h', '127.0.0.1'],
    options,
  );
  const psql = (sql, { user = 'postgres', password = 'CHANGE-ME' } = {}) =>
    launch(['psql', '-XAtq', '-h', '127.0.0.1', '-p', String(port), '-U', user, '-c', sql], {
      env: { ...box.env, PGPASSWORD: password },
    }).ended;
  await until(async () => (await psql('select')).code === 0);
  return { port, psql, ask: async (sql, login) => (await psql(sql, login)).stdout.trim() };
}

testNeeding(
  'root',
  'psql',
  POSTGRES,
)('the Database controller outlives a kill in mid-work and a restart of the daemon', async () => {
  const box = await daemon();
  const { port, psql, ask } = await postgresIn(box);
  const database = (name, spec = {}) => ({
    apiVersion: 'example.org/v1',
    kind: 'Database',
    metadata: { name },
    spec,
  });
  const shop = { kind: 'Database', name: 'shop' };
  const login = async () => ({
    user: 'root_shop',
    password: await box.ok('sec/shop', 'decode', '--key', 'password'),
  });
  const changes = {
    '/opt/database-controller': join(EXAMPLES, 'database-controller'),
    'PGHOST=192.0.2.20 PGPORT=5432': `PGHOST=127.0.0.1 PGPORT=${port}`,
    'flex_target: 2': 'flex_target: 1',
  };
  await box.ok(
    'apply',
    '--wait',
    '-f',
    box.write('service.yaml', withChanges('database-controller/service.yaml', changes)),
  );
  await until(() => box.client.find({ kind: 'crd', name: 'databases.example.org' }));

  // The lock holds the controller up after it has made the Secret and the role.
  const lock = psql('begin; lock pg_database in share mode; select pg_sleep(600)');
  await until(
    async () => (await ask("select count(*) from pg_stat_activity where wait_event = 'PgSleep'")) === '1',
  );
  await box.apply(database('shop'));
  await until(
    async () =>
      (await ask("select count(*) from pg_stat_activity where query like 'create database%'")) === '1',
  );
  const before = await login();
  process.kill(await box.pid('database-controller'), 'SIGKILL');
  await ask("select pg_terminate_backend(pid) from pg_stat_activity where query like 'create database%'");
  await ask("select pg_terminate_backend(pid) from pg_stat_activity where wait_event = 'PgSleep'");
  await lock;
  await reaches(box, shop, 'ready');
  expect(await ask('create table orders as select 7 as id; table orders', before)).toBe('7');

  const pid = await box.pid('database-controller');
  await box.killDaemon();
  await box.start();
  await ask('create role root_taken');
  await box.apply(database('shop', { connections: 3 }), database('taken'));
  await Promise.all([reaches(box, shop, 'ready'), reaches(box, { ...shop, name: 'taken' }, 'stalled')]);
  expect([
    await box.pid('database-controller'),
    await ask("select rolconnlimit from pg_roles where rolname = 'root_shop'"),
  ]).toEqual([pid, '3']);

  await box.ok('delete', 'db', 'shop', 'taken', '--wait');
  await untilGone(box, { kind: 'sec', name: 'shop' });
  expect((await psql('select', before)).stderr).toContain('not permitted to log in');
  await box.ok('apply', '--wait', '-f', box.write('shop.json', database('shop', { drop: true })));
  expect(await ask('table orders', await login())).toBe('7');
  await box.ok('delete', 'db', 'shop', '--wait');
  expect(await ask("select string_agg(rolname, ' ') from pg_roles where rolname like 'root%'")).toBe(
    'root_taken',
  );
});

testNeeding(PYTHON, '/usr/lib/python3/dist-packages/grpc_tools')(
  'the Python controller leaves no file behind, whenever it or the daemon dies',
  async () => {
    const box = await daemon();
    const [generate] = /^\S*python3 -m grpc_tools.*$/m.exec(
      readFileSync(join(PROJECT, 'docs/api.md'), 'utf8'),
    );
    for (const folder of ['gen', 'notes']) mkdirSync(box.path(folder));
    await succeed(['cp', '-r', join(PROJECT, 'proto'), box.folder]);
    await succeed(['sh', '-c', generate], { cwd: box.folder });
    const changes = {
      '/opt/notes/generated': box.path('gen'),
      '/opt/notes': join(EXAMPLES, 'python'),
      '/var/lib/kedge': join(box.root, 'var'),
      '/srv/notes': box.path('notes'),
    };
    await box.ok('apply', '--wait', '-f', box.write('notes.yaml', withChanges('python/notes.yaml', changes)));
    expect(box.read('notes/root_hello.txt')).toBe('Hello.');

    // A pipe in the place of its draft holds the controller up once it has added its finalizer.
    const stuck = { kind: 'Note', name: 'stuck' };
    await succeed(['mkfifo', box.path('notes/root_stuck.new')]);
    await box.apply({
      apiVersion: 'example.org/v1',
      kind: 'Note',
      metadata: { name: 'stuck' },
      spec: { text: 'x' },
    });
    await until(async () => (await box.client.get(stuck)).metadata.finalizers);
    await box.ok('delete', 'note', 'stuck');
    expect((await box.client.get(stuck)).metadata.deletionTimestamp).toBeDefined();
    process.kill(await box.pid('note-controller'), 'SIGKILL');
    await untilGone(box, stuck);

    await box.killDaemon();
    await box.start();
    await box.ok('delete', 'note', 'hello', '--wait');
    expect(readdirSync(box.path('notes'))).toEqual([]);
  },
);
