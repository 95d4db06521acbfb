import { expect } from 'vitest';
import { LIMIT_MS } from '../support/drbd.js';
import { service, until } from '../support/fixtures.js';
import { openZfsNode, openZfsTest } from '../support/openzfs-guest.js';

const MIB = 2 ** 20;

const zvol = (name, more) => ({ type: 'zvol', name, size: '32m', ...more });
const ext4On = (rid, more) => ({ type: 'ext4', dev: `{${rid}.exposed_devs[0]}`, mnt: '/srv/data', ...more });
const property = async (node, name, dataset) =>
  (await node.sh(`zfs get -Hp -o value ${name} ${dataset}`)).trim();
const volumesOn = async (node) => (await node.sh('zfs list -H -t volume -o name 2>/dev/null')).trim();
const says = (node, name, pattern) =>
  until(async () => expect(JSON.stringify((await node.get(name)).status)).toMatch(pattern) ?? true);
const refusalOf = async (node, name) => (await node.run(name, 'unprovision', '--wait')).stderr;

openZfsTest(
  'a mounted zvol grows at its next start, never shrinks, is down until it is started, and is destroyed only if nothing needs it',
  async () => {
    const n1 = await openZfsNode();
    const db = (size) =>
      service('db', {
        'disk#1': zvol('tank/db', { size, blocksize: '64k', create_options: '-s -o compression=on' }),
        'fs#1': ext4On('disk#1'),
      });
    await n1.applyReady(db(String(32 * MIB + 1)));
    expect(await property(n1, 'volsize,compression,refreservation', 'tank/db')).toBe(
      `${32 * MIB + 65_536}\non\n0`,
    );
    expect((await n1.instance('db')).resources['disk#1'].info.exposed_devs).toBe('/dev/zvol/tank/db');
    await n1.sh('echo precious >/srv/data/file');

    await n1.apply(db(String(64 * MIB + 1)));
    await says(n1, 'db', 'restart the service to grow it');
    expect(await property(n1, 'volsize', 'tank/db')).toBe(String(32 * MIB + 65_536));
    await n1.ok('db', 'stop', '--wait');
    await n1.sh('test -b /dev/zvol/tank/db');
    expect((await n1.instance('db')).resources['disk#1'].status).toBe('down');
    await n1.ok('db', 'start', '--wait');
    expect(await n1.sh('cat /srv/data/file')).toBe('precious');
    expect(await property(n1, 'volsize', 'tank/db')).toBe(String(64 * MIB + 65_536));
    await until(async () => Number(await n1.sh('df -B1 --output=size /srv/data | tail -1')) > 48 * MIB);

    await n1.ok('db', 'stop', '--wait');
    await n1.sh('zfs set volsize=80m tank/db');
    await n1.ok('db', 'start', '--wait');
    await says(n1, 'db', 'it stays at 80 MiB, as Kedge never shrinks storage');
    expect(await property(n1, 'volsize', 'tank/db')).toBe(String(80 * MIB));

    await n1.sh('zfs snapshot tank/db@mine; zfs clone tank/db@mine tank/clone');
    await n1.ok('db', 'stop', '--wait');
    expect(await refusalOf(n1, 'db')).toContain('tank/db@mine has the clone tank/clone');
    await until(() => n1.sh('zfs destroy tank/clone; echo gone'));
    expect(await refusalOf(n1, 'db')).toContain('Kedge did not create tank/db@mine');
    await n1.sh('zfs destroy tank/db@mine; zfs snapshot -o kedge:made=sync tank/db@kedges');
    await n1.applyReady(service('user', { 'disk#1': zvol('tank/db') }));
    expect(await refusalOf(n1, 'db')).toContain('/dev/zvol/tank/db is also used by disk#1 of user');
    await n1.ok('user', 'purge', '--yes', '--wait');
    expect(await volumesOn(n1)).toBe('tank/db');
    await n1.ok('db', 'purge', '--yes', '--wait');
    expect(await volumesOn(n1)).toBe('');
  },
  LIMIT_MS,
);

