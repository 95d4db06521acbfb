import { dirname } from 'node:path';
import { vi } from 'vitest';
import { diskCrypt } from '../../src/drivers/disk/crypt.js';
import { diskMd } from '../../src/drivers/disk/md.js';
import { service } from '../support/fixtures.js';
import { GUEST_NEEDS, guest } from '../support/guest.js';
import { testNeeding } from '../support/needs.js';

const MDADM = '/usr/local/lib/kedge-test/mdadm/sbin/mdadm';
const test = testNeeding(...GUEST_NEEDS, MDADM, 'cryptsetup');

const UUID = '00112233-4455-6677-8899-aabbccddeeff';

const HELPERS = `
  set -x; export DM_DISABLE_UDEV=1
  trap 'test $? = 0 || tail -n 6 /proc/mdstat $(find $KEDGE_ROOT/var/log -type f)' EXIT
  eventually() { local end=$((SECONDS + 90)); until eval "$1"; do ((SECONDS < end)) || exit 1; sleep 0.2; done 2>/dev/null; }
  never() { if "$@"; then exit 1; fi; }
  says() { eventually "kedge get svc $1 -o json >$KEDGE_ROOT/var/log/status; grep -E '$2' $KEDGE_ROOT/var/log/status"; }
  logs() { eventually "grep -qE '$2' $KEDGE_ROOT/var/log/svc/$1.log"; }
  apply() { kedge apply -f /mnt/$1.json "\${@:2}"; }
  modprobe loop max_loop=12; mkdir /run/real
  for n in 0 1 2 3 4 5 6 7 8 9; do truncate -s 32M /run/$n.img; losetup /dev/loop$n /run/$n.img; done
  # The daemon dies right after the first call of a tool with each of these verbs.
  trapped() {
    cp $1 /run/real; local name=\${1##*/}
    cat >/usr/local/sbin/$name <<END
#!/bin/sh
echo "$name \\$*" >>/run/calls
/run/real/$name "\\$@" || exit
case \\$1 in $2) if mkdir /run/after\\$1 2>/dev/null; then kill -9 \\$PPID; while kill -0 \\$PPID; do sleep 0.05; done 2>/dev/null; touch /run/after\\$1/done; fi; esac
END
    chmod +x /usr/local/sbin/$name
  }
  mdadm() { /run/real/mdadm "$@"; }`;

const secret = (passphrase) => ({
  apiVersion: 'kedge/v1',
  kind: 'Secret',
  metadata: { name: 'db' },
  spec: { data: { disk_2_crypt_passphrase: passphrase } },
});
const md = (devs, more) => ({ type: 'md', level: 'raid1', devs: devs.map((n) => `/dev/loop${n}`), ...more });
const crypt = (dev, more) => ({
  type: 'crypt',
  dev,
  secret: 'db',
  create_options: '--pbkdf pbkdf2 --pbkdf-force-iterations 1000',
  ...more,
});

/** Retries would keep the guest's one processor busy. */
const refused = (name, disk, rid = 'disk#1') => service(name, { [rid]: { ...disk, restart: 0 } });

const db = (more) =>
  service('db', {
    'disk#1': md([0, 1], { restart: 1, bitmap: 'none', ...more }),
    'disk#2': crypt('{disk#1.exposed_devs[0]}', { name: 'vault' }),
    'fs#1': { type: 'ext4', dev: '{disk#2.exposed_devs[0]}', mnt: '/srv/db' },
  });

/** The command that the guard would run for a resource with this memo. */
function fenceOf(driver, name, memo) {
  vi.stubEnv('PATH', `${process.env.PATH}:${dirname(MDADM)}`);
  const resource = { values: { name }, object: { name }, rid: 'disk#1', memo: { get: () => memo } };
  const [{ afterwards }] = driver.fence(resource);
  vi.unstubAllEnvs();
  return afterwards.map((word) => `'${word}'`).join(' ');
}

