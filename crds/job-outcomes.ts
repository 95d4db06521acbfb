import * as z from 'zod/mini';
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

export const dueRunSchema = z.object({
  /** When the run is or was due, in RFC 3339. */
  at: z.string(),
  /** What that follows from: the schedule, and the start or the end of the run before. */
  schedule: z.string(),
  after: z.optional(z.string()),
  /** No node had the task started, so the leader worked the time out. */
  isEstimate: z.optional(z.boolean()),
  maxDelayMs: z.number(),
  /** Why it has not begun, once it is later than that allows. */
  overdue: z.optional(z.enum(['still running', 'not started', 'missed'])),
});
/** The run that a scheduled task owes next, on whichever node. */
export type DueRun = z.infer<typeof dueRunSchema>;

export interface OverdueTask {
  rid: string;
  dueAt: string;
  /** A sentence. */
  message: string;
}

const toSeconds = (time = ''): string => time.replace(/\.\d+Z$/, 'Z');

export function overdueTasksOf(status: { dueRuns?: Record<string, DueRun> } | undefined): OverdueTask[] {
  return Object.entries(status?.dueRuns ?? {}).flatMap(([rid, { at, after, overdue }]) => {
    if (!overdue) return [];
    const causes = {
      'still running': `the run of ${toSeconds(after)} has not ended`,
      'not started': 'no node has it started',
      missed: 'that run was missed',
    };
    return {
      rid,
      dueAt: at,
      message: `${rid} is overdue: it was due at ${toSeconds(at)}, and ${causes[overdue]}.`,
    };
  });
}
