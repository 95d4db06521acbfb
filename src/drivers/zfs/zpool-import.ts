import { existsSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { messageOf } from '../../errors.js';
import { blockDevice, partitionsOf, signaturesOf } from '../../host/storage/block-devices.js';
import { deviceFor } from '../../host/storage/loops.js';
import { change } from '../../host/storage/tools.js';
import { guidOf, importable, lastHostIn, listingOf } from '../../host/storage/zpool.js';
import { monotonicNow, sleep } from '../../util/time.js';
import type { Resource } from '../driver.js';
import type { zpoolKeywords } from './zpool-keywords.js';

// Finds, imports and exports the pool of a disk.zpool.

export interface Imported {
  /** As it was last set. */
  multihost?: boolean;
}

export interface MadePool {
  /** Absent until its draft has been created. */
  guid?: string;
  /** Noted just before `zpool destroy`, after which only its labels are left to wipe. */
  isDoomed?: boolean;
}

export type PoolDisk = Resource<typeof zpoolKeywords, Imported, MadePool>;

/** A pool is busy for a moment after its last unmount. */
const RELEASE_MS = 5000;
const DEVICE_FOLDERS = ['/dev', '/dev/mapper', ...['vdev', 'id', 'path'].map((by) => `/dev/disk/by-${by}`)];

const isGrouping = (word: string): boolean =>
  /^(mirror|raidz[123]?|draid[123]?(:\w+)*|log|cache|spare|special|dedup)$/.test(word);

/** With each device as a whole path. The file of a disk.loop stands for its device. */
export function vdevOf({ values, host }: PoolDisk): string[] {
  return (values.vdev ?? []).map((word) => {
    if (isGrouping(word)) return word;
    const paths = word.startsWith('/') ? [word] : DEVICE_FOLDERS.map((folder) => join(folder, word));
    const path = paths.find((one) => existsSync(one)) ?? paths[0] ?? word;
    return deviceFor(host.paths, path)?.path ?? path;
  });
}

export const pathsOf = (disk: PoolDisk): string[] => vdevOf(disk).filter((word) => !isGrouping(word));

/** By folder, as ZFS may have partitioned a disk, and a disk may have been replaced. */
const searchOf = (disk: PoolDisk): string[] =>
  [...new Set(pathsOf(disk).map(dirname))]
    .filter((folder) => existsSync(folder))
    .flatMap((folder) => ['-d', folder]);

export const findExported = (disk: PoolDisk, name: string): Promise<string[]> =>
  importable(disk, name, searchOf(disk));

/** Whether the pool of its name lies on none of its `vdev`, as one of the host's own would. */
export async function isNamesake(disk: PoolDisk, guid: string): Promise<boolean> {
  const paths = pathsOf(disk);
  if (paths.length === 0 || disk.provisionMemo.get()?.guid === guid) return false;
  const listed = (await listingOf(disk, disk.values.name, searchOf(disk)))
    .split(/\s+/)
    .map((word) => basename(word));
  if (paths.some((path) => listed.includes(basename(path)))) return false;
  // ZFS may know a disk by another name, and puts its labels in a partition.
  for (const device of paths.flatMap((path) => blockDevice(path) ?? []))
    for (const part of [device, ...partitionsOf(device).values()])
      if ((await signaturesOf(disk, part)).some(({ uuid }) => uuid === guid)) return false;
  return true;
}

/** With no cache file, the host does not import it by itself at the next boot. */
export function importPool(
  disk: PoolDisk,
  guid: string,
  { name = disk.values.name, byForce = false } = {},
): Promise<void> {
  const options = [...(byForce ? ['-f'] : []), '-o', 'cachefile=none', ...searchOf(disk)];
  return change(disk, ['zpool', 'import', ...options, guid, name]);
}

const shortName = (host: string): string | undefined => host.toLowerCase().split('.')[0];

/**
 * A pool that was not exported needs force. The claim on a shared disk proves that the service's other nodes have
 * let it go or are off, and proves nothing of any other host. A node of an earlier release skips an optional pool.
 */
export async function takeOver(disk: PoolDisk, guid: string): Promise<void> {
  const { values, isExclusive } = disk;
  try {
    await importPool(disk, guid);
  } catch (cause) {
    const host = lastHostIn(messageOf(cause));
    if (!host) throw cause;
    const isPeer = disk.peers().some((node) => shortName(node) === shortName(host));
    if (!isPeer || !values.shared || !isExclusive || values.optional)
      throw new Error(
        `${host} has not exported ${values.name}, and may still be writing to it. Kedge takes a pool by force only if it is shared, is not optional, and was on another node of the service. If ${host} is off, run zpool import -f ${values.name}`,
        { cause },
      );
    disk.log(`importing ${values.name} by force, as ${host} did not export it`);
    await importPool(disk, guid, { byForce: true });
  }
}

export async function release(disk: PoolDisk, verb: 'export' | 'destroy', name: string): Promise<void> {
  const giveUpAt = monotonicNow() + RELEASE_MS;
  while (await guidOf(disk, name)) {
    try {
      return await change(disk, ['zpool', verb, name]);
    } catch (error) {
      if (monotonicNow() > giveUpAt || !messageOf(error).includes('busy')) throw error;
      await sleep(200, disk.signal);
    }
  }
}
