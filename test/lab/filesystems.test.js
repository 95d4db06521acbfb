import { readdirSync, statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { diskLab, diskTest, loopsIn } from '../support/disks.js';
import { sandbox, service, until } from '../support/fixtures.js';
import { launch, PROJECT } from '../support/sandbox.js';

const oneNode = async () => (await diskLab()).nodes[0];

function stack(node, { type = 'ext4', size = '32m', fs, name = 'db', spec } = {}) {
  const resources = {
    'disk#1': { type: 'loop', file: node.path(`${name}.img`), size },
    'fs#1': { type, dev: '{disk#1.exposed_devs[0]}', mnt: node.path(`${name}/mnt`), ...fs },
  };
  return service(name, resources, spec);
}

const isMounted = async (node, name = 'db/mnt') =>
  (await node.sh('cat /proc/self/mountinfo')).includes(` ${node.path(name)} `);
const capacity = async (node, name = 'db/mnt') =>
  Number(await node.sh(`echo $(($(stat -f -c '%b * %S' ${name}) >> 20))`));
const resource = async (node, rid, name = 'db') =>
  (await node.get(name)).status.instances[node.name].resources[rid];
const says = (node, rid, text) => until(async () => JSON.stringify(await resource(node, rid)).includes(text));
const failure = async (node, name = 'db') => (await node.reaches(name, 'StartFailed')).status.message;
const fill = (node) => node.sh('head -c 2M /dev/urandom >db/mnt/data; sha256sum db/mnt/data >sum');
const verify = (node) => node.sh('sha256sum -c sum');

/** Starts a process that ignores SIGTERM and keeps a file open. Gives the promise of its end. */
async function hold(node, folder) {
  const script = `trap '' TERM; exec 3>${folder}/held; echo holding; exec sleep 1000`;
  const holder = launch([...node.enter, 'sh', '-c', script], { env: node.env });
  await until(() => holder.stdout);
  return holder;
}

for (const [type, size] of [
  ['ext4', 32],
  ['xfs', 300],
  ['btrfs', 128],
]) {
  diskTest(`${type} keeps its data through a stop, a deletion and growth, until it is purged`, async () => {
    const node = await oneNode();
    const sized = (mebibytes) => stack(node, { type, size: `${mebibytes}m`, fs: { directories: 'log' } });
    await node.applyReady(sized(size));
    await node.sh('test -d db/mnt/log');
    await fill(node);
    await node.ok('db', 'stop', '--wait');
    expect([await isMounted(node), loopsIn(node.folder)]).toEqual([false, []]);
    await node.ok('db', 'start', '--wait');
    await node.ok('delete', 'svc', 'db', '--wait');
    await node.applyReady(sized(size));
    await verify(node);

    await node.applyReady(sized(size * 3));
    // Growing a mounted ext4 needs CAP_SYS_RESOURCE, which a container may lack. The guest's test covers it.
    if (type !== 'ext4') await until(async () => (await capacity(node)) > size * 2);
    await expect(node.apply(sized(size))).rejects.toThrow(/disk#1.size: .*cannot be lowered/);
    expect(statSync(node.path('db.img')).size).toBe(size * 3 * 2 ** 20);
    await verify(node);
    await node.ok('db', 'purge', '--wait');
    await until(() => !node.exists('db.img'));
    expect([node.exists('db/mnt'), loopsIn(node.folder)]).toEqual([false, []]);
  });
}

diskTest('a protected filesystem keeps its disk, and a new image is made only on an order', async () => {
  const node = await oneNode();
  const db = stack(node, { fs: { unprovision: false } });
  await node.applyReady(db);
  await fill(node);
  await node.ok('db', 'purge', '--wait');
  await node.applyReady(db);
  await verify(node);

  await node.ok('db', 'set', '--kw', `disk#1.file=${node.path('new.img')}`);
  expect(await failure(node)).toMatch(/new.img/);
  expect(node.exists('new.img')).toBe(false);
  await node.ok('db', 'provision', '--wait');
  await node.sh('test ! -e db/mnt/data; test -e db.img');
  expect(await isMounted(node)).toBe(true);
});

diskTest('only a blank device is formatted, and what was there before survives a purge', async () => {
  const node = await oneNode();
  await node.sh(`truncate -s 32M other.img swap.img table.img db.img; mkfs.ext2 -q other.img; mkswap -q swap.img
    printf '\\0\\0\\2\\0\\203\\0\\2\\1\\0\\10\\0\\0\\0\\10\\0\\0' | dd of=table.img bs=1 seek=446 conv=notrunc
    printf '\\125\\252' | dd of=table.img bs=1 seek=510 conv=notrunc
    sha256sum other.img swap.img table.img >sum; mkdir seed; echo old >seed/file; mkfs.ext4 -q -d seed db.img`);
  const refusals = {
    other: 'holds ext2, not ext4',
    swap: 'holds swap, not ext4',
    table: 'a dos partition table',
  };
  for (const [name, message] of Object.entries(refusals)) {
    await node.apply(stack(node, { name }));
    expect(await failure(node, name)).toContain(message);
    await node.ok(name, 'purge', '--wait');
  }
  await verify(node);
  await node.apply(stack(node, { name: 'small', type: 'xfs' }));
  expect(await failure(node, 'small')).toContain('xfs needs at least 300 MiB');
  await node.ok('small', 'purge', '--wait');

  await node.applyReady(stack(node));
  await node.ok('db', 'purge', '--wait');
  expect(await node.sh('debugfs -R "cat file" db.img')).toBe('old\n');
});

diskTest('an image that another service uses is neither attached twice nor removed', async () => {
  const node = await oneNode();
  await node.applyReady(stack(node));
  await node.apply(service('twin', { 'disk#1': { type: 'loop', file: node.path('db.img') } }));
  expect(await failure(node, 'twin')).toContain('already attached');
  await node.ok('twin', 'stop', '--wait');
  expect((await node.run('db', 'unprovision', '--wait')).stderr).toContain('also used by disk#1 of twin');
  expect(await node.sh('wipefs db.img')).toContain('ext4');
});

diskTest('a stop ends holders and takes submounts, even after a lazy unmount', async () => {
  const node = await oneNode();
  await node.applyReady(stack(node));
  await node.sh('mkdir db/mnt/sub; mount -t tmpfs below db/mnt/sub');
  const holder = await hold(node, 'db/mnt');
  await node.ok('db', 'stop', '--wait');
  await holder.ended;
  expect([await isMounted(node), loopsIn(node.folder)]).toEqual([false, []]);

  await node.ok('db', 'start', '--wait');
  const hidden = await hold(node, 'db/mnt');
  await node.sh('umount -l db/mnt');
  await hidden.ended;
  await until(() => isMounted(node));
});

diskTest('a mount point that returns I/O errors is still seen, and stopped', async () => {
  const node = await oneNode();
  await node.applyReady(stack(node, { type: 'xfs', size: '300m' }));
  await fill(node);
  await node.sh('sync db/mnt/data; xfs_io -x -c "shutdown -f" db/mnt; ! ls db/mnt');
  expect((await resource(node, 'fs#1')).status).not.toBe('down');
  await node.apply(stack(node, { type: 'xfs', size: '300m', fs: { check_read: true } }));
  await says(node, 'fs#1', 'Input/output error');
  await node.ok('db', 'stop', '--wait');
  expect(await isMounted(node)).toBe(false);
  await node.ok('db', 'start', '--wait');
  await verify(node);
});

diskTest('a mount point that hangs blocks neither the daemon nor a stop', async () => {
  const node = await oneNode();
  const fs = { type: 'tmpfs', mnt: node.path('db/mnt') };
  await node.applyReady(service('db', { 'fs#1': fs }));
  // A FUSE mount whose server never reads.
  const script =
    'exec 3<>/dev/fuse; mount -i -t fuse -o fd=3,rootmode=40000,user_id=0,group_id=0 mute db/mnt; exec sleep 1000';
  launch([...node.enter, 'sh', '-ec', script], { env: node.env });
  await says(node, 'fs#1', 'mute is mounted over');
  await node.ok('db', 'stop', '--wait');
  expect(await isMounted(node)).toBe(false);
});

diskTest('a node that lacks the mount directories, or did not attach the device, reads down', async () => {
  const [n1, n2] = (await diskLab(2)).nodes;
  await n1.applyReady(stack(n1));
  const resources = { ...stack(n1).spec.resources, 'fs#2': { type: 'tmpfs', mnt: n2.path('no/such') } };
  await n2.applyReady(service('db', resources, { state: 'stopped' }));
  for (const rid of Object.keys(resources)) expect((await resource(n2, rid)).status).toBe('down');
  await n2.ok('delete', 'svc', 'db', '--wait');
  expect([n2.exists('no'), await isMounted(n1), loopsIn(n1.folder).length]).toEqual([false, true, 1]);
});

diskTest('tmpfs grows, a bind mount spares its source, and no mount goes over another', async () => {
  const node = await oneNode();
  await node.sh('mkdir source taken; mount -t ramfs other taken');
  const declared = (size) =>
    service('db', {
      'fs#1': { type: 'tmpfs', mnt: node.path('db/mnt'), size },
      'fs#2': { type: 'bind', dev: node.path('source'), mnt: node.path('a view'), mnt_opt: 'ro' },
    });
  await node.applyReady(declared('4m'));
  await fill(node);
  await node.apply(declared('8m'));
  await until(async () => (await capacity(node)) === 8);
  await expect(node.apply(declared('4m'))).rejects.toThrow(/cannot be lowered/);
  // Nor is one that someone else has raised brought back.
  await node.sh('mount -o remount,size=16m db/mnt');
  await says(node, 'fs#1', 'never shrinks');
  await verify(node);
  const holder = await hold(node, 'source');
  await node.sh('test -e "a view/held"; ! touch "a view/new"');
  await node.sh('umount "a view"');
  await until(() => node.sh('test -e "a view/held" && echo back'));
  await node.ok('db', 'purge', '--wait');
  expect([holder.child.exitCode, holder.child.signalCode, node.exists('source/held')]).toEqual([
    null,
    null,
    true,
  ]);

  await node.apply(service('over', { 'fs#1': { type: 'tmpfs', mnt: node.path('taken') } }));
  expect(await failure(node, 'over')).toContain('already has other (ramfs) mounted');
  await node.ok('delete', 'svc', 'over', '--wait');
  expect(await isMounted(node, 'taken')).toBe(true);
});

/** Wraps a tool inside the node, so that its first matching call runs `after` and kills the daemon. */
async function crashIn(node, tool, { when = 'true', after = 'true' } = {}) {
  const real = (await node.sh(`realpath $(command -v ${tool})`)).trim();
  const script = `#!/bin/sh
    ${node.path(`real/${tool}`)} "$@" || exit
    ${when} || exit 0
    echo ${tool} >>${node.path('trace')}
    mkdir ${node.path(`crashed-${tool}`)} 2>/dev/null || exit 0
    for device; do :; done; ${after}; kill -9 $PPID`;
  node.write(`wrap-${tool}`, script, { mode: 0o755 });
  await node.sh(`mkdir -p real; cp ${real} real/${tool}; mount --bind wrap-${tool} ${real}`);
}

async function restartAfterCrash(node, tool) {
  await until(() => node.exists(`crashed-${tool}`));
  await until(async () => (await node.run('daemon', 'status')).code !== 0);
  // The next crash may come before the start has returned.
  await node.run('daemon', 'start');
  node.client.close();
}

diskTest(
  'a start that loses its daemon attaches once, and redoes only an unfinished filesystem',
  async () => {
    const node = await oneNode();
    await crashIn(node, 'losetup', { when: 'test -f "$2"' });
    await crashIn(node, 'mkfs.xfs', {
      after: `printf '\\1' | dd of=$device bs=1 seek=126 conv=notrunc,fsync`,
    });
    await node.apply(stack(node, { type: 'xfs', size: '300m' }));
    await restartAfterCrash(node, 'losetup');
    await restartAfterCrash(node, 'mkfs.xfs');
    await node.reaches('db', 'ready');
    expect(node.lines('trace')).toEqual(['losetup', 'mkfs.xfs', 'mkfs.xfs']);
    expect(loopsIn(node.folder)).toHaveLength(1);
    expect(readdirSync(node.folder).filter((name) => name.startsWith('.kedge'))).toEqual([]);
  },
);

diskTest('a filesystem that was used after an interrupted provision is not formatted again', async () => {
  const node = await oneNode();
  const use = `cd ${node.folder}; mkdir used; mount $device used; echo kept >used/file; umount used`;
  await crashIn(node, 'mkfs.ext4', { after: use });
  await node.apply(stack(node));
  await restartAfterCrash(node, 'mkfs.ext4');
  await node.reaches('db', 'ready');
  expect([await node.sh('cat db/mnt/file'), node.lines('trace')]).toEqual(['kept\n', ['mkfs.ext4']]);
});

diskTest('a fence leaves nothing writable, even through a mount that it does not own', async () => {
  const node = await oneNode();
  await node.applyReady(stack(node));
  await node.sh('mkdir side; mount --bind db/mnt side');
  const holder = await hold(node, 'db/mnt');
  const path = (await resource(node, 'disk#1')).info.exposed_devs;
  await node.ok('daemon', 'stop');
  const script = `
    import { blockDevice } from '${PROJECT}src/host/storage/block-devices.ts';
    import { carryOutFence } from '${PROJECT}src/host/fence.ts';
    import { Processes } from '${PROJECT}src/host/process/processes.ts';
    const alive = setInterval(() => {}, 1000);
    const afterwards = { point: '${node.path('db/mnt')}', entry: {}, block: blockDevice('${path}') };
    await carryOutFence([{ afterwards }], new Processes('test'), new AbortController().signal);
    clearInterval(alive);`;
  await node.sh(
    `${process.execPath} ${PROJECT}node_modules/tsx/dist/cli.mjs ${node.write('fence.mts', script)}`,
  );
  await holder.ended;
  expect(await isMounted(node)).toBe(false);
  await expect(node.sh('touch side/late')).rejects.toThrow(/Input\/output error|Read-only/);
});

test('keywords that a filesystem does not honour are refused by name', async () => {
  const box = sandbox();
  const fs = { type: 'ext4', dev: '/dev/x', mnt: '/', vg: 'data', size: '1g' };
  const { code, stdout, stderr } = await box.run(
    'validate',
    '-f',
    box.write('db.json', service('db', { 'fs#1': fs })),
  );
  expect(code).not.toBe(0);
  for (const fault of [/vg.*not supported/, /size.*not supported/, /other than \//])
    expect(stdout + stderr).toMatch(fault);
});
