import type { Keywords } from '../../config/language/keyword.js';
import { Interrupted, messageOf } from '../../errors.js';
import type { BlockDevice } from '../../host/storage/block-devices.js';
import { deviceFor } from '../../host/storage/loops.js';
import { disksBeneath, isShutOut, pathsTo, readReservation } from '../../host/storage/reservations.js';
import { requireTool } from '../../host/system/tools.js';
import { getOrAdd } from '../../util/records.js';
import { degraded, failed } from '../disk/redundancy.js';
import type { DeviceUser, Driver, Observation } from '../driver.js';
import { extend, giveUp, type Held, identityOf, keyOf, type Reserver, take, withdraw } from './holding.js';
import { reservationKeywords } from './keywords.js';

// `scsireserv` is a resource of its own beside the disk, which holds the reservation for as long as it is started.

/** A disk tells nobody that it has been taken. */
const POLL_MS = 2000;

/** The SCSI disks that a resource writes to, and the names of whatever else it does. `seen` is its own observation. */
export async function disksOf(
  { devices }: Pick<Driver, 'devices'>,
  user: DeviceUser,
  seen: Observation | undefined,
): Promise<ReturnType<typeof disksBeneath>> {
  const exposed = String(seen?.info?.exposed_devs ?? '').split(' ');
  const paths = [...((await devices?.(user)) ?? []), ...exposed].filter(Boolean);
  return disksBeneath(paths.flatMap((path) => deviceFor(user.host.paths, path) ?? []));
}

/** Gives why some of the resource stays unprotected, if it does. */
async function takeAll(driver: Driver, reserver: Reserver): Promise<string | undefined> {
  const seen = reserver.sibling(reserver.reservation?.of ?? '');
  const { wwids, others } = await disksOf(driver, reserver, seen);
  if (wwids.length > 0) requireTool('sg_persist');
  const key = keyOf(reserver);
  const disks: Held['disks'] = { ...reserver.memo.get()?.disks };
  for (const wwid of wwids) {
    reserver.memo.set({ key, disks: { ...disks, [wwid]: [] } });
    disks[wwid] = await take(reserver, wwid);
  }
  reserver.memo.set({ key, disks, isTaken: true });
  if (others.length > 0) return `${others.join(', ')} cannot be reserved, as only a SCSI disk can`;
  return wwids.length === 0 ? 'no device of its resource was found, so none is reserved' : undefined;
}

async function start(driver: Driver, reserver: Reserver): Promise<void> {
  const gap = await takeAll(driver, reserver).catch(async (error: unknown) => {
    if (error instanceof Interrupted) throw error;
    const cleaner = { ...reserver, signal: reserver.shutdown };
    for (const wwid of Object.keys(reserver.memo.get()?.disks ?? {}))
      await withdraw(cleaner, wwid).catch(() => {});
    // A service that gets the keyword while it runs is not taken down for it.
    if (reserver.reservation?.isInUse() && !reserver.isSelected)
      return `it has failed to reserve its disks: ${messageOf(error)}`;
    await stop(cleaner);
    throw error;
  });
  reserver.memo.set({ key: keyOf(reserver), disks: {}, ...reserver.memo.get(), gap });
}

/** A reservation that stays behind keeps no other node of the service out, so a failure here is only logged. */
async function stop(reserver: Reserver): Promise<void> {
  const { memo, reservation, log } = reserver;
  const why = reservation?.whyItStays();
  if (why && memo.get()) log(`left the reservation for now, as ${why}`);
  if (why) return memo.get() && reservation?.leave(memo.get());
  const ofOthers = reserver
    .siblingIds()
    .flatMap((rid) => (rid === reserver.rid ? [] : (reserver.sibling(rid)?.reserved ?? [])));
  for (const wwid of Object.keys(memo.get()?.disks ?? {}).filter((one) => !ofOthers.includes(one)))
    await giveUp(reserver, wwid).catch((error: unknown) => {
      reserver.shutdown.throwIfAborted();
      log(`left the reservation: ${messageOf(error)}`);
    });
}

