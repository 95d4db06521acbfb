import type { ResourceFailure } from '../../../crds/instance.js';
import type { ResourceValues } from '../../../src/config/keywords/resource.js';

// When to try a resource again. Pure: times are passed in, on the monotonic clock.

/** A resource's recent failures. */
export interface Backoff {
  count: number;
  /** What failed last: an action, or the running resource itself. */
  kind: 'start' | 'stop' | 'died';
  /** The run of failures began after a good start. */
  isRepair: boolean;
  /** Absent once the restarts are used up. */
  retryAt?: number;
  delayMs: number;
  /** Absent once the resource is up again; the count then stays, to slow a crash loop down. */
  failure?: ResourceFailure;
}

const LONGEST_DELAY_MS = 30_000;
const SHORTEST_DELAY_MS = 100;
const LIMITED_DELAY_MS = 500;
/** Each stretch of this much uptime makes up for one failure. */
const FORGIVENESS_MS = 2000;
const MOST_REMEMBERED = 8;

export function restartLimit({ restart, monitor, standby }: ResourceValues): number {
  const limit = restart ?? (monitor ? 0 : Number.POSITIVE_INFINITY);
  return standby ? Math.max(limit, 2) : limit;
}

function doubling(firstMs: number, times: number): number {
  return Math.min(firstMs * 2 ** times, LONGEST_DELAY_MS);
}

function delayAfter(count: number, isRepair: boolean, values: ResourceValues): number {
  if (isRepair && count === 1) return 0;
  if (values.restart_delay !== undefined) return Math.max(values.restart_delay, SHORTEST_DELAY_MS);
  if (Number.isFinite(restartLimit(values))) return LIMITED_DELAY_MS;
  return isRepair ? doubling(250, count - 2) : doubling(1000, count - 1);
}

export interface Occasion {
  previous: Backoff | undefined;
  failure: ResourceFailure;
  values: ResourceValues;
  now: number;
}

export function afterDeath({ previous, failure, values, now }: Occasion, uptimeMs: number): Backoff {
  const limit = restartLimit(values);
  const before = Number.isFinite(limit)
    ? (previous?.count ?? 0)
    : Math.min(previous?.count ?? 0, MOST_REMEMBERED);
  // Under a limit, a restart that held for a while has succeeded, and the whole allowance is back.
  const forgiven =
    Number.isFinite(limit) && uptimeMs >= FORGIVENESS_MS ? before : Math.floor(uptimeMs / FORGIVENESS_MS);
  const count = Math.max(0, before - forgiven) + 1;
  // The delay spaces the starts, so the time that the resource ran counts towards it.
  const delayMs = Math.max(0, delayAfter(count, true, values) - uptimeMs);
  return {
    count,
    kind: 'died',
    isRepair: true,
    delayMs,
    retryAt: count > limit ? undefined : now + delayMs,
    failure,
  };
}

export function afterFailedStart({ previous, failure, values, now }: Occasion): Backoff {
  const earlier = previous?.kind === 'stop' ? undefined : previous;
  const count = (earlier?.count ?? 0) + 1;
  const isRepair = earlier?.isRepair ?? false;
  const delayMs = delayAfter(count, isRepair, values);
  // `monitor` is about a resource that has been up.
  const limit = restartLimit(isRepair ? values : { ...values, monitor: false });
  return {
    count,
    kind: 'start',
    isRepair,
    delayMs,
    retryAt: count > limit ? undefined : now + delayMs,
    failure,
  };
}

/** A stop is never given up on, as nothing else may start until it has worked. */
export function afterFailedStop({ previous, failure, now }: Occasion): Backoff {
  const count = (previous?.kind === 'stop' ? previous.count : 0) + 1;
  const delayMs = doubling(1000, count - 1);
  return { count, kind: 'stop', isRepair: false, delayMs, retryAt: now + delayMs, failure };
}

export function isWaiting(backoff: Backoff | undefined, now: number): boolean {
  return backoff?.failure !== undefined && (backoff.retryAt ?? Number.POSITIVE_INFINITY) > now;
}
