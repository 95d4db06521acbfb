import { after, monotonicNow } from '../../../src/util/time.js';
import { essentialResources, fitSince } from '../local/fitness.js';
import type { LocalInstance } from '../local/local-instance.js';
import { snapshotOf } from '../local/snapshot.js';
import { isOver, timesDue } from '../model/trial.js';
import { ownCondition } from './condition.js';

export const isTrialDue = ({ trial, declared }: LocalInstance, now: number): boolean =>
  trial !== undefined &&
  declared !== undefined &&
  timesDue(trial, declared.object).some((time) => time <= now);

/** Call after each observation, as what has died is repaired at once. */
export function judgeTrial(local: LocalInstance, observedAt: number, hasOrder: boolean): void {
  if (!local.trial || isOver(local.trial)) return;
  const resources = snapshotOf(local);
  const { state, orders } = local.desired;
  const cause = (): string => {
    const dead = resources.find(({ backoff, isOptional }) => backoff?.failure && !isOptional);
    if (dead) return `${dead.rid} is down: ${dead.backoff?.failure?.message}.`;
    const { phase, message } = ownCondition({ local, resources });
    if (phase !== 'ready') return message;
    const odd = resources.find(({ rid }) => ['warn', 'undef'].includes(local.observations.of(rid).status));
    return odd
      ? `${odd.rid}: ${local.observations.of(odd.rid).log?.at(-1)?.message}.`
      : 'it was not ready for a moment.';
  };
  const isBehind = resources.some(({ running }) => running?.isChanged);
  local.advanceTrial({
    isMeantToRun: state === 'started' && !hasOrder && !orders?.resources && !local.departure.isDraining,
    readySince: isBehind ? undefined : fitSince(local),
    isConfirmed: (since) =>
      essentialResources(local)
        .map(({ config }) => local.health.confirm(config.rid, since))
        .every(Boolean),
    cause,
    now: observedAt,
  });
}

/** A start that hangs holds its pass, and must still be overdue on time. Returns the way to stop waiting. */
export function judgeAtDeadline(local: LocalInstance, onOverdue: () => void): () => void {
  const { trial, declared } = local;
  if (trial?.beganAt === undefined || trial.outcome || !declared) return () => {};
  const dueAt = trial.beganAt + declared.object.rollout_deadline;
  return after(Math.max(dueAt - monotonicNow(), 0), () => {
    judgeTrial(local, dueAt, false);
    onOverdue();
  });
}
