import type { ResourceStatus } from '../../../crds/instance.js';
import type { DueRun } from '../../../crds/job-outcomes.js';
import type { Service, ServiceStatus } from '../../../crds/service.js';
import { formatPath, pathOf } from '../../../src/config/language/object-path.js';
import { nextRun } from '../../../src/config/schedule/next-run.js';
import { schedule as scheduleType } from '../../../src/config/schedule/parse.js';
import { isEmpty } from '../../../src/util/records.js';
import { type Candidate, isGone } from '../scheduling/candidates.js';

// When each scheduled task is due, and whether it is overdue. Pure.
//
// A node knows only its next run, and forgets one that it has missed or was not there for. So the leader keeps the time
// in the service's status until a run has begun on some node. That changes only when a node's report does.

/** A time this close is no longer given up for a later one, as a node's clock may be ahead and have passed it. */
const CLOCK_MARGIN_MS = 60_000;

type Runs = NonNullable<ResourceStatus['runs']>;

/** What the nodes report of one task. */
export interface TaskFacts {
  schedule: string;
  maxDelayMs: number;
  /** Decides the moments that `~` picks. */
  seed: string;
  lastAt?: string;
  /** When a run last succeeded or failed. */
  endedAt?: string;
  /** The start of the oldest run that is under way. */
  runningSince?: string;
  /** Absent if no node has the task started. */
  nextAt?: string;
}

function estimate({ schedule, lastAt, seed }: TaskFacts, now: number): string | undefined {
  const lastRun = lastAt === undefined ? undefined : Date.parse(lastAt);
  try {
    const at = nextRun(scheduleType.parse(schedule), { now, lastRun, seed });
    return at === undefined ? undefined : new Date(at).toISOString();
  } catch {
    // A later release may have reported it, and that must not keep the service from being placed.
    return undefined;
  }
}

export function dueRunOf(facts: TaskFacts, before: DueRun | undefined, now: number): DueRun | undefined {
  const { schedule, maxDelayMs, runningSince, nextAt } = facts;
  // While a run hangs, those that begin beside it settle nothing. One that ends stands for those that it kept out.
  const after = runningSince ?? inOrder([facts.lastAt, facts.endedAt]).at(-1);
  const known = before?.schedule === schedule && before.after === after ? before : undefined;
  // An estimate is in the leader's time zone, and gives way to a node's own time for as long as it can.
  const bindsFrom = known && Date.parse(known.at) + (known.isEstimate ? maxDelayMs : -CLOCK_MARGIN_MS);
  const isKept = bindsFrom !== undefined && (!nextAt || now >= bindsFrom);
  const at = isKept ? known?.at : (nextAt ?? estimate(facts, now));
  if (!at) return undefined;
  const isEstimate = isKept ? known?.isEstimate : !nextAt || undefined;
  const cause = runningSince ? 'still running' : nextAt ? 'missed' : 'not started';
  const overdue = now >= Date.parse(at) + maxDelayMs ? cause : undefined;
  return { schedule, after, at, isEstimate, maxDelayMs, overdue };
}

const inOrder = (times: (string | undefined)[]): string[] =>
  times.filter((time) => time !== undefined).sort();

const runsOn = (candidates: readonly Candidate[], rid: string): Runs[] =>
  candidates.flatMap(({ instance }) => instance?.status?.resources[rid]?.runs ?? []);

/** For a service that is meant to run. */
export function dueRunsOf(
  service: Service,
  all: readonly Candidate[],
  now: number,
): ServiceStatus['dueRuns'] {
  const placed = all.filter(({ instance }) => !instance?.spec.isSpare);
  const owing = (placed.length > 0 ? placed : all).filter(({ orders }) => !orders.stopped && !orders.hold);
  const dueRuns: Record<string, DueRun> = {};
  for (const { instance } of owing) {
    for (const [rid, { runs, stopped }] of Object.entries(instance?.status?.resources ?? {})) {
      if (!runs?.schedule || !runs.maxDelayMs || stopped || dueRuns[rid]) continue;
      const heard = runsOn(
        all.filter((candidate) => !isGone(candidate)),
        rid,
      );
      const facts: TaskFacts = {
        schedule: runs.schedule,
        maxDelayMs: runs.maxDelayMs,
        seed: `${formatPath(pathOf(service))} ${rid}`,
        lastAt: inOrder(runsOn(all, rid).map(({ lastAt }) => lastAt)).at(-1),
        endedAt: inOrder(
          runsOn(all, rid).flatMap(({ succeededAt, failure }) => [succeededAt, failure?.at]),
        ).at(-1),
        runningSince: inOrder(heard.map(({ runningSince }) => runningSince))[0],
        // Nodes take a new schedule one by one, and a time from the old one would be kept as owed.
        nextAt: inOrder(
          heard.map(({ schedule, nextAt }) => (schedule === runs.schedule ? nextAt : undefined)),
        ).at(-1),
      };
      const due = dueRunOf(facts, service.status?.dueRuns?.[rid], now);
      if (due) dueRuns[rid] = due;
    }
  }
  return isEmpty(dueRuns) ? undefined : dueRuns;
}

/** When the next task becomes overdue, unless it has run by then. Infinity if none can. */
export const nextOverdueAt = ({ dueRuns = {} }: ServiceStatus): number =>
  Math.min(
    ...Object.values(dueRuns).flatMap((due) => (due.overdue ? [] : Date.parse(due.at) + due.maxDelayMs)),
  );
