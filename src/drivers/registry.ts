import { appForking } from './app/forking.js';
import { appOcf } from './app/ocf.js';
import { appSimple } from './app/simple.js';
import { appSystemd } from './app/systemd.js';
import { CONTAINER_DRIVERS, CONTAINER_TASKS } from './container/drivers.js';
import { diskCrypt } from './disk/crypt.js';
import { diskDisk } from './disk/disk.js';
import { diskLoop } from './disk/loop.js';
import { diskLv } from './disk/lv.js';
import { diskMd } from './disk/md.js';
import { diskRaw } from './disk/raw.js';
import { diskLvm, diskVg } from './disk/vg.js';
import { diskDrbd } from './drbd/drbd.js';
import type { Driver } from './driver.js';
import { fsBind } from './fs/bind.js';
import { BLOCK_FILESYSTEMS } from './fs/block.js';
import { DEVICELESS_FILESYSTEMS } from './fs/deviceless.js';
import { fsDirectory } from './fs/directory.js';
import { fsFlag } from './fs/flag.js';
import { appHaproxy } from './haproxy/haproxy.js';
import { ipCni } from './ip/cni.js';
import { ipHost } from './ip/host.js';
import { ipDocker, ipNetns } from './ip/netns.js';
import { appPostgres } from './postgres/postgres.js';
import { withReservation } from './reservation/reservation.js';
import { shareNfs } from './share/nfs.js';
import { syncRsync } from './sync/rsync.js';
import { syncZfs } from './sync/zfs.js';
import { syncZfssnap } from './sync/zfssnap.js';
import { taskHost } from './task/host.js';
import { volume } from './volume/volume.js';
import { fsZfs } from './zfs/filesystem.js';
import { diskZpool } from './zfs/zpool.js';
import { diskZvol } from './zfs/zvol.js';

const ALL: readonly Driver[] = [
  // First, as DEFAULT describes a keyword that several drivers have in the words of the last.
  ...CONTAINER_DRIVERS,
  ...CONTAINER_TASKS,
  appPostgres,
  appHaproxy,
  appSystemd,
  appForking,
  appOcf,
  appSimple,
  diskDisk,
  diskDrbd,
  diskLoop,
  diskLv,
  diskVg,
  diskLvm,
  diskMd,
  diskCrypt,
  diskZpool,
  diskZvol,
  diskRaw,
  fsBind,
  fsDirectory,
  fsFlag,
  ...BLOCK_FILESYSTEMS,
  ...DEVICELESS_FILESYSTEMS,
  fsZfs,
  ipCni,
  ipNetns,
  ipDocker,
  ipHost,
  shareNfs,
  syncRsync,
  syncZfs,
  syncZfssnap,
  taskHost,
  volume,
];

export const DRIVERS: readonly Driver[] = ALL.map(withReservation);
