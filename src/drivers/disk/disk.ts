import { messageOf } from '../../errors.js';
import { Scsi } from '../../host/storage/scsi.js';
import { allocate, arrayOf, deallocate, describeDisk, locate, otherUserOf } from '../array/allocation.js';
import type { ArrayContext, Claim, Mapping } from '../array/array.js';
import { attach, detach, discover, resize } from '../array/attachment.js';
import { diskKeywords } from '../array/keywords.js';
import type { Driver, Observation, Resource } from '../driver.js';

/** sysfs sends no event when a path fails. */
const POLL_MS = 10_000;

/** The block device that a start found. */
interface Attached {
  wwn: string;
  name: string;
  device: string;
}

type Disk = Resource<typeof diskKeywords, Attached, Claim[]>;

async function mapHere(disk: Disk, context: ArrayContext): Promise<Mapping> {
  const { values } = disk;
  if (!values.array && values.disk_id) return { wwn: values.disk_id };
  try {
    const array = await arrayOf(disk, context);
    return await array.map(await locate(disk, array), values);
  } catch (error) {
    disk.signal.throwIfAborted();
    // A failover need not wait for the array's management while its data path works.
    if (!values.disk_id || !(await discover(context, values.disk_id))) throw error;
    disk.log(`going on with the device that is here: ${messageOf(error)}`);
    return { wwn: values.disk_id };
  }
}

function observe(scsi: Scsi, attached: Attached | undefined): Observation {
  if (!attached) return { status: 'down' };
  const { name, wwn, device } = attached;
  const found = scsi.describe(name, wwn);
  if (!found) return { status: 'down', log: [{ level: 'error', message: `${device} is gone` }] };
  const info = { exposed_devs: device, disk_id: wwn, size: found.size };
  if (found.paths.some((path) => scsi.isRunning(path))) return { status: 'up', info };
  const log = [{ level: 'warn' as const, message: `no path to ${device} works` }];
  return { status: 'warn', isBeyondRestart: true, log, info };
}

/** It has no `fence`, as a device that no process or mount uses writes nothing. */
export function diskDriverOn(scsi: Scsi): Driver<typeof diskKeywords, Attached, Claim[]> {
  const contextOf = ({ host, signal }: Disk): ArrayContext => ({ processes: host.processes, scsi, signal });
  return {
    id: 'disk.disk',
    summary:
      'A disk of a TrueNAS or Symmetrix array. It exposes its block device, or its multipath device if it has one.',
    keywords: diskKeywords,
    isFoundation: true,
    isOnBlockDevice: true,
    label: describeDisk,
    dataPaths: (values) => [describeDisk(values)],
    devices: async () => [],
    attachesDevice: true,

    validate({ array, name, diskgroup, disk_id }) {
      if (disk_id) return [];
      if (!array)
        return [
          {
            keyword: 'array',
            message: 'needs a value, unless disk_id has one; for a disk from a pool, use a volume resource',
          },
        ];
      if (!name) return [{ keyword: 'name', message: 'needs a value, unless disk_id has one' }];
      return diskgroup ? [] : [{ keyword: 'diskgroup', message: 'needs a value, unless disk_id has one' }];
    },

    status: async ({ memo }) => observe(scsi, memo.get()),

    async provision(disk) {
      if (!disk.values.array && disk.values.disk_id) return;
      const array = await arrayOf(disk, contextOf(disk));
      await array.map(await allocate(disk, array), disk.values);
    },

    unprovision: (disk) => deallocate(disk, contextOf(disk)),

    async start(disk) {
      const mapping = await mapHere(disk, contextOf(disk));
      const { name, device } = await attach(contextOf(disk), mapping);
      disk.memo.set({ wwn: mapping.wwn, name, device });
    },

    /** The mapping stays. The devices go, so that none is left over if another node destroys the disk. */
    async stop(disk) {
      const wwn = disk.memo.get()?.wwn;
      if (wwn && !otherUserOf(disk, wwn)) await detach(contextOf(disk), wwn);
    },

    async upkeep(disk) {
      const { size } = disk.values;
      const attached = disk.memo.get();
      const found = attached && scsi.describe(attached.name, attached.wwn);
      if (!size || !disk.values.array || !found || found.size >= size) return false;
      const array = await arrayOf(disk, contextOf(disk));
      // By WWN, so that it is the disk in use that grows, whatever has that name by now.
      const onArray = await locate({ ...disk, values: { ...disk.values, disk_id: attached.wwn } }, array);
      if (onArray.size < size) await array.grow(onArray, size);
      await resize(contextOf(disk), attached, size);
      disk.log(`grew ${attached.device} to at least ${size} bytes`);
      return true;
    },

    watch({ host, memo }, onChange) {
      const device = memo.get()?.device;
      return device ? host.pathWatcher.watch(device, onChange) : () => {};
    },

    pollMs: () => POLL_MS,
  };
}

export const diskDisk = diskDriverOn(new Scsi());
