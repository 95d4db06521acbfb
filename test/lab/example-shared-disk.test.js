import { existsSync, readdirSync } from 'node:fs';
import { expect } from 'vitest';
import { settlesOn, untilWhole } from '../support/cluster.js';
import { diskLab } from '../support/disks.js';
import { commandsUnder, example } from '../support/examples.js';
import { addressOf, LAB_NEEDS } from '../support/lab.js';
import { testNeeding } from '../support/needs.js';
import { DISK_NEEDS, loseUnflushed } from '../support/node-disk.js';
import { BMC_NEEDS, BMC_PASSWORD, bootAgain, serveBmc } from '../support/power.js';
import { KEDGE, succeed } from '../support/sandbox.js';
import { until } from '../support/until.js';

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

/** The hosts of docs/postgres-shared-disk.md, on which its commands run with the lab's addresses and disk. */
class Walkthrough {
  /** The client's terminal keeps its variables from one block to the next. */
  #exports = '';

  async open() {
    const lab = await diskLab(0);
    this.lab = await lab.open(3);
    const [n1] = lab.nodes;
    lab.write('bin/kedge', `#!/bin/sh\nexec ${process.execPath} ${KEDGE} "$@"\n`, { mode: 0o755 });
    for (const node of lab.nodes) {
      node.env.PATH = `${lab.path('bin')}:${node.env.PATH}`;
      await isolate(node);
      await serveBmc(lab, node);
    }
    this.image = lab.path('san.img');
    await succeed(['truncate', '-s', '512M', this.image]);
    this.device = (await succeed(['losetup', '--find', '--show', this.image])).trim();
    n1.write('bmc-password.txt', `${BMC_PASSWORD}\n`);
    const manifest = example('postgres/postgres.yaml', { 'version: 15': `version: ${installedVersion()}` });
    n1.write('manifests/postgres/postgres.yaml', manifest);
    return this;
  }

  #localised(script) {
    return script
      .replaceAll('10.0.0.', '10.77.0.')
      .replace('ip=10.0.9.$n', () => `ip=${addressOf(254)} ipport=962$n cipher=3`)
      .replace('/dev/disk/by-id/wwn-0x6001405f00d', this.device)
      .replace('TOKEN', this.token);
  }

  #onClient(script) {
    const { enter, env, folder, nodes } = this.lab;
    const password = nodes[0].read('pg-password.txt');
    // Not every time, as another command may be reading it.
    if (password !== this.lab.read('pg-password.txt')) this.lab.write('pg-password.txt', password);
    this.#exports += /^export .*\n/m.exec(script)?.[0] ?? '';
    return succeed([...enter, 'sh', '-ec', this.#exports + script], { env, cwd: folder });
  }

  /** Runs the commands under a heading, and gives what the last block printed. */
  async follow(heading) {
    let output;
    for (const block of commandsUnder('postgres-shared-disk.md', heading)) {
      const script = this.#localised(block.script);
      const nodes = this.lab.nodes.filter(({ name }) => [name, 'each node'].includes(block.place));
      const runs =
        block.place === 'the client' ? [this.#onClient(script)] : nodes.map((node) => node.sh(script));
      expect(runs, block.place).not.toEqual([]);
      output = (await Promise.all(runs)).join('');
      if (script.includes('cluster token')) this.token = output.trim().split('\n').at(-1);
    }
    return output;
  }

  async query(sql, password) {
    const variable = password ? `PGPASSWORD=${password} ` : '';
    return (await this.#onClient(`${variable}psql -Atc "${sql}"`)).trim();
  }

  /** Resolves once some more commits have been acknowledged. */
  async commitsGoOn() {
    const count = () => this.lab.lines('acknowledged').length;
    const before = count();
    await until(() => count() >= before + 5);
  }
}

/** A command that chooses the next process id, in the namespace of the node that runs it. */
const nextPid = (pid) => `echo ${pid - 1} >/proc/sys/kernel/ns_last_pid`;
const serverLog = (node) => node.read('root/var/log/svc/pg@app#1.log');

test('the walkthrough for PostgreSQL gives a database that fails over and loses no commit', async () => {
  const page = await new Walkthrough().open();
  const { lab } = page;
  const [n1, n2, n3] = lab.nodes;
  await page.follow('Form the cluster');
  await untilWhole(lab.nodes);
  expect(await page.follow('Declare fencing')).toMatch(/n2 by stonith#n2; n3 by stonith#n3/);
  expect(await page.follow('Deploy')).toBe('CREATE TABLE\n');
  await settlesOn(n1, 'pg', 'n1');
  expect(await n1.sh(`stat -c %U /proc/${await n1.pid('pg')}`)).toBe('postgres\n');
  expect(await n1.sh('runuser -u postgres -- psql -h /srv/pg -Atc "show fsync"')).toBe('on\n');
  await expect(page.query('select 1', 'wrong')).rejects.toThrow(/password authentication failed/);
  const identity = () => page.query('select system_identifier from pg_control_system()');
  const firstIdentity = await identity();

  const writer = page.follow('Test it');
  // Awaited below. If a step fails before that, the loop is killed with the lab.
  writer.catch(() => {});
  await page.commitsGoOn();

  // A client that stays connected must not hold up the stop.
  const idler = page.query('select pg_sleep(1000)').catch(({ message }) => message);
  await until(
    async () =>
      (await page.query("select count(*) from pg_stat_activity where wait_event = 'PgSleep'")) === '1',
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
  await loseUnflushed(`/proc/${n2.init}/root/srv/pg`, page.image, () => n2.powerOff());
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
  await expect(page.query('select 1', oldPassword)).rejects.toThrow(/password authentication failed/);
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
