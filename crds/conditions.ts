import type { CommonStatus, Condition, KedgeObject } from './meta.js';

/**
 * Where an object stands. At most one condition is true; none is while an operator's order
 * holds the object away from its spec.
 */
export interface Verdict {
  phase: 'ready' | 'reconciling' | 'stalled' | 'held';
  reason: string;
  message: string;
}

const PHASES = { Ready: 'ready', Reconciling: 'reconciling', Stalled: 'stalled' } as const;

export function conditionsFor(verdict: Verdict, previous: Condition[] | undefined, now: Date): Condition[] {
  return (['Ready', 'Reconciling', 'Stalled'] as const).map((type) => {
    const status = PHASES[type] === verdict.phase ? 'True' : 'False';
    const unchanged = previous?.find((old) => old.type === type && old.status === status);
    return {
      type,
      status,
      reason: verdict.reason,
      message: type === 'Ready' || status === 'True' ? verdict.message : '',
      lastTransitionTime: unchanged?.lastTransitionTime ?? now.toISOString(),
    };
  });
}

/** The verdict of the object's status, or nothing while that status describes an older generation. */
export function currentVerdict(object: KedgeObject): Verdict | undefined {
  const status = object.status as CommonStatus | undefined;
  if (status?.observedGeneration !== object.metadata.generation) return undefined;
  const held = status.conditions.find((condition) => condition.status === 'True');
  return {
    phase: held ? PHASES[held.type] : 'held',
    reason: status.conditions[0]?.reason ?? '',
    message: status.message,
  };
}

export function readyCell(object: KedgeObject): string {
  return currentVerdict(object)?.phase === 'ready' ? 'True' : 'False';
}
