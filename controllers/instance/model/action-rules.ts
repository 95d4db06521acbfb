import type { InstanceReport, InstanceSpec, InstanceState } from '../../../crds/instance.js';
import { destroysData, type Request } from '../../../crds/orders.js';
import type { Lease } from '../../../src/cluster/membership/lease.js';
import { sameJson } from '../../../src/util/records.js';
import { type Declared, needsRestart } from './declared.js';
import { type Desired, isHeadedDown } from './desired.js';

// How a plan is carried out, as opposed to what it holds. Pure.

/** Whether a stop syncs once more first. */
export function syncsLast(
  spec: InstanceSpec,
  { state, orders }: Desired,
  request: Request | undefined,
): boolean {
  // With no claim, as after an eviction, this node's data is no longer the service's.
  if (state === 'fenced' || spec.claim === undefined || orders?.forceDelete) return false;
  if (request) return request.action === 'stop' && !request.rids && !request.force && !request.skipsSync;
  if (state === 'deleted') return spec.isSpare === true;
  return (
    ['stopped', 'shutdown', 'drained'].includes(state) || (state === 'frozen' && orders?.stopped === true)
  );
}

/** A local request says so itself. What is shared is unprovisioned by the node that provisioned it. */
export function isLeader({ isFollower }: InstanceSpec, request: Request | undefined): boolean {
  if (request && (destroysData(request.action) || (request.local && request.action === 'provision')))
    return !request.follower;
  return !isFollower;
}

/**
 * Whether a new spec makes the step on these resources pointless. A freeze or an abort lets it finish. A start may
 * hang on a keyword that needs no restart: its `check`, or under a new trial any that a rollback takes back.
 */
export function isCalledOff(
  rids: readonly string[] | undefined,
  present: Declared | undefined,
  next: Declared,
  { state, orders }: Desired,
  hasNewTrial: boolean,
): boolean {
  const isStillWanted = (rid: string): boolean => {
    const [before, after] = [present?.resources.get(rid), next.resources.get(rid)];
    return (
      before !== undefined &&
      after !== undefined &&
      !needsRestart(before, after) &&
      before.config.texts.check === after.config.texts.check &&
      (!hasNewTrial || sameJson(before.config.texts, after.config.texts)) &&
      orders?.resources?.[rid] !== 'stopped'
    );
  };
  return isHeadedDown({ state, orders }) || !rids?.every(isStillWanted);
}

/** Whether the primary that a step is for is no longer the one. An order ends a `follow`, which may take hours. */
export function isRoleStepMoot(action: string | undefined, before: InstanceSpec, now: InstanceSpec): boolean {
  if (action !== 'follow' && action !== 'promote') return false;
  const hasNewOrder =
    before.orders?.request?.id !== now.orders?.request?.id && now.orders?.request?.action === 'restart';
  const isOver = before.replication?.term !== now.replication?.term || now.replication?.phase === 'demoting';
  return isOver || (action === 'follow' && hasNewOrder);
}

export interface Waiting {
  state: InstanceState;
  message: string;
  parentIs?: InstanceReport['parentIs'];
}

/** Why the instance may not start at this moment, if it may not. */
export function waitingForLease(
  spec: InstanceSpec | undefined,
  lease: Pick<Lease, 'covers'> | undefined,
): Waiting | undefined {
  const { wait, isExclusive, claim } = spec ?? {};
  if (wait || !isExclusive || !lease) return wait;
  if (!claim || claim.isRevoked)
    return { state: 'wait peers', message: 'The service is placed on another node.' };
  return lease.covers(claim.epoch)
    ? undefined
    : { state: 'wait voters', message: 'Waiting to hear from the voters.' };
}
