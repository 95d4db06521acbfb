import { groupOf } from '../../../src/config/catalog.js';
import { monotonicNow } from '../../../src/util/time.js';
import { type BoundResource, isOptional, isSetAside, takesActions } from '../model/declared.js';
import { isHeadedDown } from '../model/desired.js';
import type { CrashRecord } from '../model/records.js';
import type { LocalInstance } from './local-instance.js';

// Whether an instance is fit to take traffic.

const ACCESSORY_GROUPS = ['sync', 'task'];
export const CRASHES_IN_A_LOOP = 3;

/** Whether the instance is only as well as this resource. */
export const isEssential = (resource: BoundResource): boolean =>
  !isOptional(resource) && !ACCESSORY_GROUPS.includes(groupOf(resource.config.rid));

export const essentialResources = (local: LocalInstance): BoundResource[] =>
  local
    .resources()
    .filter(
      (resource) => isEssential(resource) && !isSetAside(resource) && !local.replica.isOffDuty(resource),
    );

export interface CrashLoop extends CrashRecord {
  /** When it will have stayed up for long enough, on the monotonic clock. */
  endsAt: number;
}

export function crashLoopOf(
  { ledger }: LocalInstance,
  { config: { rid }, values }: BoundResource,
): CrashLoop | undefined {
  const crashes = ledger.crashes[rid];
  if (!crashes || crashes.count < CRASHES_IN_A_LOOP) return undefined;
  const { phase, since = 0 } = ledger.started[rid] ?? {};
  const endsAt = phase === 'started' ? since + values.crash_loop_window : Number.POSITIVE_INFINITY;
  return monotonicNow() < endsAt ? { ...crashes, endsAt } : undefined;
}

function isFit(local: LocalInstance, resource: BoundResource): boolean {
  const { rid } = resource.config;
  const { status, hindrance, outage } = local.observations.of(rid);
  const phase = local.ledger.started[rid]?.phase;
  // A frozen instance may run what this node has not started.
  const runs = phase ? phase === 'started' && (status === 'up' || status === 'n/a') : status === 'up';
  return (
    runs &&
    !hindrance &&
    !outage &&
    local.health.readinessOf(rid)?.isReady !== false &&
    !crashLoopOf(local, resource) &&
    (resource.config.inReplicaSet !== 'replicates' || isFitInRole(local))
  );
}

/** Readers stay with a replica through a failover, if that takes no longer than this. */
export const STALE_AFTER_MS = 10_000;

export function isLagging({ replica, declared }: LocalInstance): boolean {
  return declared !== undefined && (replica.lagBytes ?? 0) > declared.object.max_lag;
}

function isFitInRole(local: LocalInstance): boolean {
  const { activeRole, isAssignedPrimary, inTouchAt, rebuilding, held, disconnection } = local.replica;
  if (isAssignedPrimary) return activeRole === 'primary';
  const isFollowing = held?.phase === 'following' && !disconnection;
  const isFresh = isFollowing || (inTouchAt !== undefined && monotonicNow() - inTouchAt < STALE_AFTER_MS);
  return isFresh && !rebuilding && !isLagging(local);
}

/** Nothing for an instance that is not running here. */
export function isFitToServe(local: LocalInstance): boolean | undefined {
  const { started } = local.ledger;
  const essential = essentialResources(local).filter(takesActions);
  const isWanted = local.desired.state === 'started';
  if (essential.length === 0) return isWanted && local.declared ? true : undefined;
  const runs = ({ config: { rid }, values }: BoundResource): boolean =>
    (isWanted || !values.standby) &&
    (started[rid] !== undefined ||
      (!isHeadedDown(local.desired) && local.observations.of(rid).status === 'up'));
  return essential.some(runs) ? essential.every((resource) => isFit(local, resource)) : undefined;
}

/** Since when it has been fit without a break, as its probes are now written. */
export function fitSince(local: LocalInstance): number | undefined {
  if (!isFitToServe(local)) return undefined;
  const times = essentialResources(local)
    .filter(takesActions)
    .flatMap(({ config: { rid } }) => {
      const readiness = local.health.readinessOf(rid);
      return [local.ledger.started[rid]?.since, ...(readiness ? [readiness.since] : [])];
    });
  return times.includes(undefined) ? undefined : Math.max(0, ...times.map(Number));
}
