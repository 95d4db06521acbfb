import type { Instance, TrialReport } from '../../../crds/instance.js';
import type { RolloutSettings } from '../../../src/config/keywords/rollout.js';

// The time in which a changed instance shows that it is well. Pure: times are passed in, on the monotonic clock.

export interface Trial extends TrialReport {
  /** Absent while the instance is not meant to run. */
  beganAt?: number;
  /** Since when it has been ready without a break. */
  heldSince?: number;
}

export interface TrialFacts {
  /** False while it is stopped, frozen, fenced or being drained, or carries out an order. None of that counts against it. */
  isMeantToRun: boolean;
  /** Since when it has been ready with its new config, if it is. */
  readySince: number | undefined;
  /** Whether its probes have passed since that time. An older result would miss a build that has just gone bad. */
  isConfirmed(since: number): boolean;
  /** Why it is not ready, or why it was last not. */
  cause(): string;
  now: number;
}

type Limits = Pick<RolloutSettings, 'rollout_min_ready' | 'rollout_deadline'>;

export const isOver = ({ outcome }: Trial): boolean => outcome === 'passed' || outcome === 'went bad';

/** The trial that the spec asks for. The status keeps its outcome across a restart of the daemon or of the host. */
export function trialOf(
  { spec: { trial: id }, status }: Instance,
  known: Trial | undefined,
): Trial | undefined {
  if (id === undefined) return undefined;
  return [known, status?.trial].find((trial) => trial?.id === id) ?? { id };
}

export function advance(trial: Trial, facts: TrialFacts, limits: Limits): Trial {
  const { id, heldSince, beganAt = facts.now } = trial;
  const { readySince, now } = facts;
  if (isOver(trial)) return trial;
  if (!facts.isMeantToRun) return { id };
  // A later time means that it has failed, and recovered, between two looks.
  if (heldSince !== undefined && (readySince === undefined || readySince > heldSince))
    return { id, outcome: 'went bad', cause: facts.cause() };
  const lastsAt = (readySince ?? Number.POSITIVE_INFINITY) + limits.rollout_min_ready;
  if (now >= lastsAt && facts.isConfirmed(lastsAt)) return { id, outcome: 'passed' };
  const isOverdue = trial.outcome === 'overdue' || now >= beganAt + limits.rollout_deadline;
  return { id, beganAt, heldSince: readySince, outcome: isOverdue ? 'overdue' : undefined };
}

/** When its outcome may change although nothing else does. */
export function timesDue({ beganAt, heldSince, outcome }: Trial, limits: Limits): number[] {
  return [
    ...(heldSince === undefined ? [] : [heldSince + limits.rollout_min_ready]),
    ...(beganAt === undefined || outcome ? [] : [beganAt + limits.rollout_deadline]),
  ];
}
