import { launch } from './sandbox.js';
import { until } from './until.js';

const TARGET = 'iqn.2000-01.test:san';
export const MDADM = '/usr/local/lib/kedge-test/mdadm';
export const SAN_NEEDS = ['tgtd', 'iscsid', 'sg_persist', MDADM];

/** Two disks from tgt, which has reservations but cannot abort. Gives the way to run tgtadm. */
export async function serveWithTgt(node) {
  const script = `mount -t tmpfs run /run; tgtd --foreground &
    until tgtadm --mode system --op show; do sleep 0.1; done
    tgtadm --lld iscsi --op new --mode target --tid 1 --targetname ${TARGET}
    for lun in 1 2; do
      truncate -s 48M lun$lun; tgtadm --lld iscsi --op new --mode logicalunit --tid 1 --lun $lun -b $PWD/lun$lun
    done
    tgtadm --lld iscsi --op bind --mode target --tid 1 -I ALL; touch serving; wait`;
  launch([...node.enter, 'unshare', '-m', 'sh', '-ec', script], { env: node.env });
  await until(() => node.exists('serving'));
  return (words) => node.sh(`nsenter -m -t $(pidof tgtd) tgtadm --lld iscsi ${words}`);
}

/** Two disks from the kernel's own target, in a guest. */
export const serveWithLio = (guest) =>
  guest.sh(`modprobe -a target_core_file iscsi_target_mod; mount -t configfs c /sys/kernel/config
    mkdir -p /{var,etc}/target/pr; cd /sys/kernel/config/target; group=iscsi/${TARGET}/tpgt_1
    for lun in 1 2; do
      disk=$PWD/core/fileio_0/d$lun; mkdir -p $disk $group/lun/lun_$lun
      echo fd_dev_name=/run/lun$lun,fd_dev_size=${48 * 2 ** 20} >$disk/control
      echo 0000000$lun >$disk/wwn/vpd_unit_serial; echo 1 >$disk/enable; ln -s $disk $group/lun/lun_$lun/d
    done
    mkdir $group/np/${guest.address}:3260
    for a in authentication=0 generate_node_acls=1 cache_dynamic_acls=1 demo_mode_write_protect=0; do
      echo \${a#*=} >$group/attrib/\${a%=*}
    done
    echo 1 >$group/enable`);

/** Adds one path to each of the two disks, and gives their devices. The first are also /dev/lun1 and /dev/lun2. */
export async function logIn(guest, server, path = 'a') {
  const node = `iscsiadm -m node -T ${TARGET} -p ${server.address} -I ${path}`;
  const before = await guest.sh(`modprobe -a iscsi_tcp sd_mod raid1 dm_multipath dm_round_robin
    cp ${MDADM}/sbin/mdadm /usr/sbin; echo 'AUTO -all' >/etc/mdadm.conf
    echo InitiatorName=iqn.2000-01.test:${guest.name} >/etc/iscsi/initiatorname.iscsi
    pidof iscsid >/dev/null || iscsid; ls /sys/block
    { iscsiadm -m iface -I ${path} -o new; ${node} -o new; ${node} --login; } >/dev/null`);
  const devices = await until(async () => {
    const lines = await guest.sh(
      'for d in /sys/block/sd*; do echo $(ls $d/device/scsi_device) ${d##*/}; done',
    );
    const added = lines.split('\n').filter((line) => !before.split('\n').includes(line.split(' ')[1]));
    return added.length === 2 && added.sort().map((line) => `/dev/${line.split(' ')[1]}`);
  });
  if (path === 'a') await guest.sh(`ln -s ${devices[0]} /dev/lun1; ln -s ${devices[1]} /dev/lun2`);
  return devices;
}

/** Rewrites the device's last sector, by hand and past any cache. */
export async function canWrite(guest, device) {
  const script = `dd if=/dev/zero of=${device} seek=$(($(blockdev --getsz ${device}) - 1)) count=1 oflag=direct`;
  // The first command after a change only learns of it.
  const { code, output } = await guest.attempt(`sg_turs -n 3 ${device} || true; ${script}`);
  if (code !== 0 && !output.includes('Invalid exchange')) throw new Error(output);
  return code === 0;
}

export async function keysOn(guest, device) {
  const read = `sg_persist --no-inquiry --in --read-keys ${device}`;
  return (await guest.sh(`${read} >/dev/null || true; ${read}`)).match(/(?<=^\s+)0x\w+$/gm) ?? [];
}
