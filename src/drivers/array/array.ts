import { createHash } from 'node:crypto';
import type { Values } from '../../config/language/keyword.js';
import type { Processes } from '../../host/process/processes.js';
import type { Scsi } from '../../host/storage/scsi.js';
import type { PoolUsage } from '../pool-driver.js';
import type { diskKeywords } from './keywords.js';

/**
 * A storage array, for the length of one action. Every change copes with finding its work done or half
 * done, as the answer to any request may be lost.
 */
export interface StorageArray {
  usage(diskgroup: string): Promise<PoolUsage>;
  /** By `disk_id` if that is set, and otherwise by name. */
  find(request: DiskRequest): Promise<ArrayDisk | undefined>;
  /** What `create` made for this claim, and never a disk that merely has its name. */
  findClaimed(claim: Claim): Promise<ArrayDisk[]>;
  /**
   * Refuses before it makes anything if the disk could not be mapped to this host. An array that cannot keep
   * the mark calls `noteWwn` before it lets go of it.
   */
  create(request: NewDisk, claim: Claim, noteWwn: (wwn: string) => Promise<void>): Promise<ArrayDisk>;
  /** Lets this host reach the disk. */
  map(disk: ArrayDisk, request: DiskRequest): Promise<Mapping>;
  /** To at least `size`, which must be more than it has. */
  grow(disk: ArrayDisk, size: number): Promise<void>;
  /** From every host. */
  unmap(disk: ArrayDisk): Promise<void>;
  destroy(disk: ArrayDisk): Promise<void>;
}

export interface ArrayContext {
  processes: Processes;
  scsi: Scsi;
  signal: AbortSignal;
}

export type DiskRequest = Values<typeof diskKeywords> & { shared: boolean };
export type NewDisk = DiskRequest & { size: number };

/** Kedge's intent to create a disk, which is on this node's disk before the array hears of it. */
export interface Claim {
  array: string;
  diskgroup: string;
  name: string;
  /** Random, and given to the array in the very request that creates the disk. */
  mark: string;
  wwn?: string;
}

export interface ArrayDisk {
  /** What the array calls it: a dataset, or a device number. */
  id: string;
  size: number;
  /** A zvol has none until it is exported. */
  wwn?: string;
  /** Why it must not be destroyed. */
  obstacle?: string;
}

export interface Mapping {
  wwn: string;
  iscsi?: { target: string; portals: string[] };
}

const LONGEST_NAME = 64;

/** Short enough for either array, and still different for different texts. */
export function hashedName(name: string, text: string): string {
  const hash = createHash('sha256').update(text).digest('hex').slice(0, 12);
  return `${name.slice(0, LONGEST_NAME - hash.length - 1)}-${hash}`;
}

export const fittedName = (name: string): string =>
  name.length > LONGEST_NAME ? hashedName(name, name) : name;
