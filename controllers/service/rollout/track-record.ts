import type { RolloutStatus } from '../../../crds/service.js';
import { LIMITS } from '../../../src/limits.js';
import type { Target } from './target.js';

/** Absent while it is not known. */
export type Outcome = 'ran well' | 'failed' | undefined;

/** Which revisions have run well and which have failed, given how the target does now. A rollback goes by this. */
export function trackRecord(
  { id, revision, before }: Target,
  outcome: Outcome,
): Pick<RolloutStatus, 'provenTarget' | 'proven' | 'failed'> {
  const { provenTarget, proven, failed } = before ?? {};
  // A rollout of data says nothing against the spec that has run well with other data.
  const isAboutData = outcome === 'failed' && provenTarget !== id && proven?.at(-1) === revision;
  if (!outcome || isAboutData) return { provenTarget, proven, failed };
  const amended = (numbers: number[] = [], belongs: boolean): number[] | undefined => {
    const others = numbers.filter((number) => number !== revision);
    const all = belongs && revision ? [...others, revision].slice(-LIMITS.revisions) : others;
    return all.length > 0 ? all : undefined;
  };
  return {
    provenTarget: outcome === 'ran well' ? id : provenTarget,
    proven: amended(proven, outcome === 'ran well'),
    failed: amended(failed, outcome === 'failed'),
  };
}
