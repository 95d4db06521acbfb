import type { InstanceReport } from './instance.js';

/** How a task or a sync has fared, on whichever nodes it has run. Times are RFC 3339. */
export interface JobOutcome {
  rid: string;
  succeededAt?: string;
  /** The last failure, unless a success has followed it. */
  failure?: { at: string; node: string; cause: string; isUnsure?: boolean };
}

export function jobOutcomesOf(
  instances: Record<string, Pick<InstanceReport, 'resources'>> = {},
): JobOutcome[] {
  const outcomes = new Map<string, JobOutcome>();
  for (const [node, { resources }] of Object.entries(instances)) {
    for (const [rid, { runs, disable }] of Object.entries(resources)) {
      if (!runs || disable) continue;
      const outcome = outcomes.get(rid) ?? { rid };
      const { succeededAt, failure } = runs;
      if (succeededAt && succeededAt > (outcome.succeededAt ?? '')) outcome.succeededAt = succeededAt;
      if (failure && failure.at > (outcome.failure?.at ?? '')) outcome.failure = { ...failure, node };
      outcomes.set(rid, outcome);
    }
  }
  return [...outcomes.values()].map(({ rid, succeededAt, failure }) => ({
    rid,
    succeededAt,
    failure: failure && failure.at > (succeededAt ?? '') ? failure : undefined,
  }));
}

/** A sentence, if it has failed. */
export const describeJobFailure = ({ rid, failure }: JobOutcome): string | undefined =>
  failure &&
  `${rid} ${failure.isUnsure ? 'may have failed' : 'failed'} on ${failure.node}: ${failure.cause}.`;
