import { chownSync, existsSync, mkdirSync, readdirSync, readFileSync, rmdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { groupsFrom } from '../../src/host/cgroup/files.js';
import { sandbox, service, simple, until } from '../support/fixtures.js';
import { guest, guestTest } from '../support/guest.js';
import { testNeeding } from '../support/needs.js';
import { KEDGE } from '../support/sandbox.js';

const rootTest = testNeeding('root', 'setpriv');
const IS_V2 = existsSync('/sys/fs/cgroup/cgroup.controllers');
const MEMORY_MAX = IS_V2 ? 'memory.max' : 'memory.limit_in_bytes';
const CPU_MAX = IS_V2 ? 'cpu.max' : 'cpu.cfs_quota_us';
const MIB = 2 ** 20;
/** Waits for a file, so that a limit can be added first, and then keeps 300 MiB in memory. */
const hog = (file) =>
  `until test -e ${file}; do sleep 0.1; done; rm ${file}; exec dd if=/dev/zero of=/dev/null bs=300M`;

const read = (...path) => readFileSync(join(...path), 'utf8').trim();
const allowedCpus = (pid) => /Cpus_allowed_list:\s*(\S+)/.exec(read(`/proc/${pid}/status`))[1];
const warnings = async (box, rid = 'app#1') =>
  ((await box.instance('web')).resources[rid].log ?? []).map(({ message }) => message).join('\n');

function folderOf(pid, controller) {
  const line = IS_V2 ? /^0::(.*)/m : new RegExp(`^\\d+:(?:\\w+,)*${controller}(?:,\\w+)*:(.*)`, 'm');
  return join('/sys/fs/cgroup', IS_V2 ? '' : controller, line.exec(read(`/proc/${pid}/cgroup`))[1]);
}

/** A daemon whose cgroups go with the test, even if it fails. */
async function limitedDaemon() {
  let roots = [];
  onTestFinished(async () => {
    for (const root of roots) {
      for (const group of groupsFrom(root, '', 3).reverse()) await until(() => !rmdirSync(join(root, group)));
    }
  });
  const box = sandbox();
  box.cgroupRoots = () => {
    const { KEDGE_ROOT } = box.env;
    const records = groupsFrom(KEDGE_ROOT, 'var/run', 1).map((folder) =>
      join(KEDGE_ROOT, folder, 'cgroups.json'),
    );
    return records.filter(existsSync).flatMap((file) => JSON.parse(read(file)).map(({ root }) => root));
  };
  onTestFinished(() => {
    roots = box.cgroupRoots();
  });
  return box.start();
}

rootTest('a process begins inside its nested groups, with its pid, user and environment', async () => {
  const box = await limitedDaemon();
  const environment = `my.var=1 -odd='a  "b" $HOME \\n' PWD=/nowhere`;
  const app = simple('sleep 1000', { environment, user: 'nobody' });
  await box.applyReady(service('web', { 'app#1': app }));
  const environmentOf = async () => read(`/proc/${await box.pid('web')}/environ`).split('\0');
  const plain = await environmentOf();
  expect(box.cgroupRoots()).toEqual([]);
  await box.applyReady(service('web', { 'app#1': app }, { state: 'stopped' }));

  const resources = {
    'app#1': { ...app, subset: 'a', pg_mem_limit: '32m' },
    'app#2': { start: 'cat /proc/self/cgroup' },
    'subset#app:a': { pg_mem_limit: '64m' },
  };
  await box.applyReady(service('web', resources, { pg_mem_limit: '128m' }));
  expect(await environmentOf()).toEqual(plain);
  expect(box.processes('sleep 1000')).toEqual([await box.pid('web')]);
  expect(await box.ok('web', 'logs', '--rid', 'app#2')).toContain('root+svc+web/subset#app/app#2');
  const leaf = folderOf(await box.pid('web'), 'memory');
  expect(['.', '..', '../..'].map((up) => read(leaf, up, MEMORY_MAX) / MIB)).toEqual([32, 64, 128]);
  if (!IS_V2)
    expect(join(leaf, '../../../..')).toBe(join(folderOf('self', 'memory'), '.').replace(/\/$/, ''));

  await box.ok('delete', 'svc', 'web', '--wait');
  expect(box.cgroupRoots().filter(existsSync)).toEqual([]);
});

rootTest('limits are added, changed and removed with no restart, also by a later daemon', async () => {
  const box = await limitedDaemon();
  const change = (spec, own) =>
    box.applyReady(service('web', { 'app#1': simple('sleep 1001 & exec sleep 1000;', own) }, spec));
  await change();
  const pid = await box.pid('web');
  const everyCpu = allowedCpus(pid);
  const [firstCpu, lastCpu] = [/^\d+/, /\d+$/].map((pattern) => pattern.exec(everyCpu)[0]);
  const quota = () => read(folderOf(pid, 'cpu'), CPU_MAX).split(' ')[0];

  await change({ pg_cpus: firstCpu, pg_cpu_quota: '80%' }, { pg_cpu_quota: '50%', pg_mem_limit: '32m' });
  expect([pid, ...box.processes('sleep 1001')].map(allowedCpus)).toEqual([firstCpu, firstCpu]);
  expect(quota()).toBe('50000');
  const leaf = folderOf(pid, 'memory');

  await box.killDaemon();
  await box.start();
  await change({ pg_cpus: lastCpu, pg_cpu_quota: '20%' }, { pg_cpu_quota: '10%', pg_mem_limit: '64m' });
  expect([allowedCpus(pid), quota(), read(leaf, MEMORY_MAX) / MIB]).toEqual([lastCpu, '10000', 64]);
  expect(await warnings(box)).toBe('');

  await change({}, { subset: 'moved' });
  expect([allowedCpus(pid), quota()]).toEqual([everyCpu, IS_V2 ? 'max' : '-1']);
  expect(Number(read(folderOf(pid, 'memory'), MEMORY_MAX)) < 2 ** 60).toBe(false);
  expect(existsSync(dirname(leaf))).toBe(false);
  expect(await box.pid('web')).toBe(pid);
});

rootTest('a process that passes its memory limit is killed, and restarted', async () => {
  const box = await limitedDaemon();
  await box.applyReady(service('web', { 'app#1': simple(hog(box.path('go')), { pg_vmem_limit: '32m' }) }));
  box.write('go', '');
  await until(async () => (await box.instance('web')).resources['app#1'].restarts === 1);
  expect(await box.ok('events')).toContain('SIGKILL');
});

rootTest('a limit that the kernel cannot give is a warning', async () => {
  const box = await limitedDaemon();
  await box.applyReady(
    service('web', { 'fs#1': { type: 'flag' }, 'app#1': simple('sleep 1000') }, { pg_mems: '8000' }),
  );
  expect(await warnings(box)).toContain('pg_mems of the service is not applied');
  expect(await warnings(box, 'fs#1')).toBe('');
  expect(await box.ok('web', 'logs')).toContain('warning: pg_mems');
  await box.applyReady(service('web', { 'app#1': simple('sleep 1000') }));
  expect(await warnings(box)).toBe('');
});

rootTest('memory and swap limits can pass each other, and a weight is set or warned of', async () => {
  const box = await limitedDaemon();
  for (const mebibytes of [32, 128, 16]) {
    const own = { pg_mem_limit: `${mebibytes}m`, pg_vmem_limit: `${mebibytes + 8}m`, pg_blkio_weight: 50 };
    await box.applyReady(service('web', { 'app#1': simple('sleep 1000', own) }));
    const pid = await box.pid('web');
    expect(read(folderOf(pid, 'memory'), MEMORY_MAX) / MIB).toBe(mebibytes);
    expect(await warnings(box)).not.toContain('refused');
    const hasWeight = readdirSync(folderOf(pid, 'blkio')).some((file) => /^(blk)?io.*weight$/.test(file));
    expect((await warnings(box)).includes('pg_blkio_weight')).toBe(!hasWeight);
  }
});

rootTest('a daemon that may not write to the cgroups warns, and starts the resource', async () => {
  const asNobody = ['setpriv', '--reuid=65534', '--regid=65534', '--clear-groups'];
  // The checkout may lie in a home that is closed to others.
  const mayRead = ['--inh-caps=+dac_read_search', '--ambient-caps=+dac_read_search'];
  const box = sandbox({ program: [...asNobody, ...mayRead, process.execPath, KEDGE] });
  mkdirSync(box.root);
  chownSync(box.root, 65534, 65534);
  await box.start();
  await box.applyReady(service('web', { 'app#1': simple('sleep 1000', { pg_mem_limit: '32m' }) }));
  expect(await warnings(box)).toMatch(/^pg_mem_limit is not applied.*needs root/);
});

guestTest('on cgroup v2, limits nest, change, kill and go away', async () => {
  const machine = await guest();
  const web = (spec, own) => service('web', { 'app#1': simple(hog('/srv/go'), own) }, spec);
  const own = { pg_mem_limit: '32m', pg_vmem_limit: '48m', pg_cpu_shares: 512, pg_mem_swappiness: 10 };
  machine.write('limited.json', web({ pg_cpu_quota: '90%' }, own));
  machine.write('free.json', web());
  await machine.boot(`
    cd /sys/fs/cgroup
    start_daemon_in() { mkdir $1; echo $$ >$1/cgroup.procs; kedge daemon $2; }
    show() { (cd kedge-*/root+svc+web; cat cpu.max */app#1/{memory.max,memory.swap.max,cpu.weight}) | xargs; }
    start_daemon_in first start
    kedge apply -f /mnt/limited.json --wait
    show >/mnt/limited
    kedge get svc web -o json >/mnt/status
    touch /srv/go
    until kedge events | grep Restarted; do sleep 0.1; done
    dmesg >/mnt/kernel
    cat kedge-*/*/*/app#1/cgroup.procs | sort -n | head -1 >/mnt/pids
    start_daemon_in second restart
    kedge apply -f /mnt/free.json --wait
    show >/mnt/free
    cat kedge-*/*/*/app#1/cgroup.procs | sort -n | head -1 >>/mnt/pids
    kedge delete svc web --wait
    ls >/mnt/left`);
  expect(machine.read('limited')).toBe(`90000 100000 ${32 * MIB} ${16 * MIB} 50\n`);
  expect(machine.read('status')).toContain('pg_mem_swappiness is not applied');
  expect(machine.read('kernel')).toMatch(/Memory cgroup out of memory: Killed process \d+ \(dd\)/);
  expect(machine.read('free')).toBe('max 100000 max max 100\n');
  expect(machine.read('pids')).toMatch(/^(\d+\n)\1$/);
  expect(machine.read('left')).not.toContain('kedge-');
});
