import { mkdirSync } from 'node:fs';
import { expect } from 'vitest';
import { diskZpool } from '../../src/drivers/zfs/zpool.js';
import { form, settlesOn, upOn } from '../support/cluster.js';
import { lab, service, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { launch, succeed } from '../support/sandbox.js';
import { scratchFolder } from '../support/scratch.js';
import { checksums, MOUNT, ZFS_NEEDS } from '../support/zfs.js';

const test = testNeeding(...ZFS_NEEDS, 'mkfs.ext4');

/** A zfs-fuse with no pool. ZFS tells hosts apart by /etc/hostid, so each node gets an /etc of its own. */
async function startZfs(node) {
  mkdirSync(node.path('zfs'), { recursive: true });
  await node.sh(`mount -t tmpfs run /run; mkdir -p /run/lock/zfs /run/zfs /run/etc /run/work
    mount --bind ${node.path('zfs')} /var/lib/zfs
    mount -t overlay -o lowerdir=/etc,upperdir=/run/etc,workdir=/run/work etc /etc && printf id${node.name} >/etc/hostid`);
  launch([...node.enter, 'zfs-fuse', '-n', '--no-kstat-mount', '-a', '0', '-e', '0'], { env: node.env });
  await until(() => node.sh('zpool list'));
}

/** In memory, as nearly every zfs command waits for the disk. */
async function images(...names) {
  const folder = scratchFolder('/dev/shm');
  const paths = names.map((name) => `${folder}/${name}`);
  await succeed(['truncate', '-s', '80M', ...paths]);
  return paths;
}

const poolsOn = (node) => node.sh('zpool list -H -o name | grep -v "no pools" || true');
const signaturesOf = (...paths) => succeed(['wipefs', '--noheadings', '--output', 'TYPE', ...paths]);
const says = (node, name, pattern) =>
  until(async () => expect(JSON.stringify((await node.get(name)).status)).toMatch(pattern) ?? true);

test('a shared pool moves, shows a lost disk, and is forced only from a node that is known to be off', async () => {
  const { nodes } = await lab(3);
  const [n1, n2, n3] = nodes;
  const [a, b] = await images('a', 'b');
  await Promise.all([form(nodes), ...nodes.map(startZfs)]);
  const resources = {
    'disk#1': { type: 'zpool', poolname: 'tank', vdev: `mirror ${a} ${b}`, shared: true, restart: 1 },
    'fs#1': { type: 'zfs', dev: 'tank/db', mnt: MOUNT, shared: true },
  };
  await n1.applyReady(service('db', resources, { nodes: 'n1 n2', orchestrate: 'ha' }));
  await n1.sh(`head -c 1M /dev/urandom >${MOUNT}/data; zpool offline tank ${b}`);
  const written = await checksums(n1);
  await n1.reaches('db', 'DiskDegraded');
  await says(n1, 'db', `disk#1 is up, but it is degraded: ${b.replace('/dev/', '')} is offline`);
  expect((await n1.get('db')).status.avail).toBe('up');

  await n1.run('db', 'switch', '--node', 'n2', '--wait');
  await says(n1, 'db', 'n2: disk#1 is up, but it is degraded');
  await until(async () => (await upOn(n1, 'db')).join() === 'n2');
  expect([await poolsOn(n1), await checksums(n2)]).toEqual(['', written]);
  await n2.sh(`zpool online tank ${b}`);
  await settlesOn(n1, 'db', 'n2');

  await n2.powerOff();
  await n1.reaches('db', 'TakeoverBlocked');
  expect(await poolsOn(n1)).toBe('');
  await n1.ok('node', 'confirm-down', '--node', 'n2');
  await settlesOn(n1, 'db', 'n1');
  expect(await checksums(n1)).toBe(written);
  expect(await n1.ok('db', 'logs', '--node', 'n1')).toContain(
    'importing tank by force, as n2 did not export it',
  );

  await n1.ok('db', 'stop', '--wait');
  await n3.sh(`zpool import -d $(dirname ${a}) tank`);
  await n1.run('db', 'start');
  await says(n1, 'db', 'n3 has not exported tank, and may still be writing to it');
  expect(await poolsOn(n1)).toBe('');
});

test('a pool is made only on blank devices, is resumed, and is destroyed only if it is all its own', async () => {
  const [n1] = (await lab(1)).nodes;
  const [a, b, ext4, theirs] = await images('a', 'b', 'ext4', 'theirs');
  await startZfs(n1);
  // The daemon dies right after the first call with each of these verbs.
  const zpool = n1.write(
    'trap',
    `#!/bin/sh
    /run/zpool "$@" || exit
    # The first pool is left as a loss of power in the middle of its labels would leave it.
    if [ $1 = create -a ! -e ${n1.path('after-create')} ]; then /run/zpool export $(/run/zpool list -H -o name); fallocate -p -l 80M ${b}; fi
    case $1 in create | export | destroy) if mkdir ${n1.path('after')}-$1 2>/dev/null; then
      kill -9 $PPID; while kill -0 $PPID; do sleep 0.05; done 2>/dev/null; touch ${n1.path('after')}-$1/done; fi; esac`,
    { mode: 0o755 },
  );
  await n1.sh(`mkfs.ext4 -q ${ext4}; zpool create -m none theirs ${theirs}; zpool export theirs
    cp $(command -v zpool) /run; mount --bind ${zpool} $(command -v zpool)`);
  await n1.start();
  const pool = (name, vdev, more) => service(name, { 'disk#1': { type: 'zpool', name, vdev }, ...more });
  await n1.apply(pool('tank', `${a} ${b}`, { 'fs#1': { type: 'zfs', dev: 'tank/db', mnt: MOUNT } }));
  for (const verb of ['create', 'export', 'destroy']) {
    await until(() => n1.exists(`after-${verb}/done`));
    // It may die again before it has said that it is ready.
    await n1.run('daemon', 'start');
  }
  n1.client.close();
  await n1.reaches('tank', 'Started');
  expect(await poolsOn(n1)).toBe('tank\n');

  await n1.apply(pool('taken', ext4), pool('other', theirs), pool('theirs', theirs));
  await says(n1, 'taken', 'holds ext4, and Kedge initialises only a blank device');
  await says(n1, 'other', 'holds zfs_member, and Kedge initialises only a blank device');
  await n1.reaches('theirs', 'Started');
  await n1.ok('taken,other,theirs', 'purge', '--yes', '--wait');
  expect(await signaturesOf(ext4, theirs)).toMatch(/^ext4\s+zfs_member/);

  await n1.sh('zfs create -o mountpoint=none tank/mine');
  await n1.ok('tank', 'stop', '--wait');
  expect((await n1.run('tank', 'unprovision', '--wait')).stderr).toContain('tank holds tank/mine');
  expect(await poolsOn(n1)).toBe('');
  await n1.sh(`zpool import -d $(dirname ${a}) tank; zfs destroy tank/mine`);
  const [{ afterwards }] = diskZpool.fence({ values: { name: 'tank' }, memo: { get: () => ({}) } });
  await until(async () => (await n1.sh(`${afterwards.join(' ')}; zpool list`)).includes('no pools'));
  await n1.ok('tank', 'purge', '--wait');
  expect([await poolsOn(n1), await signaturesOf(a, b)]).toEqual(['', '']);
});

test("a pool stays beneath a dataset that is kept, and the host's pool of the same name is left alone", async () => {
  const [n1] = (await lab(1)).nodes;
  const [a, b, theirs] = await images('a', 'b', 'theirs');
  await startZfs(n1);
  await n1.sh(`zpool create -m none tank ${theirs}`);
  await n1.start();
  const pool = (name, vdev, more) => service(name, { 'disk#1': { type: 'zpool', name, vdev }, ...more });
  await n1.apply(pool('tank', a));
  await says(n1, 'tank', 'lies on none of the devices of vdev');
  await n1.ok('tank', 'purge', '--wait');
  expect(await poolsOn(n1)).toBe('tank\n');

  await n1.applyReady(
    pool('keep', b, { 'fs#1': { type: 'zfs', dev: 'keep/db', mnt: MOUNT, unprovision: false } }),
  );
  await n1.ok('keep', 'purge', '--wait');
  expect(await n1.sh(`zpool import -d $(dirname ${b}) keep; zfs list -H -o name keep/db`)).toBe('keep/db\n');
});

test('a pool is neither exported nor destroyed beneath another service', async () => {
  const [n1] = (await lab(1)).nodes;
  const [vdev] = await images('a');
  await startZfs(n1);
  await n1.start();
  await n1.applyReady(service('pool', { 'disk#1': { type: 'zpool', name: 'tank', vdev } }));
  await n1.applyReady(service('user', { 'fs#1': { type: 'zfs', dev: 'tank', mnt: MOUNT } }));
  await n1.sh(`echo precious >${MOUNT}/file`);
  expect((await n1.run('pool', 'stop', '--wait')).stderr).toContain('tank is also used by fs#1 of user');
  await n1.ok('user', 'stop', '--wait');
  expect((await n1.run('pool', 'unprovision', '--wait')).stderr).toContain('purge that first');
  await n1.ok('pool', 'start', '--wait');
  await n1.ok('user', 'start', '--wait');
  expect(await n1.sh(`cat ${MOUNT}/file`)).toBe('precious\n');
});

test('zfs-fuse is named as the reason why there is no zvol, and the service can still be purged', async () => {
  const [n1] = (await lab(1)).nodes;
  const [vdev] = await images('a');
  await startZfs(n1);
  await n1.sh(`zpool create -m none tank ${vdev}`);
  await n1.start();
  await n1.apply(service('db', { 'disk#1': { type: 'zvol', name: 'tank/db', size: '8m' } }));
  await says(n1, 'db', 'zfs-fuse has no volumes');
  await n1.ok('db', 'purge', '--yes', '--wait');
  expect(await n1.sh('zfs list -H -o name')).toBe('tank\n');
});