test('arrays, encrypted devices and raw devices are made once, tell of faults, and spare what is not theirs', async () => {
  const machine = await guest();
  const files = {
    secret: secret('open sesame'),
    wrong: secret('open barley'),
    db: [secret('open sesame'), db()],
    insisting: db({ start_degraded: true }),
    refused: [
      service('raw', {
        'disk#1': { type: 'raw', devs: '/dev/loop4:/dev/ora/redo /dev/loop[5]', user: 'daemon', perm: '640' },
      }),
      refused('taken', md([2, 3])),
      refused('locked', crypt('/dev/loop3'), 'disk#2'),
      refused('keyless', crypt('/dev/loop2'), 'disk#9'),
      refused('squatter', { type: 'raw', devs: '/dev/loop2:/dev/loop8' }),
      refused('misnamed', md([6, 7])),
      refused('optional', md([0, 1], { optional: true, level: 'raid10' })),
    ],
    greedy: [
      refused('greedy', md([2, 4])),
      refused('by-glob', crypt('/dev/loop5'), 'disk#2'),
      refused('format', { type: 'ext4', dev: '/dev/loop4', mnt: '/srv/format' }, 'fs#1'),
    ],
    theirs: service('theirs', { 'disk#1': { type: 'md', uuid: UUID } }),
    hosts: service('hosts', {
      'disk#1': { type: 'md', uuid: UUID, optional: true },
    }),
    growing: service('growing', { 'disk#2': crypt('/dev/loop2') }),
  };
  for (const [name, content] of Object.entries(files)) machine.write(`${name}.json`, content);
  await machine.boot(`${HELPERS}
    trapped $(command -v cryptsetup) luksFormat
    kedge daemon start; apply db
    logs db 'mdadm is not installed; it comes with the mdadm package'
    trapped ${MDADM} '--create | --assemble'
    for verb in --create --assemble luksFormat; do eventually "test -e /run/after$verb/done"; kedge daemon start || true; done
    kedge wait svc db --timeout 90s
    test "$(wipefs -i -O LABEL /dev/loop0 /dev/loop1 /dev/md/db.disk.1 | uniq | xargs)" = 'db.disk.1 db.root.svc.default'
    test "$(ls /dev/md)" = db.disk.1
    head -c 1M /dev/urandom >/srv/db/data; sha256sum /srv/db/data >/run/sum
    never grep -r sesame /run/calls $KEDGE_ROOT/var/log

    : A lost member and a rebuild show, and restart nothing.
    array=/dev/md/db.disk.1; sysfs=/sys/block/$(basename $(realpath $array))/md
    mdadm --wait $array || true; : >/run/calls; mdadm $array --fail /dev/loop1
    says db 'disk#1 is up, but it is degraded, with 1 of its 2 members in sync ./dev/loop1 failed'
    echo 8192 >$sysfs/sync_max; mdadm $array --remove /dev/loop1 --add /dev/loop1
    says db 'disk#1 is up, but it is rebuilding, at [0-9]+%'
    echo max >$sysfs/sync_max; kedge wait svc db --timeout 90s
    apply wrong; says db 'goes on as it was: the key disk_2_crypt_passphrase of sec/db no longer opens'
    apply secret; eventually 'kedge wait svc db --timeout 5s'
    never grep -E -e '--stop|close' /run/calls

    : A member that is missing at a start might be the only one with the newest data.
    kedge db stop --wait; never grep ^md /proc/mdstat; test ! -e /dev/mapper/vault
    losetup -d /dev/loop1
    kedge db start; logs db 'need all 2.*set start_degraded = true'
    apply insisting; eventually 'sha256sum -c /run/sum'; logs 'db@disk#1' 'started with 1 drive'
    losetup /dev/loop1 /run/1.img
    kedge db purge --wait; test -z "$(wipefs /dev/loop0 /dev/loop1)"

    : Nothing is made on what may hold data.
    mkfs.ext4 -q /dev/loop3; echo 'install raid10 /bin/false' >/etc/modprobe.d/test.conf
    mdadm --create /dev/md5 --run -e 0.90 -l 1 -n 2 -x 1 --uuid ${UUID} /dev/loop[679]
    apply refused; logs raw 'disk#1: started'; says raw '/dev/ora/redo /dev/loop5'
    test "$(stat -c '%U %a %t:%T' /dev/ora/redo)" = 'daemon 640 7:4'
    logs taken '/dev/loop3 holds ext4'; logs locked '/dev/loop3 holds ext4'
    logs keyless 'the key disk_9_crypt_passphrase of sec/db must hold the passphrase'
    logs squatter '/dev/loop8 exists, and Kedge did not make it'
    logs misnamed 'set uuid = 00112233445566778899aabbccddeeff'
    apply greedy; logs greedy '/dev/loop4 is also used by disk#1 of raw'
    logs by-glob '/dev/loop5 is also used by'; logs format '/dev/loop4 is also used by'
    logs optional 'only .provision --rid disk#1. initialises'
    test -z "$(wipefs /dev/loop[01245])"
    rm /dev/ora/redo; eventually 'test -b /dev/ora/redo'
    kedge optional provision --rid 'disk#1' --wait 2>&1 | grep 'the kernel module raid10 cannot be loaded'
    kedge taken,locked,keyless,squatter,misnamed,optional,greedy,by-glob,format purge --yes --wait; kedge raw stop --wait
    test ! -e /dev/ora/redo; test -b /dev/loop8; wipefs /dev/loop3 | grep ext4; test -z "$(wipefs /dev/loop[012])"

    : An array of the host is left up if it is optional, and is never destroyed.
    apply hosts --wait; kedge hosts purge --wait; grep '^md5 : active' /proc/mdstat
    ${fenceOf(diskMd, 'x', { uuid: 'f'.repeat(32) })} || true; grep '^md5 : active' /proc/mdstat
    ${fenceOf(diskMd, 'x', { uuid: UUID.replaceAll('-', '') })} || true; never grep ^md /proc/mdstat
    apply theirs --wait; test -b /dev/md/theirs.disk.1
    kedge theirs purge --wait; never grep ^md /proc/mdstat; wipefs /dev/loop6 | grep raid_member

    apply growing --wait; truncate -s 48M /run/2.img; losetup -c /dev/loop2
    eventually 'test $(blockdev --getsize64 /dev/mapper/loop2-crypt) = $((32 << 20))'
    kedge growing purge --wait; test -z "$(wipefs /dev/loop2)"

    cryptsetup luksFormat -q --pbkdf pbkdf2 --pbkdf-force-iterations 1000 --uuid ${UUID} /dev/loop2 /run/sum
    cryptsetup open -d /run/sum /dev/loop2 x
    ${fenceOf(diskCrypt, 'x', { name: 'x', uuid: 'f'.repeat(32) })} || true; test -b /dev/mapper/x
    ${fenceOf(diskCrypt, 'x', { name: 'x', uuid: UUID })}; test ! -e /dev/mapper/x`);
});

