import { readTable } from '../system/table-watcher.js';
import { attributeFile, type BlockDevice, blockDevice, namesIn } from './block-devices.js';

// Linux software RAID, as sysfs and mdadm.conf tell of it.

/** mdadm, blkid and the kernel each punctuate it in their own way. */
export const plainUuid = (text: string): string => text.replace(/[-:. ]/g, '').toLowerCase();

/** How sysfs may show it. With 0.90 metadata, each word is in the host's byte order. */
export function kernelSpellings(uuid: string): string[] {
  const swapped = Buffer.from(uuid, 'hex').swap32().toString('hex');
  return [uuid, swapped].map((hex) => hex.replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-'));
}

const attribute = (array: BlockDevice, name: string): string => readTable(attributeFile(array, `md/${name}`));

/** The device of a stopped array may stay, and is used again for another. */
export const isAssembled = (array: BlockDevice): boolean =>
  !['', 'clear'].includes(attribute(array, 'array_state'));

const arraysIn = (folder: string): BlockDevice[] =>
  namesIn(folder)
    .flatMap((name) => (name.startsWith('md') && blockDevice(`/dev/${name}`)) || [])
    .filter(isAssembled);

export const arrayWithUuid = (uuid: string): BlockDevice | undefined =>
  arraysIn('/sys/block').find((array) => kernelSpellings(uuid).includes(attribute(array, 'uuid')));

export const arrayHolding = (member: BlockDevice): BlockDevice | undefined =>
  arraysIn(attributeFile(member, 'holders'))[0];

/** Whether /dev/md has it under this name, or under what mdadm makes of the name of another host's array. */
export const isLinkedAs = (array: BlockDevice, name: string): boolean =>
  namesIn('/dev/md').some(
    (link) =>
      [link, link.replace(/^.*:/, '').replace(/_\d+$/, '')].includes(name) &&
      blockDevice(`/dev/md/${link}`)?.number === array.number,
  );

export interface ArrayState {
  /** False while it has members and has not been run. */
  isActive: boolean;
  isReadOnly: boolean;
  hasFailed: boolean;
  slots: number;
  /** How many of the slots have no member that is in sync. */
  missing: number;
  faulty: string[];
  /** Such as `recover`, `resync` or `check`. */
  sync?: { action: string; percent: number };
}

export function stateOf(array: BlockDevice): ArrayState {
  const [state, action] = [attribute(array, 'array_state'), attribute(array, 'sync_action')];
  const [slots, missing] = [
    Number.parseInt(attribute(array, 'raid_disks'), 10),
    Number(attribute(array, 'degraded')),
  ];
  const bearable: Record<string, number> = { raid4: 1, raid5: 1, raid6: 2 };
  const [done = 0, all] = attribute(array, 'sync_completed').split('/').map(Number);
  return {
    isActive: state !== 'inactive',
    isReadOnly: state === 'readonly',
    hasFailed: state === 'broken' || missing > (bearable[attribute(array, 'level')] ?? slots - 1),
    slots,
    missing,
    faulty: namesIn(attributeFile(array, 'md'))
      .filter((name) => name.startsWith('dev-') && attribute(array, `${name}/state`).includes('faulty'))
      .map((name) => `/dev/${name.slice('dev-'.length)}`),
    sync: ['', 'idle', 'frozen'].includes(action)
      ? undefined
      : { action, percent: all ? Math.floor((100 * done) / all) : 0 },
  };
}

const CONFIGURATIONS = ['/etc/mdadm.conf', '/etc/mdadm/mdadm.conf'];

export function readConfiguration(): string {
  const files = CONFIGURATIONS.flatMap((file) => [
    file,
    ...namesIn(`${file}.d`).flatMap((name) => (name.endsWith('.conf') ? `${file}.d/${name}` : [])),
  ]);
  return files.map(readTable).join('\n');
}

/** Whether udev would assemble an array of another host. Only the first AUTO line counts, and its first match. */
export function allowsAutoAssembly(configuration: string): boolean {
  const [, words = ''] = /^AUTO\b(.*(?:\n[ \t].*)*)/im.exec(configuration.replace(/#.*/g, '')) ?? [];
  return /\s([+-])(?:all|1\.x)\b/i.exec(words)?.[1] !== '-';
}
