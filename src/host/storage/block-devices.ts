import { constants, readdirSync, statSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { hasCode, messageOf } from '../../errors.js';
import { readTable } from '../system/table-watcher.js';
import { type Asker, ask } from './tools.js';

const MEBIBYTE = 2 ** 20;
/** A DRBD secondary cannot be opened, and says so with this. Node has no name for it. */
const EMEDIUMTYPE = 124;

export interface BlockDevice {
  path: string;
  /** `major:minor`. */
  number: string;
  /** Numbers are reused, and this is not. It is empty for partitions, and before Linux 5.15. */
  sequence: string;
}

export interface Signature {
  type: string;
  uuid: string | null;
  label: string | null;
}

export const attributeFile = ({ number }: Pick<BlockDevice, 'number'>, name: string): string =>
  `/sys/dev/block/${number}/${name}`;

/** Nothing if the path is missing, or is no block device. */
export function blockDevice(path: string): BlockDevice | undefined {
  const info = statSync(path, { bigint: true, throwIfNoEntry: false });
  if (!info?.isBlockDevice()) return undefined;
  const { rdev } = info;
  const number = `${(rdev >> 8n) & 0xfffn}:${(rdev & 0xffn) | ((rdev >> 12n) & 0xfff00n)}`;
  return { path, number, sequence: readTable(attributeFile({ number }, 'diskseq')) };
}

/** Whether its path still leads to the same device. */
export function isPresent({ path, number, sequence }: BlockDevice): boolean {
  const now = blockDevice(path);
  return now?.number === number && now.sequence === sequence && sizeOf(now) > 0;
}

export function sizeOf(device: BlockDevice): number {
  return Number(readTable(attributeFile(device, 'size'))) * 512;
}

/** What a folder holds. It is empty if it is missing, as `slaves` is for a partition. */
export function namesIn(folder: string): string[] {
  try {
    return readdirSync(folder).sort();
  } catch {
    return [];
  }
}

/** The device after all those that it is built on. */
export function withUnderlying(device: BlockDevice): BlockDevice[] {
  const names = namesIn(attributeFile(device, 'slaves'));
  return [...names.flatMap((name) => blockDevice(`/dev/${name}`) ?? []).flatMap(withUnderlying), device];
}

/** By their numbers. */
export function partitionsOf(device: BlockDevice): Map<string, BlockDevice> {
  return new Map(
    namesIn(attributeFile(device, '')).flatMap((name) => {
      const index = readTable(attributeFile(device, `${name}/partition`));
      const partition = index ? blockDevice(`/dev/${name}`) : undefined;
      return partition ? [[index, partition] as const] : [];
    }),
  );
}

/** Whether the kernel holds it: for a mount in any namespace, even a lazily unmounted one, or for LVM or RAID. */
export async function isClaimed({ path }: BlockDevice): Promise<boolean> {
  try {
    await (await open(path, constants.O_RDONLY | constants.O_EXCL)).close();
    return false;
  } catch (error) {
    if (hasCode(error, 'EBUSY')) return true;
    if (hasCode(error, 'ENOENT', 'ENXIO') || (error as NodeJS.ErrnoException).errno === -EMEDIUMTYPE)
      return false;
    throw error;
  }
}

/** Every signature on a device or in a file. An empty list means that it is blank; if that cannot be told, this throws. */
export async function signaturesOf(
  asker: Asker,
  device: BlockDevice | { path: string },
): Promise<Signature[]> {
  try {
    const size = 'number' in device ? sizeOf(device) : statSync(device.path).size;
    if (size === 0) throw new Error('its size is 0');
    const listing = await ask(asker, ['wipefs', '--json', '--output', 'TYPE,UUID,LABEL', device.path]);
    const { signatures = [] }: { signatures?: Signature[] } = JSON.parse(listing || '{}');
    if (signatures.length > 0) return signatures;
    // wipefs finds nothing on a device that it cannot read, too. Signatures lie near the two ends.
    for (const skip of [0, Math.max(0, Math.floor(size / MEBIBYTE) - 4)])
      await ask(asker, [
        'dd',
        `if=${device.path}`,
        'of=/dev/null',
        'bs=1M',
        'count=5',
        `skip=${skip}`,
        'status=none',
      ]);
    return [];
  } catch (cause) {
    asker.signal.throwIfAborted();
    throw new Error(`cannot tell what ${device.path} holds: ${messageOf(cause)}`, { cause });
  }
}

export const isPartitionTable = ({ type }: Pick<Signature, 'type'>): boolean => /^(dos|gpt|PMBR)$/.test(type);

export function describeSignatures(signatures: readonly Signature[]): string {
  const names = signatures.map(({ type }) =>
    isPartitionTable({ type }) ? `a ${type} partition table` : type,
  );
  return [...new Set(names)].join(' and ');
}
