import { createHash } from 'node:crypto';
import PQueue from 'p-queue';
import { formatPath } from '../../config/language/object-path.js';
import { describeExit } from '../../host/process/spawn.js';
import type { BlockDevice } from '../../host/storage/block-devices.js';
import {
  canPersist,
  MOST_ATTENTIONS,
  pathsTo,
  REFUSALS,
  RESERVATION_TYPE,
  readReservation,
  UNIT_ATTENTION,
} from '../../host/storage/reservations.js';
import { requireTool } from '../../host/system/tools.js';
import { getOrAdd } from '../../util/records.js';
import type { Resource } from '../driver.js';
import type { reservationKeywords } from './keywords.js';

// Takes, extends and gives up the reservation of one disk.

export interface Held {
  key: string;
  /** By WWID, the paths that have registered. A disk is noted before it is touched. */
  disks: Record<string, string[]>;
  /** No other node could write to any of them when the start ended. */
  isTaken?: boolean;
  /** Why the start has left the resource unprotected, in whole or in part, as a clause. */
  gap?: string;
}

export type Reserver = Resource<typeof reservationKeywords, Held>;

const NOBODYS_KEY = '0x6b65646765';

const digest = (text: string): string => createHash('sha256').update(text).digest('hex');

/** The keys of one object's nodes begin alike, which tells them from those of anyone else. */
const PREFIX_LENGTH = '0x'.length + 8;

/** It goes by the object's path, so that one which is deleted and applied again can take its disks back. */
export function keyOf({ memo, object, reservation }: Reserver): string {
  const prefix = `0x1${digest(`${reservation?.clusterId} ${formatPath(object)}`)}`.slice(0, PREFIX_LENGTH);
  return memo.get()?.key ?? prefix + digest(reservation?.node ?? '').slice(0, 8);
}

/** A name is given to another path once this one has gone, and its sequence number is not. */
export const identityOf = ({ number, sequence }: BlockDevice): string => `${number}/${sequence}`;

/** Gives the exit code. The command begins only while the node has its lease, and a fence kills it. */
async function tell({ commands, signal }: Reserver, { path }: BlockDevice, ...words: string[]) {
  const argv = [requireTool('sg_persist'), '--no-inquiry', '--out', ...words, path];
  for (let tries = 1; ; tries++) {
    const exit = await commands.run({ argv }, signal);
    if (exit.code !== UNIT_ATTENTION || tries === MOST_ATTENTIONS) return exit;
  }
}

async function order(
  reserver: Reserver,
  path: BlockDevice,
  action: string,
  ...words: string[]
): Promise<void> {
  const exit = await tell(reserver, path, action, ...words);
  if (exit.code === 0) return;
  throw new Error(`sg_persist ${action} ${path.path} ${describeExit(exit)}`);
}

async function register(reserver: Reserver, path: BlockDevice): Promise<void> {
  const key = `--param-sark=${keyOf(reserver)}`;
  // A disk that claims to be able may still refuse, as when it has nowhere to keep them.
  const hasPersisted =
    (await canPersist(reserver, path)) &&
    (await tell(reserver, path, '--register-ignore', key, '--param-aptpl')).code === 0;
  if (!hasPersisted) await order(reserver, path, '--register-ignore', key);
}

const unregister = (reserver: Reserver, path: BlockDevice) =>
  tell(reserver, path, '--register-ignore', '--param-sark=0');

function assertMayPreempt(reserver: Reserver, { path }: BlockDevice, others: readonly string[]): void {
  const foreign = others.find((key) => !key.startsWith(keyOf(reserver).slice(0, PREFIX_LENGTH)));
  if (foreign)
    throw new Error(
      `${path} is reserved or registered with the key ${foreign}, which is not of this ${reserver.object.kind === 'vol' ? 'volume' : 'service'}; stop what uses the disk, or clear it with sg_persist`,
    );
  if (others.length > 0 && !reserver.reservation?.mayPreempt && reserver.peers().length > 0)
    throw new Error(
      `another node has reserved ${path}, and only the owner of a failover service takes a reservation over`,
    );
}

