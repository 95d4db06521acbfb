import { realpathSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import { readTable } from '../system/table-watcher.js';
import { attributeFile, type BlockDevice, blockDevice, namesIn } from './block-devices.js';
import { type Asker, attemptWithin, type ToolCall, toolFailure } from './tools.js';

// SCSI-3 persistent reservations, through sg_persist. A disk is known by its WWID, and each path to it registers apart.

/** Write exclusive, registrants only: every path that has registered may write, and no other. */
export const RESERVATION_TYPE = '--prout-type=5';
/** sg_persist's exit codes. After any change by another host, the disk answers one command with a unit attention. */
export const UNIT_ATTENTION = 6;
export const REFUSALS = [5, 9];
export const CONFLICT = 24;
export const MOST_ATTENTIONS = 5;
const ANSWER_LIMIT_MS = 10_000;

export interface Reservation {
  /** The key that holds it, if one does. Keys are in hexadecimal, as sg_persist prints them. */
  holder: string | undefined;
  /** One for each path that has registered, of any host. */
  keys: string[];
}

const wwidOf = (name: string): string => readTable(`/sys/block/${name}/device/wwid`).replace(/\s+/g, ' ');
const isScsi = (name: string): boolean => namesIn(`/sys/block/${name}/device/scsi_disk`).length > 0;

/** The kernel's names of the whole disks at the bottom of a device. */
function lowestBeneath(folder: string): string[] {
  const real = realpathSync(folder);
  if (readTable(`${real}/partition`)) return lowestBeneath(dirname(real));
  const lower = namesIn(`${real}/slaves`);
  return lower.length > 0
    ? lower.flatMap((name) => lowestBeneath(`${real}/slaves/${name}`))
    : [basename(real)];
}

/** The SCSI disks that the devices lie on, and the names of whatever else they do. */
export function disksBeneath(devices: readonly BlockDevice[]): { wwids: string[]; others: string[] } {
  const names = [...new Set(devices.flatMap((device) => lowestBeneath(attributeFile(device, ''))))];
  const disks = names.filter((name) => isScsi(name) && wwidOf(name));
  return {
    wwids: [...new Set(disks.map(wwidOf))].sort(),
    others: names.filter((name) => !disks.includes(name)).map((name) => `/dev/${name}`),
  };
}

/** Those that take commands at this moment. */
export function pathsTo(wwid: string): BlockDevice[] {
  const works = (name: string): boolean => readTable(`/sys/block/${name}/device/state`) === 'running';
  return namesIn('/sys/block')
    .filter((name) => name.startsWith('sd') && works(name) && wwidOf(name) === wwid)
    .flatMap((name) => blockDevice(`/dev/${name}`) ?? []);
}

async function query(asker: Asker, { path }: BlockDevice, action: string): Promise<string> {
  const call: ToolCall = ['sg_persist', '--no-inquiry', '--readonly', '--in', action, path];
  for (let tries = 1; ; tries++) {
    const result = await attemptWithin(asker, ANSWER_LIMIT_MS, call);
    if (!result) throw new Error(`${path} does not answer`);
    if (result.code === 0) return result.stdout;
    if (REFUSALS.includes(result.code ?? 0)) throw new Error(`${path} has no persistent reservations`);
    if (result.code !== UNIT_ATTENTION || tries === MOST_ATTENTIONS)
      throw toolFailure(call, result, result.stderr || result.stdout);
  }
}

/** Whether the disk can keep registrations through its own loss of power. */
export const canPersist = (asker: Asker, path: BlockDevice): Promise<boolean> =>
  query(asker, path, '--report-capabilities').then(
    (text) => text.includes('(PTPL_C): 1'),
    () => false,
  );

/** WRITE(10) of no blocks. */
const EMPTY_WRITE = ['2a', ...Array<string>(9).fill('00')];

/** Whether a reservation refuses this path's writes. Some targets forget a registration when the path reconnects. */
export async function isShutOut(asker: Asker, { path }: BlockDevice): Promise<boolean> {
  for (let tries = 1; ; tries++) {
    const result = await attemptWithin(asker, ANSWER_LIMIT_MS, [
      'sg_raw',
      '--readonly',
      path,
      ...EMPTY_WRITE,
    ]);
    if (result?.code !== UNIT_ATTENTION || tries === MOST_ATTENTIONS) return result?.code === CONFLICT;
  }
}

/** Asks through the first path that answers, and gives that path too. */
export async function readReservation(
  asker: Asker,
  wwid: string,
): Promise<Reservation & { via: BlockDevice }> {
  let failure: unknown = new Error(`no path to the disk ${wwid} works`);
  for (const via of pathsTo(wwid)) {
    try {
      const holder = /\bKey=(0x[0-9a-f]+)/.exec(await query(asker, via, '--read-reservation'))?.[1];
      const keys = (await query(asker, via, '--read-keys')).match(/(?<=^\s+)0x[0-9a-f]+$/gm) ?? [];
      return { holder, keys, via };
    } catch (error) {
      asker.signal.throwIfAborted();
      failure = error;
    }
  }
  throw failure;
}
