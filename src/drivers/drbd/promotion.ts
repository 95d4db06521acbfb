import { rmSync, writeFileSync } from 'node:fs';
import { currentCopiesOf, type DrbdRecord } from '../../../crds/drbd-resource.js';
import { messageOf } from '../../errors.js';
import { ask, change } from '../../host/storage/tools.js';
import { monotonicNow, sleep } from '../../util/time.js';
import { untilNoConflict } from '../peer-access.js';
import type { CopyKeeper } from './keeper.js';
import { type Promotion, promotableDisks, promotionOf } from './rules.js';
import type { DrbdState } from './state.js';
import { type Drbd, drbdadm, majorVersion, peersOf, permitFile, readState } from './tools.js';

// Makes this node's copy the primary, once the record and DRBD both allow that.

const PAUSE_MS = 250;
/** Two nodes that start together are given the time to find each other, which saves a resync. */
const PEER_PATIENCE_MS = 10_000;
/** A peer that dies or connects at that very moment makes DRBD refuse once. */
const MOST_REFUSALS = 4;

/** DRBD 8.4 names a device by its minor here, and 9 the resource. */
export const roleTarget = ({ values }: Drbd, minor: number): string =>
  majorVersion() >= 9 ? values.res : String(minor);

async function promoteAlone(drbd: Drbd, record: DrbdRecord, state: DrbdState | undefined): Promise<void> {
  // --force takes any disk for good, so it must not be able to change between the look and the command.
  if (state?.link !== 'stand-alone') await drbdadm(drbd, 'disconnect', '--force');
  const disk = (await readState(drbd))?.disk ?? 'gone';
  if (!promotableDisks(record, peersOf(drbd).node).includes(disk)) throw new Error(`its disk is now ${disk}`);
  // Forced, a disk that has just been attached would forget since when the peer is behind, which is a split brain.
  const force = disk === 'Consistent' ? [] : ['--force'];
  writeFileSync(permitFile(drbd), '');
  try {
    await change(drbd, ['drbdsetup', 'primary', roleTarget(drbd, record.minor), ...force]);
  } finally {
    rmSync(permitFile(drbd), { force: true });
  }
}

function carryOut(
  drbd: Drbd,
  { type, record }: Exclude<Promotion, { type: 'wait' }>,
  state: DrbdState | undefined,
): Promise<void> {
  if (type === 'alone') return promoteAlone(drbd, record, state);
  return change(drbd, [
    'drbdsetup',
    'primary',
    roleTarget(drbd, record.minor),
    ...(type === 'first' ? ['--force'] : []),
  ]);
}

/** Gives why it has to wait, if it has. */
async function tryOnce(drbd: Drbd, keeper: CopyKeeper, isPatient: boolean): Promise<string | undefined> {
  const { records, node } = peersOf(drbd);
  let found = await records.read(drbd.values.res);
  if (!found) return 'its copies have yet to be recorded';
  const state = await readState(drbd);
  const promotion = promotionOf(found.spec, node, state && { ...state, hasDiskFailed: keeper.hasDiskFailed });
  if (promotion.type === 'wait') return promotion.reason;
  const isPeerExpected = state?.disk === 'Consistent' && currentCopiesOf(found.spec).length > 1;
  if (isPatient && isPeerExpected) return 'the other copy has yet to connect';
  found = await records.replace(found, promotion.record);
  if (!state?.isPrimary) await carryOut(drbd, promotion, state);
  // Before any write, as what these permit must never be done to data that has been in use since.
  if (found.spec.forces || found.spec.initialises)
    await records.replace(found, { ...found.spec, forces: undefined, initialises: undefined });
  drbd.log(
    `/dev/drbd${found.spec.minor} is the primary${promotion.type === 'alone' ? ', without its peer' : ''}`,
  );
  return undefined;
}

export async function promote(drbd: Drbd, keeper: CopyKeeper): Promise<void> {
  const patienceEnds = monotonicNow() + PEER_PATIENCE_MS;
  for (let refusals = 0; ; await sleep(PAUSE_MS, drbd.signal)) {
    const reason = await keeper
      .inTurn(() => untilNoConflict(drbd.signal, () => tryOnce(drbd, keeper, monotonicNow() < patienceEnds)))
      .catch((error: unknown) => {
        if (drbd.signal.aborted || ++refusals === MOST_REFUSALS) throw error;
        return messageOf(error);
      });
    if (!reason) return keeper.wake();
    drbd.reportCheck(keeper.trouble.fault ?? reason);
  }
}

export async function demote(drbd: Drbd): Promise<void> {
  for (let tries = 1; ; tries++) {
    const state = await readState(drbd);
    if (!state?.isPrimary) return;
    // udev and other scanners open a device for a moment.
    await ask(drbd, ['drbdsetup', 'secondary', roleTarget(drbd, state.minor)]).then(
      () => drbd.log(`/dev/drbd${state.minor} is a secondary`),
      (error: unknown) =>
        tries === MOST_REFUSALS ? Promise.reject(error) : sleep(PAUSE_MS * tries, drbd.signal),
    );
  }
}