test('what two services name is purged by neither, half a mirror is not opened, and wrong devs show', async () => {
  const machine = await guest();
  const stopped = (name, resources) => service(name, resources, { state: 'stopped' });
  const disks = (name) => ({
    'disk#1': md([0, 1], { name: 'pair' }),
    'disk#2': crypt('/dev/loop2', { name }),
  });
  const files = {
    first: [secret('open sesame'), service('first', disks('one'))],
    second: stopped('second', {
      ...disks('two'),
      'disk#1': md([0, 1], { name: 'pair', unprovision: false }),
      'disk#2': crypt('/dev/loop2', { name: 'two', unprovision: false }),
    }),
    half: refused('half', crypt('/dev/loop4'), 'disk#2'),
  };
  for (const [name, content] of Object.entries(files)) machine.write(`${name}.json`, content);
  await machine.boot(`${HELPERS}
    cp ${MDADM} /run/real; cp ${MDADM} /usr/local/sbin
    kedge daemon start; apply first; kedge wait svc first --timeout 90s
    kedge first set --kw 'disk#1.devs=/dev/loop8 /dev/loop9'; says first 'devs names none of its members'
    kedge first set --kw 'disk#1.devs=/dev/loop0 /dev/loop1'; kedge first stop --wait; apply second --wait
    for rid in disk#2 disk#1; do kedge first unprovision --rid $rid 2>&1 | grep "is also used by $rid of second"; done
    wipefs /dev/loop0 | grep raid_member; wipefs /dev/loop2 | grep crypto_LUKS

    mdadm --create /dev/md5 --run -e 1.0 -l 1 -n 2 --assume-clean /dev/loop[45]
    printf 'open sesame' | cryptsetup luksFormat -q --pbkdf pbkdf2 --pbkdf-force-iterations 1000 /dev/md5 -
    mdadm --stop /dev/md5; apply half; logs half 'holds linux_raid_member, as well as LUKS'`);
});