/** Now, and not in the takeover that needs it. A disk that can abort finds no such key, and answers with a conflict. */
async function assertCanAbort(reserver: Reserver, path: BlockDevice, asOwner: string[]): Promise<void> {
  const { code } = await tell(reserver, path, '--preempt-abort', ...asOwner, `--param-sark=${NOBODYS_KEY}`);
  if (REFUSALS.includes(code ?? 0))
    throw new Error(
      `${path.path} cannot abort a lost node's commands; to do without that, set no_preempt_abort = true`,
    );
}

/** Two services on one node share its paths, and each would register its key over the other's. */
const turns = new Map<string, PQueue>();

/** Resolves once the disk itself has said that only this node can write. Gives the paths that have registered. */
export const take = (reserver: Reserver, wwid: string): Promise<string[]> =>
  getOrAdd(turns, wwid, () => new PQueue({ concurrency: 1 })).add(() => takeInTurn(reserver, wwid));

async function takeInTurn(reserver: Reserver, wwid: string): Promise<string[]> {
  const key = keyOf(reserver);
  const { holder, keys, via } = await readReservation(reserver, wwid);
  const others = [...new Set([...(holder ? [holder] : []), ...keys])].filter((other) => other !== key);
  assertMayPreempt(reserver, via, others);
  await register(reserver, via);
  const asOwner = [`--param-rk=${key}`, RESERVATION_TYPE];
  const { no_preempt_abort } = reserver.values;
  if (!holder) await order(reserver, via, '--reserve', ...asOwner);
  if (!no_preempt_abort) await assertCanAbort(reserver, via, asOwner);
  for (const other of others)
    await order(
      reserver,
      via,
      no_preempt_abort ? '--preempt' : '--preempt-abort',
      ...asOwner,
      `--param-sark=${other}`,
    );
  const paths = pathsTo(wwid);
  for (const path of paths) if (path.number !== via.number) await register(reserver, path);
  const after = await readReservation(reserver, wwid);
  if (after.holder !== key || after.keys.some((other) => other !== key))
    throw new Error(`${via.path} has taken the commands, and yet is not reserved for this node alone`);
  reserver.log(
    `${others.length > 0 ? `preempted ${others.join(', ')} on` : 'reserved'} ${via.path}, with the key ${key}`,
  );
  return paths.map(identityOf);
}

/** For a path that has come or reconnected since the start. Returns false, and leaves it unregistered, if the reservation is lost. */
export async function extend(reserver: Reserver, wwid: string, path: BlockDevice): Promise<boolean> {
  const isHeld = async (): Promise<boolean> =>
    (await readReservation(reserver, wwid)).holder === keyOf(reserver);
  if (!(await isHeld())) return false;
  await register(reserver, path);
  if (await isHeld()) return true;
  await unregister(reserver, path);
  return false;
}

/** Beside another node's reservation, a registration would let this node write too. */
export async function withdraw(reserver: Reserver, wwid: string): Promise<{ isHeld: boolean }> {
  const key = keyOf(reserver);
  const { holder, keys } = await readReservation(reserver, wwid);
  for (const path of holder !== key && keys.includes(key) ? pathsTo(wwid) : [])
    await unregister(reserver, path);
  return { isHeld: holder === key };
}

/** It never takes away another node's reservation: the disk refuses `clear` from a path that has been preempted. */
export async function giveUp(reserver: Reserver, wwid: string): Promise<void> {
  if (!(await withdraw(reserver, wwid)).isHeld) return;
  const clear = async (path: BlockDevice): Promise<boolean> =>
    (await tell(reserver, path, '--clear', `--param-rk=${keyOf(reserver)}`)).code === 0;
  // After a reboot, the key is on paths that no longer exist.
  for (const path of pathsTo(wwid))
    if ((await clear(path)) || !(await extend(reserver, wwid, path)) || (await clear(path))) return;
  throw new Error(`the disk ${wwid} has refused to end the reservation`);
}
