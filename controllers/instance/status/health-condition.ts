import type { ActiveCondition } from '../../../crds/conditions.js';
import { formatDuration, monotonicNow } from '../../../src/util/time.js';
import { crashLoopOf, essentialResources } from '../local/fitness.js';
import type { Readiness } from '../local/health.js';
import type { LocalInstance } from '../local/local-instance.js';
import { timesDue } from '../model/trial.js';

// The conditions of an instance that runs, but not well, or not yet for long enough.

const NEVER = Number.POSITIVE_INFINITY;

export function duringCrashLoop(local: LocalInstance): ActiveCondition | undefined {
  for (const resource of essentialResources(local)) {
    const loop = crashLoopOf(local, resource);
    if (!loop) continue;
    const hold = formatDuration(resource.values.crash_loop_window);
    const message = `${resource.config.rid} is in a crash loop: it has died ${loop.count} times in a row, and the last time ${loop.message}. It is not Ready until it has stayed up for ${hold}.`;
    return { phase: 'stalled', reason: 'CrashLoop', message };
  }
  return undefined;
}

/** When a resource that has never been ready has taken too long. */
function lateAt({ declared }: LocalInstance, { awaitedSince }: Readiness): number {
  return awaitedSince + (declared?.object.rollout_deadline ?? NEVER);
}

function unreadyResources(local: LocalInstance) {
  return essentialResources(local).flatMap(({ config: { rid } }) => {
    const readiness = local.health.readinessOf(rid);
    return readiness && !readiness.isReady ? { rid, ...readiness } : [];
  });
}

export function whileNotReady(local: LocalInstance): ActiveCondition | undefined {
  const unready = unreadyResources(local);
  const failed = unready.find((one) => one.hasBeenReady || monotonicNow() >= lateAt(local, one));
  const { rid, failure } = failed ?? unready[0] ?? {};
  if (!rid) return undefined;
  const why = failure ? `: ${failure}` : '';
  return failed
    ? { phase: 'stalled', reason: 'NotReady', message: `${rid} is not ready${why}.` }
    : { phase: 'reconciling', reason: 'NotReady', message: `${rid} is not ready yet${why}.` };
}

/** `present` is the condition that the instance would have without its trial. */
export function withTrial<C extends ActiveCondition>(
  { trial, declared, desired }: LocalInstance,
  present: C,
): C {
  if (!trial || !declared || trial.outcome === 'passed' || desired.state !== 'started') return present;
  const { rollout_min_ready: minReadyMs, rollout_deadline: deadlineMs } = declared.object;
  const failed = (message: string): C => ({ ...present, phase: 'stalled', reason: 'TrialFailed', message });
  if (trial.outcome === 'went bad')
    return failed(
      `It went bad within its rollout_min_ready of ${formatDuration(minReadyMs)}: ${trial.cause}`,
    );
  if (present.phase === 'stalled' || present.phase === 'held') return present;
  const watched =
    minReadyMs > 0
      ? `until it has been so for ${formatDuration(minReadyMs)}`
      : 'until its probes have passed';
  const message = present.phase === 'ready' ? `Ready, and watched ${watched}.` : present.message;
  if (trial.outcome === 'overdue')
    return failed(
      `It has not passed within its rollout_deadline of ${formatDuration(deadlineMs)}. ${message}`,
    );
  return present.phase === 'ready'
    ? { ...present, phase: 'reconciling', reason: 'OnTrial', message }
    : present;
}

/** When one of these conditions begins or ends, if nothing else happens. */
export function healthDueAt(local: LocalInstance, lookedAt: number): number {
  const { trial, declared } = local;
  const times = [
    ...essentialResources(local).flatMap(({ config: { rid }, values }) =>
      local.ledger.crashes[rid] ? (local.ledger.started[rid]?.since ?? NEVER) + values.crash_loop_window : [],
    ),
    ...unreadyResources(local).map((readiness) => lateAt(local, readiness)),
    ...(trial && declared ? timesDue(trial, declared.object) : []),
  ];
  return Math.min(...times.filter((time) => time > lookedAt));
}
