import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { example } from '../support/examples.js';
import { freePort, lab as openLab, sandbox, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { Database, POSTGRES_NEEDS, passwordSecret } from '../support/postgres.js';
import { KEDGE, launch, PROJECT, succeed } from '../support/sandbox.js';
import { Walkthrough } from '../support/walkthrough.js';

const page = readFileSync(join(PROJECT, 'docs/postgres.md'), 'utf8');

const mountDisk = (node) => node.sh('mkdir -p srv; mount --bind srv /srv');

testNeeding(...POSTGRES_NEEDS)(
  'the page leads from bare hosts through a failover to a restored backup',
  async () => {
    const manifest = example('postgres/replicated.yaml', { '192.0.2.': '10.0.0.' }).replace(/^#.*\n/gm, '');
    expect(page).toContain(manifest);
    const lab = await openLab(3);
    await Promise.all(lab.nodes.map(mountDisk));
    const walk = new Walkthrough(lab, 'postgres.md');
    const [n1, n2, n3] = lab.nodes;
    const db = new Database(lab);
    await walk.follow('Form the cluster');
    await walk.follow('Deploy');
    expect(page).toContain((await n1.get('pg')).status.message);

    const writer = walk.follow('Test it');
    await walk.commitsGoOn();
    await walk.follow('A planned switchover');
    await walk.commitsGoOn();
    await db.whole(n1, 'n2');
    await n2.powerOff();
    const { name } = await db.failsOver(n3, n2);
    await walk.commitsGoOn();
    await until(async () =>
      (await walk.follow('A power loss')).split('Evicted').at(-1).includes(`${name} is the primary`),
    );
    await n2.powerOn();
    await mountDisk(n2);
    await n2.start();
    await db.whole(n1, name);
    lab.write('enough', '');
    await writer;
    const allThere = `all ${lab.lines('acknowledged').length} rows are there\n`;
    expect(await walk.follow('Count the rows')).toBe(allThere);

    const pids = async () =>
      Object.values((await n1.get('pg')).status.instances).map(
        ({ resources }) => resources['app#1'].info.pid,
      );
    const before = await pids();
    await walk.follow('Back up');
    expect(await pids()).toEqual(before);
    expect((await n1.run('pg', 'run', '--rid', 'task#backup', '--node', name)).stderr).toContain(
      'runs only on a replica',
    );
    const backupsOn = (node) =>
      existsSync(node.path('srv/pg/backups')) ? readdirSync(node.path('srv/pg/backups')) : [];
    const replica = name === 'n1' ? n3 : n1;
    await n1.ok('pg', 'set', '--kw', 'task#backup.schedule=@5s');
    await until(() => backupsOn(replica).some((entry) => entry !== '.partial'));
    await n1.ok('apply', '--wait', '-f', 'pg.yaml');
    expect(backupsOn(lab.nodes.find((node) => node.name === name))).toEqual([]);
    await until(
      async () => (await n1.get('pg')).status.instances.n2.resources['task#backup'].runs.running === 0,
    );

    await walk.onClient("psql -c 'delete from beats'");
    await walk.follow('Restore');
    expect(await db.whole(n1)).toBe('n2');
    expect(await walk.follow('Count the rows')).toBe(allThere);
  },
);

testNeeding(
  'psql',
  '/usr/lib/postgresql',
  'setpriv',
)('one node runs it without root, and recovers from a crash in any transaction', async () => {
  const asUser =
    process.getuid() === 0 ? ['setpriv', '--reuid=nobody', '--regid=nogroup', '--clear-groups'] : [];
  const box = sandbox({ program: [...asUser, process.execPath, KEDGE] });
  await succeed(['chmod', '777', box.folder]);
  const port = await freePort();
  const [, manifest] = /without root:\n\n```yaml\n([^`]*)```/.exec(page);
  await box.start();
  await box.apply(passwordSecret('dev'));
  await box.ok(
    'apply',
    '--wait',
    '--timeout',
    '120s',
    '-f',
    box.write('pg.yaml', manifest.replace('listen:', `port: ${port}, listen:`)),
  );
  const psql = ['psql', '-XAtq', `host=127.0.0.1 port=${port} user=postgres password=dev`];
  const sql = async (text) => (await succeed([...psql, '-c', text])).trim();
  await box.ok('sec/pg', 'delete');
  expect((await box.reaches('pg', 'ChangeRejected')).status.message).toContain('sec/pg does not exist');
  await sql('create table t as select 1 n');
  await box.apply(passwordSecret('dev'));
  await box.reaches('pg', 'ready');

  // After a checkpoint within a transaction of many parts, a replica cannot open for queries by itself.
  const parts =
    'do $$ begin for i in 1..100 loop begin insert into t values (2); exception when others then end; end loop; end $$';
  const open = launch(
    [
      ...psql,
      '-c',
      'begin',
      '-c',
      parts,
      '-c',
      'checkpoint',
      '-c',
      '\\echo ready',
      '-c',
      'select pg_sleep(1000)',
    ],
    { env: box.env },
  );
  await until(
    async () => (await sql("select count(*) from pg_stat_activity where wait_event = 'PgSleep'")) === '1',
  );
  const pid = await box.pid('pg');
  process.kill(pid, 'SIGKILL');
  await open.ended;
  await until(async () => ![pid, undefined].includes(await box.pid('pg')));
  await box.reaches('pg', 'ready');
  await sql('insert into t values (3)');
  expect(await sql('select sum(n) from t')).toBe('4');
});