const NOT_AGAIN = 'Kedge reserves it again only at the next start';

async function shutOutPaths(reserver: Reserver, wwid: string): Promise<BlockDevice[]> {
  const paths = pathsTo(wwid);
  const answers = await Promise.all(paths.map((path) => isShutOut(reserver, path)));
  return paths.filter((_, index) => answers[index]);
}

async function troubleOf(reserver: Reserver, wwid: string): Promise<Observation | undefined> {
  const key = keyOf(reserver);
  try {
    const { holder, keys, via } = await readReservation(reserver, wwid);
    const other = keys.find((one) => one !== key);
    if (!holder) return degraded(`${via.path} has lost its reservation; ${NOT_AGAIN}`);
    if (holder !== key)
      return failed(
        `the key ${holder} has preempted ${via.path}, so this node cannot write to it; ${NOT_AGAIN}`,
      );
    const [shutOut] = await shutOutPaths(reserver, wwid);
    if (shutOut) return failed(`${shutOut.path} has lost its registration, so writes through it fail`);
    return other
      ? degraded(`the key ${other} has registered on ${via.path}, and can write to it too`)
      : undefined;
  } catch (error) {
    reserver.signal.throwIfAborted();
    return degraded(messageOf(error));
  }
}

/** It never says `down` of what it has started, as a repair would take the disk back from whoever has it now. */
async function status(reserver: Reserver): Promise<Observation> {
  const held = reserver.memo.get();
  if (!held) return { status: 'down' };
  const reserved = held.isTaken ? Object.keys(held.disks) : [];
  const troubles = (await Promise.all(reserved.map((wwid) => troubleOf(reserver, wwid)))).filter(Boolean);
  // A disk of the node's own loses little by it.
  const gap = held.gap && {
    ...degraded(held.gap),
    ...(held.isTaken && !reserver.values.shared && { degradation: undefined }),
  };
  const worst = troubles.find((one) => one?.hindrance) ?? troubles[0] ?? gap;
  return { status: 'up', ...worst, reserved, info: { prkey: keyOf(reserver) } };
}

/** For paths that have come or reconnected. None is registered unless the disk says that this node still holds it. */
async function registerPaths(reserver: Reserver): Promise<boolean> {
  const held = reserver.memo.get();
  if (!held?.isTaken) return false;
  const isHindered = reserver.sibling(reserver.rid)?.hindrance !== undefined;
  const disks = { ...held.disks };
  let hasChanged = false;
  for (const [wwid, known] of Object.entries(held.disks)) {
    const fresh = pathsTo(wwid).filter((path) => !known.includes(identityOf(path)));
    for (const path of isHindered ? await shutOutPaths(reserver, wwid) : fresh) {
      if (!(await extend(reserver, wwid, path))) break;
      disks[wwid] = [...new Set([...(disks[wwid] ?? []), identityOf(path)])];
      reserver.memo.set({ ...held, disks: { ...disks } });
      reserver.log(`registered the path ${path.path}`);
      hasChanged = true;
    }
  }
  return hasChanged;
}

/** Drivers that share their keywords share one table in the reference and the schema. */
const extended = new WeakMap<Keywords, typeof reservationKeywords>();

/** Gives `scsireserv` to a driver that can name its devices. */
export function withReservation(driver: Driver): Driver {
  if (!driver.devices) return driver;
  const keywords = getOrAdd(extended, driver.keywords, () => ({
    ...driver.keywords,
    ...reservationKeywords,
  }));
  const reservation: Driver<typeof reservationKeywords, Held> = {
    id: driver.id,
    summary: 'A SCSI-3 persistent reservation.',
    // All of them, so that a change of the disk's devices restarts this too.
    keywords,
    isFoundation: true,
    isOnBlockDevice: false,
    label: () => 'SCSI reservation',
    status,
    start: (reserver) => start(driver, reserver),
    stop,
    upkeep: registerPaths,
    pollMs: () => POLL_MS,
  };
  return { ...driver, keywords, reservation };
}
