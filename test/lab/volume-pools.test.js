import { expect } from 'vitest';
import { form, settlesOn, untilWhole } from '../support/cluster.js';
import { diskLab, diskTest, loopsIn } from '../support/disks.js';
import { openEtcdStore, startDelay, startEtcd } from '../support/etcd.js';
import { freePort, sandbox, service, simple, until } from '../support/fixtures.js';
import { LAB_NEEDS } from '../support/lab.js';
import { testNeeding } from '../support/needs.js';
import { pool, untilVolume } from '../support/volumes.js';

const clusterTest = testNeeding(...LAB_NEEDS, '/dev/loop-control', 'mkfs.ext4', 'fuser', 'etcd');
const db = (node, keywords, spec) =>
  service('db', { 'volume#1': { mnt: node.path('mnt'), ...keywords }, 'app#1': simple('sleep 1000') }, spec);
const isMounted = async (node, path) => (await node.sh('cat /proc/self/mountinfo')).includes(` ${path} `);
const capacity = async (node) => Number(await node.sh("echo $(($(stat -f -c '%b * %S' mnt) >> 20))"));

diskTest('a volume of a loop pool grows in use, outlives both objects, and goes with its purge', async () => {
  const [node] = (await diskLab()).nodes;
  await node.apply(pool('fast', { type: 'loop', path: node.path('images'), mkfs_opt: '-n ftype=1' }));
  await node.applyReady(db(node, { size: '300m', pool: 'fast' }));
  await node.sh('head -c 2M /dev/urandom >mnt/data; sha256sum mnt/data >sum');
  const pid = await node.pid('db');
  await node.apply(db(node, { size: '600m', pool: 'fast' }));
  await until(async () => (await capacity(node)) > 500);
  expect(await node.pid('db')).toBe(pid);

  await node.ok('db', 'delete', '--wait');
  expect([await isMounted(node, node.path('mnt')), loopsIn(node.folder)]).toEqual([false, []]);
  await node.ok('vol/db-vol-1', 'delete', '--wait');
  await node.applyReady(db(node, { size: '600m', pool: 'fast' }));
  await node.sh('sha256sum -c sum');
  await node.ok('db', 'purge', '--wait');
  await node.ok('vol/db-vol-1', 'purge', '--wait');
  expect(await node.sh('ls -A images')).toBe('');
});

diskTest('a bare device, memory, and a directory at a mount point of its own', async () => {
  const [node] = (await diskLab()).nodes;
  await node.apply(pool('images', { type: 'loop', path: node.path('images') }));
  const resources = {
    'volume#1': { size: '8m', format: false },
    'volume#2': { size: '8m', type: 'shm', mnt: node.path('memory') },
    'volume#3': { pool: 'default', mnt: node.path('files') },
    'fs#1': { type: 'ext4', dev: '{volume#1.exposed_devs[0]}', mnt: node.path('own') },
    'app#1': simple('sh -c "blockdev --getsize64 {volume#1.exposed_devs[0]}; exec sleep 1000"'),
  };
  await node.applyReady(service('db', resources));
  await until(async () => (await node.ok('db', 'logs', '--rid', 'app#1')) === `${8 * 2 ** 20}\n`);
  expect(await node.sh('stat -f -c %T memory')).toBe('tmpfs\n');
  await node.sh('touch memory/a files/a');
  await node.ok('db', 'restart', '--wait');
  expect(await node.sh('find memory files -name a')).toBe('files/a\n');
  await node.ok('db', 'purge', '--wait');
  expect(await node.sh('blkid -p -o value -s TYPE images/*.img')).toBe('ext4\n');
});

