import { service } from '../support/fixtures.js';
import { guest, guestTest } from '../support/guest.js';
import { pool } from '../support/volumes.js';

// What `elsewhere` does is on the disks and not in this host's devices file, as if another node had done it.
const HELPERS = `
  set -x; export DM_DISABLE_UDEV=1 LVM_SUPPRESS_FD_WARNINGS=1
  trap 'test $? = 0 || tail -n 20 $(find $KEDGE_ROOT/var/log -type f ! -name daemon.log)' EXIT
  never() { if "$@"; then exit 1; fi; }
  elsewhere() { lvm "$@" --devicesfile ''; }
  listed() { vgs --noheadings -o vg_name | xargs; }
  hide() { for n in "$@"; do lvm lvmdevices --yes --deldev /dev/loop$n; done; }
  modprobe -a dm_mod loop
  for n in 0 1 2 3 4 5; do truncate -s 32M /srv/$n.img; losetup /dev/loop$n /srv/$n.img; done
  echo 'devices { use_devicesfile = 1 }' >/etc/lvm/lvmlocal.conf
  file=/etc/lvm/devices/system.devices
  elsewhere vgcreate system /dev/loop0`;

const group = (name, keywords) => service(name, { 'disk#1': { type: 'vg', name, ...keywords } });

guestTest('a group that the devices file hides is adopted, followed as it grows, and stopped', async () => {
  const machine = await guest();
  machine.write(
    'db.json',
    service('db', {
      'disk#1': { type: 'vg', name: 'shared', pvs: '/dev/loop1' },
      'disk#2': { type: 'lv', vg: 'shared', name: 'data', size: '8m' },
      'fs#1': { type: 'ext4', dev: '/dev/shared/data', mnt: '/srv/db' },
    }),
  );
  machine.write('absent.json', group('absent'));
  machine.write('named.json', group('named'));
  await machine.boot(`${HELPERS}
    kedge daemon start
    # A first entry would hide every other group of the host.
    kedge apply -f /mnt/absent.json --wait 2>&1 | grep 'does not exist'; kedge absent delete --wait
    never test -e $file

    lvm vgimportdevices system
    elsewhere vgcreate shared /dev/loop1; elsewhere lvcreate -y -L 8m -n data shared
    mkdir /run/seed; echo precious >/run/seed/file; mkfs.ext4 -q -d /run/seed /dev/shared/data
    elsewhere vgchange -an shared; elsewhere vgcreate named /dev/loop3
    kedge apply -f /mnt/db.json --wait; grep precious /srv/db/file
    test "$(listed)" = 'shared system'

    hide 1; kedge db stop --wait; never test -e /dev/shared/data
    elsewhere vgextend shared /dev/loop2; elsewhere lvcreate -an -Zn -L 8m -n more shared /dev/loop2
    kedge db start --wait; test -e /dev/shared/more
    kedge db purge --wait; lvs shared/data

    kedge apply -f /mnt/named.json --wait; test "$(listed)" = 'named shared system'`);
});

guestTest(
  'what the devices file hides is not initialised, nor taken for a group of the same name',
  async () => {
    const machine = await guest();
    machine.write('taker.json', group('taker', { pvs: '/dev/loop1' }));
    machine.write('theirs.json', group('theirs', { pvs: '/dev/loop2 /dev/loop3' }));
    machine.write('twins.json', group('twins'));
    machine.write('chosen.json', group('twins', { pvs: '/dev/loop5' }));
    await machine.boot(`${HELPERS}
    lvm vgimportdevices system
    elsewhere vgcreate theirs /dev/loop1; elsewhere pvcreate /dev/loop2; sha256sum /dev/loop1 >/run/sum
    kedge daemon start
    kedge apply -f /mnt/taker.json --wait 2>&1 | grep 'holds part of the volume group theirs'
    kedge taker purge --wait; test "$(listed)" = system

    kedge apply -f /mnt/theirs.json --wait
    test "$(pvs --noheadings -o pv_name -S vg_name=theirs | xargs)" = '/dev/loop2 /dev/loop3'
    kedge theirs stop --wait; hide 2 3; kedge theirs purge --wait
    test -z "$(wipefs /dev/loop3)"; wipefs /dev/loop2 | grep LVM2_member
    sha256sum -c /run/sum; never grep loop1 $file

    elsewhere vgcreate twins /dev/loop4; dd if=/dev/loop4 of=/dev/loop5 bs=1M conv=fsync
    kedge apply -f /mnt/twins.json --wait 2>&1 | grep 'devices file hides twins.*/dev/loop4, /dev/loop5'
    kedge twins delete --wait; kedge apply -f /mnt/chosen.json --wait
    test "$(pvs --noheadings -o pv_name -S vg_name=twins | xargs)" = /dev/loop5`);
  },
);

guestTest('a pool whose group is hidden is measured, and its volume is made, grown and purged', async () => {
  const machine = await guest();
  const lvm = pool('lvm', { type: 'vg', name: 'pool-vg', fs_type: 'ext4' });
  machine.write('pool.json', lvm);
  for (const size of ['8m', '16m'])
    machine.write(`${size}.json`, service('db', { 'volume#1': { size, pool: 'lvm' } }));
  await machine.boot(`${HELPERS}
    lvm vgimportdevices system; elsewhere vgcreate pool-vg /dev/loop1
    kedge daemon start; kedge apply -f /mnt/pool.json
    kedge pool status | grep -E '^lvm +vg .* pool-vg +0 +28'; test "$(listed)" = system
    kedge apply -f /mnt/8m.json --wait
    hide 1; kedge apply -f /mnt/16m.json
    until elsewhere lvs --noheadings -o lv_size | grep 16; do sleep 0.5; done
    hide 1; kedge db stop --wait; hide 1; kedge db start --wait
    kedge db purge --wait; hide 1; kedge vol/db-vol-1 purge --wait
    test -z "$(elsewhere lvs --noheadings)"`);
});
