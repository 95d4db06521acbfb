import { existsSync, readdirSync } from 'node:fs';
import { expect } from 'vitest';
import { settlesOn, untilWhole } from '../support/cluster.js';
import { diskLab } from '../support/disks.js';
import { example } from '../support/examples.js';
import { addressOf, LAB_NEEDS } from '../support/lab.js';
import { testNeeding } from '../support/needs.js';
import { DISK_NEEDS, loseUnflushed } from '../support/node-disk.js';
import { BMC_NEEDS, BMC_PASSWORD, bootAgain, serveBmc } from '../support/power.js';
import { succeed } from '../support/sandbox.js';
import { until } from '../support/until.js';
import { Walkthrough } from '../support/walkthrough.js';

const VERSIONS = '/usr/lib/postgresql';
const test = testNeeding(
  ...LAB_NEEDS,
  ...DISK_NEEDS,
  ...BMC_NEEDS,
  'etcd',
  'fuser',
  'runuser',
  'psql',
  VERSIONS,
);

const installedVersion = () =>
  Math.max(...readdirSync(VERSIONS).filter((name) => existsSync(`${VERSIONS}/${name}/bin/initdb`)));

/** Keeps the mount point, and the shared memory that a killed server leaves, off the host. */
const isolate = (node) => node.sh('mount -t tmpfs srv /srv; mount -t tmpfs shm /dev/shm');

/** The hosts of the page, each with a management controller, and the disk that they share. */
async function hostsWithDisk() {
  const lab = await (await diskLab(0)).open(3);
  const [n1] = lab.nodes;
  for (const node of lab.nodes) {
    await isolate(node);
    await serveBmc(lab, node);
  }
  const image = lab.path('san.img');
  await succeed(['truncate', '-s', '512M', image]);
  const device = (await succeed(['losetup', '--find', '--show', image])).trim();
  n1.write('bmc-password.txt', `${BMC_PASSWORD}\n`);
  const manifest = example('postgres/postgres.yaml', { 'version: 15': `version: ${installedVersion()}` });
  n1.write('manifests/postgres/postgres.yaml', manifest);
  const page = new Walkthrough(lab, 'postgres-shared-disk.md', (script) =>
    script
      .replace('ip=10.0.9.$n', () => `ip=${addressOf(254)} ipport=962$n cipher=3`)
      .replace('/dev/disk/by-id/wwn-0x6001405f00d', device),
  );
  return { lab, page, image };
}

/** A command that chooses the next process id, in the namespace of the node that runs it. */
const nextPid = (pid) => `echo ${pid - 1} >/proc/sys/kernel/ns_last_pid`;
const serverLog = (node) => node.read('root/var/log/svc/pg@app#1.log');

test('the walkthrough for PostgreSQL gives a database that fails over and loses no commit', async () => {
  const { lab, page, image } = await hostsWithDisk();
  const query = async (sql, password) =>
    (await page.onClient(`${password ? `PGPASSWORD=${password} ` : ''}psql -Atc "${sql}"`)).trim();
  const [n1, n2, n3] = lab.nodes;
  await page.follow('Form the cluster');
  await untilWhole(lab.nodes);
  expect(await page.follow('Declare fencing')).toMatch(/n2 by stonith#n2; n3 by stonith#n3/);
  expect(await page.follow('Deploy')).toBe('CREATE TABLE\n');
  await settlesOn(n1, 'pg', 'n1');
  expect(await n1.sh(`stat -c %U /proc/${await n1.pid('pg')}`)).toBe('postgres\n');
  expect(await n1.sh('runuser -u postgres -- psql -h /srv/pg -Atc "show fsync"')).toBe('on\n');
  await expect(query('select 1', 'wrong')).rejects.toThrow(/password authentication failed/);
  const identity = () => query('select system_identifier from pg_control_system()');
  const firstIdentity = await identity();

  const writer = page.follow('Test it');
  // Awaited below. If a step fails before that, the loop is killed with the lab.
  writer.catch(() => {});
  await page.commitsGoOn();

  // A client that stays connected must not hold up the stop.
  const idler = query('select pg_sleep(1000)').catch(({ message }) => message);
  await until(
    async () => (await query("select count(*) from pg_stat_activity where wait_event = 'PgSleep'")) === '1',
  );
  await n2.sh(nextPid(20_000));
  await page.follow('A planned switch');
  await settlesOn(n1, 'pg', 'n2');
  await page.commitsGoOn();
  expect(await idler).toMatch(/terminating connection due to administrator command/);
  expect(serverLog(n2)).toMatch(/database system was shut down at/);

  // The id that the server leaves in its lock files belongs to a process of postgres on the node that takes over.
  const lockedPid = (await n2.sh('head -n 1 /srv/pg/data/postmaster.pid')).trim();
  await until(() =>
    n1.sh(`${nextPid(lockedPid)}; setpriv --reuid=postgres sleep 1000 >/dev/null 2>&1 &
      test $! = ${lockedPid} && echo taken`),
  );
  await loseUnflushed(`/proc/${n2.init}/root/srv/pg`, image, () => n2.powerOff());
  await settlesOn(n3, 'pg', 'n1');
  await page.commitsGoOn();
  expect(serverLog(n1)).toMatch(/automatic recovery in progress/);
  expect(await page.follow('A power loss')).toMatch(/fenced it through stonith#n2/);
  await bootAgain(n2);
  await isolate(n2);
  await untilWhole(lab.nodes);

  const killed = await n1.pid('pg');
  await n1.sh(`kill -KILL ${killed}`);
  await until(async () => ![killed, undefined].includes(await n1.pid('pg')));
  await settlesOn(n1, 'pg', 'n1');
  await page.commitsGoOn();

  lab.write('enough', '');
  await writer;
  const allThere = `all ${lab.lines('acknowledged').length} rows are there\n`;
  expect(await page.follow('Count the rows')).toBe(allThere);

  const [oldPassword, server] = [n1.read('pg-password.txt').trim(), await n1.pid('pg')];
  await page.follow('Change the password');
  expect([await identity(), await n1.pid('pg')]).toEqual([firstIdentity, server]);
  await expect(query('select 1', oldPassword)).rejects.toThrow(/password authentication failed/);
  const leaks = `grep -rlF -e ${oldPassword} -f pg-password.txt /srv/pg ${lab.folder}/n?/root/var/log || true`;
  expect(await n1.sh(leaks)).toBe('');

  // Provisioned anew, it keeps the database that it finds.
  await n1.ok('pg', 'purge', '--wait');
  await n1.ok('apply', '--wait', '-f', 'pg.yaml');
  expect([await identity(), await page.follow('Count the rows')]).toEqual([firstIdentity, allThere]);

  // A server that cannot be restarted moves on, and no node makes an empty database in place of one that has gone.
  await n1.sh(`mv /srv/pg/data /srv/pg/elsewhere; kill -KILL ${await n1.pid('pg')}`);
  await until(() => serverLog(n2).includes('could not access directory "/srv/pg/data"'));
  expect(
    lab.nodes
      .map(serverLog)
      .join('')
      .match(/creating directory data.new/g),
  ).toHaveLength(1);
});