openZfsTest(
  "a zvol of the host's is unlocked, used and kept, an interrupted creation is resumed, and each obstacle is named",
  async () => {
    const n1 = await openZfsNode();
    await n1.sh(`zfs create -V 8m -o volmode=none tank/hidden; zfs create tank/files
      head -c 32 /dev/urandom >/run/key
      zfs create -V 32m -o encryption=on -o keyformat=raw -o keylocation=file:///run/key tank/theirs
      udevadm settle; zfs unload-key tank/theirs`);
    const disk = (name, ...keywords) => service(name, { 'disk#1': zvol(...keywords) });
    await n1.apply(
      disk('hidden', 'tank/hidden'),
      disk('files', 'tank/files'),
      disk('nopool', 'other/db'),
      disk('nosize', 'tank/nosize', { size: undefined }),
    );
    await says(n1, 'hidden', 'its volmode is none');
    await says(n1, 'files', 'tank/files is a filesystem, and not a volume');
    await says(n1, 'nopool', 'the pool other is not imported');
    await says(n1, 'nosize', 'there is no size to create it with');
    await n1.ok('hidden,files,nopool,nosize', 'purge', '--yes', '--wait');
    await n1.applyReady(disk('theirs', 'tank/theirs'));
    expect(await property(n1, 'keystatus', 'tank/theirs')).toBe('available');
    await n1.ok('theirs', 'purge', '--yes', '--wait');
    expect(await n1.sh('zfs list -H -o name')).toBe('tank\ntank/files\ntank/hidden\ntank/theirs');

    // The daemon dies between the creation and any note of it.
    n1.write(
      'shared/trap',
      '#!/bin/sh\n/run/zfs "$@" || exit\n[ $1 != create ] || { kill -9 $PPID; touch /mnt/killed; }\n',
    );
    await n1.sh('mv /usr/sbin/zfs /run/zfs; install /mnt/trap /usr/sbin/zfs');
    await n1.apply(disk('db', 'tank/db'));
    await until(() => n1.exists('shared/killed'));
    await n1.start();
    await n1.reaches('db', 'ready');
    await n1.ok('db', 'purge', '--yes', '--wait');
    expect(await volumesOn(n1)).toBe('tank/hidden\ntank/theirs');
  },
  LIMIT_MS,
);

openZfsTest(
  "a zvol lies on its service's own pool, which is neither exported nor destroyed beneath one",
  async () => {
    const n1 = await openZfsNode();
    await n1.sh('truncate -s 256M /srv/own.img');
    const db = (more) =>
      service('db', {
        'disk#1': { type: 'zpool', name: 'own', vdev: '/srv/own.img' },
        'disk#2': zvol('own/db', more),
        'fs#1': ext4On('disk#2', more),
      });
    const pools = () => n1.sh('zpool list -H -o name');
    await n1.applyReady(db());
    await n1.sh('echo precious >/srv/data/file');
    await n1.ok('db', 'stop', '--wait');
    expect(await pools()).toBe('tank');
    await n1.ok('db', 'start', '--wait');

    await n1.applyReady(service('user', { 'disk#1': zvol('own/user') }));
    expect((await n1.run('db', 'stop', '--wait')).stderr).toContain('own is also used by disk#1 of user');
    await n1.ok('user', 'purge', '--yes', '--wait');
    await n1.ok('db', 'start', '--wait');

    await n1.applyReady(db({ unprovision: false }));
    await n1.ok('db', 'purge', '--yes', '--wait');
    await n1.applyReady(db());
    expect(await n1.sh('cat /srv/data/file')).toBe('precious');
    await n1.ok('db', 'purge', '--yes', '--wait');
    expect([await pools(), await n1.sh('wipefs /srv/own.img')]).toEqual(['tank', '']);
  },
  LIMIT_MS,
);