clusterTest(
  'a shared disk is fenced, and is taken over only once its old node is known to be off it',
  async () => {
    const lab = await diskLab(3);
    const [n1, n2, n3] = await form(lab.nodes);
    const mnt = lab.path('mnt');
    const resources = {
      'disk#1': { type: 'loop', file: lab.path('san.img'), size: '32m', shared: true },
      'fs#1': { type: 'ext4', dev: '{disk#1.exposed_devs[0]}', mnt, shared: true },
      'app#1': simple(`sh -c "echo {nodename} >> ${mnt}/owners; sync ${mnt}/owners; exec sleep 1000"`),
    };
    const owners = (node, wanted) =>
      until(async () => (await node.sh(`xargs <${mnt}/owners`)).trim() === wanted);
    await n1.applyReady(service('db', resources, { nodes: 'n1 n2 n3', orchestrate: 'ha' }));
    await n1.sh(`head -c 2M /dev/urandom >${mnt}/data; sha256sum ${mnt}/data >${lab.path('sum')}`);

    await lab.cutOff(n1);
    expect((await n2.reaches('db', 'TakeoverBlocked')).status.message).toMatch(/node confirm-down --node n1/);
    expect([await isMounted(n1, mnt), await isMounted(n2, mnt)]).toEqual([false, false]);
    await lab.heal(n1);
    await settlesOn(n2, 'db', 'n2');
    await owners(n2, 'n1 n2');
    await untilWhole(lab.nodes);
    expect((await n1.run('node', 'confirm-down', '--node', 'n2')).stderr).toMatch(/n2 has not been evicted/);

    await n2.powerOff();
    await n3.reaches('db', 'TakeoverBlocked');
    await n3.ok('node', 'confirm-down', '--node', 'n2');
    await settlesOn(n3, 'db', 'n1');
    await owners(n1, 'n1 n2 n1');
    await n1.sh(`sha256sum -c ${lab.path('sum')}`);
  },
);

clusterTest(
  'with watches five seconds late, a volume is made and formatted once, and no status goes back',
  async () => {
    const { url } = await startEtcd();
    const [proxy, store] = [await startDelay(url, 'Watch'), openEtcdStore(url)];
    const lab = await diskLab(0);
    // Only its mounts are its own, as etcd is on the loopback address.
    const node = sandbox({}, lab.folder);
    node.program = ['unshare', '--mount', ...node.program];
    await node.start();
    await node.ok(
      'cluster',
      'init',
      '--address',
      '127.66.0.1',
      '--port',
      `${await freePort()}`,
      '--etcd',
      proxy.url,
    );
    await node.apply(pool('fast', { type: 'loop', path: node.path('images'), fs_type: 'ext4' }));
    const before = await store.revision();

    proxy.delayMs = 5000;
    await node.apply(db(node, { size: '16m', pool: 'fast' }));
    await until(() => node.exists('images'), 150_000);
    await node.apply(db(node, { size: '16m', pool: 'fast', comment: 'changed meanwhile' }));
    proxy.delayMs = 0;
    await node.reaches('db', 'ready');
    await untilVolume(node, 'db-vol-1', ({ avail }) => avail === 'up');
    expect((await node.ok('vol/db-vol-1', 'logs')).match(/: (created|attached|formatted) /g)).toEqual([
      ': created ',
      ': attached ',
      ': formatted ',
    ]);
    expect(loopsIn(lab.folder)).toHaveLength(1);

    const last = await store.revision();
    const steps = [];
    for await (const { changes, revision } of store.watch(
      '/kedge/objects/',
      before,
      AbortSignal.timeout(60_000),
    )) {
      steps.push(
        ...changes
          .filter(({ value, previous }) => value && previous)
          .map(({ value, previous }) => [JSON.parse(previous.value), JSON.parse(value)]),
      );
      if (revision >= last) break;
    }
    const goesBack = ([old, next]) =>
      next.metadata.uid !== old.metadata.uid ||
      next.metadata.generation < old.metadata.generation ||
      next.status?.observedGeneration < old.status?.observedGeneration;
    expect(steps.length).toBeGreaterThan(5);
    expect(steps.filter(goesBack)).toEqual([]);
  },
);
