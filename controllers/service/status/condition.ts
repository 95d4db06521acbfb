import {
  type ActiveCondition,
  conditionIn,
  currentCondition,
  type Reason,
} from '../../../crds/conditions.js';
import type { Service } from '../../../crds/service.js';
import { formatPath, pathOf } from '../../../src/config/language/object-path.js';
import { duringRollout } from '../rollout/condition.js';
import {
  absenceOf,
  type Candidate,
  isFrozen,
  isGone,
  isSeenUp,
  isWorking,
  mayBeUp,
  needsProofOfDeath,
  wasPlaced,
} from '../scheduling/candidates.js';
import { canBeGivenUp } from '../scheduling/instances.js';
import type { Schedule } from '../scheduling/schedule.js';
import { withoutPrimary, withPrimary, withRoleWarning } from './roles.js';

// The condition of a service, with its reason and one sentence.

/** The instance with the earliest of these speaks for the service. */
const PHASE_ORDER: ActiveCondition['phase'][] = ['stalled', 'reconciling', 'held', 'ready'];
const BEING_PLACED: ActiveCondition = { phase: 'reconciling', reason: 'Pending', message: 'Being placed.' };

const stalled = (reason: Reason, message: string): ActiveCondition => ({ phase: 'stalled', reason, message });
const sentence = (clause: string): string => `${clause.replace(/^the /, 'The ')}.`;

export function worstOf(conditions: readonly ActiveCondition[]): ActiveCondition | undefined {
  return conditions.toSorted((a, b) => PHASE_ORDER.indexOf(a.phase) - PHASE_ORDER.indexOf(b.phase))[0];
}

function ofInstance({ instance, node }: Candidate, isOneOfMany: boolean): ActiveCondition {
  const condition = instance && currentCondition(instance);
  if (condition) return isOneOfMany ? { ...condition, message: `${node}: ${condition.message}` } : condition;
  return instance?.metadata.deletionTimestamp
    ? { phase: 'reconciling', reason: 'Deleting', message: 'Being deleted.' }
    : { phase: 'reconciling', reason: 'Pending', message: `Waiting for ${node} to take it up.` };
}

/** A spare has a say only if something is wrong or under way there, or if the service is placed nowhere. */
function ofInstances(
  candidates: readonly Candidate[],
  schedule: Schedule | undefined,
): ActiveCondition | undefined {
  const heard = candidates.filter(
    (candidate) => candidate.instance && (isWorking(candidate) || (candidate.report && !isGone(candidate))),
  );
  const placed = heard.filter(wasPlaced);
  const conditionOf = (candidate: Candidate): ActiveCondition => {
    const condition = ofInstance(candidate, candidates.length > 1);
    const stuck =
      candidates.length > 1 &&
      !schedule?.roles &&
      condition.phase === 'stalled' &&
      schedule?.placement.stuck.get(candidate.node);
    return stuck ? { ...condition, message: `${condition.message} It stays there: ${stuck}.` } : condition;
  };
  const ofSpares = heard.filter((candidate) => !wasPlaced(candidate)).map(conditionOf);
  // A node that has just come back in still says that it is fenced, and so is down as a spare should be.
  const isAtRest = ({ phase, reason }: ActiveCondition): boolean =>
    phase === 'ready' || phase === 'held' || reason === 'Fenced';
  // Among equals the first speaks, and a primary's trouble is the cause of its replicas'.
  const isPrimary = ({ node }: Candidate): number => Number(node === schedule?.roles?.primary);
  return worstOf([
    ...placed.sort((a, b) => isPrimary(b) - isPrimary(a)).map(conditionOf),
    ...ofSpares.filter((condition) => placed.length === 0 || !isAtRest(condition)),
  ]);
}

function blockedByAbsentee(blocker: Candidate, consequence: string): ActiveCondition {
  const { node, instance, host } = blocker;
  const state = `${sentence(absenceOf(blocker) ?? '')} ${consequence}`;
  const obstacle = host.member?.stonith?.obstacle;
  if (!obstacle && instance?.spec.claim?.isFenced && needsProofOfDeath(instance, host.member))
    return {
      phase: 'reconciling',
      reason: 'Fencing',
      message: `${state} Its stonith or watchdog is awaited.`,
    };
  const why = obstacle ? ` That is not known, as ${obstacle}.` : '';
  const command = isGone(blocker)
    ? `node confirm-down --node ${node}`
    : host.state === 'silent' && 'cluster recover';
  return stalled(
    'TakeoverBlocked',
    `${state}${why}${command ? ` Once it is surely off, run \`kedge ${command}\`.` : ''}`,
  );
}

function blockedBy(blocker: Candidate, consequence: string): ActiveCondition | undefined {
  if (!isWorking(blocker)) return blockedByAbsentee(blocker, consequence);
  const condition = blocker.instance && currentCondition(blocker.instance);
  return condition?.phase === 'stalled'
    ? stalled('TakeoverBlocked', `${blocker.node}: ${condition.message} ${consequence}`)
    : undefined;
}

function blockedTakeover(schedule: Schedule): ActiveCondition | undefined {
  const { candidates, roles } = schedule;
  if (roles) {
    const holder = roles.record.phase === 'demoting' ? candidates.find(mayBeUp) : undefined;
    return (
      holder && blockedBy(holder, `No replica is promoted until ${holder.node} is no longer the primary.`)
    );
  }
  return candidates
    .filter(wasPlaced)
    .map((candidate) => {
      const { blocker } = schedule.grantOf(candidate);
      return (
        blocker &&
        blockedBy(blocker, `${candidate.node} does not take over until it is down on ${blocker.node}.`)
      );
    })
    .find(Boolean);
}

function blockedByStorage({ candidates, constraints }: Schedule): ActiveCondition | undefined {
  const waiting = candidates.find(
    (candidate) =>
      wasPlaced(candidate) && isWorking(candidate) && candidate.instance?.status?.state === 'starting',
  );
  const exclusion = waiting && constraints.exclusions.get(waiting.node);
  return (
    waiting &&
    (constraints.blockage ?? (exclusion ? stalled('VolumeBlocked', `It waits, as ${exclusion}.`) : undefined))
  );
}

/** A service that is at rest on an absent node is only in trouble if it should be running. */
function shortfall(
  service: Service,
  { candidates, placement, handout, constraints }: Schedule,
): ActiveCondition | undefined {
  const awaited = handout?.involved.find(
    (candidate) =>
      !isWorking(candidate) && candidate.instance?.status?.request?.id !== service.orders?.request?.id,
  );
  if (awaited)
    return {
      phase: 'reconciling',
      reason: 'NodeAway',
      message: `The order waits, as ${absenceOf(awaited)}.`,
    };
  const placed = candidates.filter(wasPlaced);
  const isMeantToRun = ({ instance, orders }: Candidate): boolean =>
    instance?.spec.target === 'started' && !orders.stopped && !orders.hold;
  const lost = placed.filter(
    (candidate) => (isGone(candidate) || candidate.host.state === 'silent') && isMeantToRun(candidate),
  );
  const [first] = lost;
  if (placed.length - lost.length >= Math.min(placement.wanted, Math.max(placement.least, 1)))
    return undefined;
  if (first) {
    const stuck = placement.stuck.get(first.node);
    return stalled('NodeLost', sentence(`${absenceOf(first)}${stuck ? `, and ${stuck}` : ''}`));
  }
  if (
    candidates.some(({ orders }) => !orders.stopped && !orders.frozen && !orders.hold) &&
    constraints.values.state !== 'stopped'
  ) {
    const reasons = [...placement.reasons.values()].filter(({ cause }) => cause !== 'chosen');
    // What it has an affinity with may be just about to start.
    const phase = reasons.some(({ cause }) => cause === 'hard_affinity') ? 'reconciling' : 'stalled';
    return {
      phase,
      reason: 'NoCandidate',
      message: `Too few nodes can run it: ${reasons.map(({ text }) => text).join('; ')}.`,
    };
  }
  return undefined;
}

/** A service that only the drained node could run is down as its spec has it. Any other should have moved. */
function strandedByDrain({ candidates, placement, constraints }: Schedule): ActiveCondition | undefined {
  const placed = candidates.filter(wasPlaced);
  const isDrained = ({ instance, orders }: Candidate): boolean =>
    instance?.spec.target === 'started' &&
    currentCondition(instance)?.reason === 'Drained' &&
    !orders.stopped &&
    !orders.hold;
  const [first] = placed;
  const hasAlternative = candidates.some(
    (candidate) => candidate.role === 'node' && !candidate.isDisabled && !wasPlaced(candidate),
  );
  const isMeantToMove =
    constraints.values.orchestrate === 'ha' &&
    constraints.values.placement !== 'none' &&
    (hasAlternative || placed.length > 1);
  if (!first || !isMeantToMove || !placed.every(isDrained)) return undefined;
  return stalled(
    'NoCandidate',
    `It is down, as ${first.node} is drained and ${placement.stuck.get(first.node)}.`,
  );
}

function ofDeletion(service: Service, candidates: readonly Candidate[]): ActiveCondition | undefined {
  const away = candidates.find((candidate) => candidate.instance && !isWorking(candidate));
  if (!away) return undefined;
  const advice = canBeGivenUp(away)
    ? `if it is gone for good, \`kedge ${formatPath(pathOf(service))} delete --force\` ends the deletion`
    : 'it may still run there, so not even --force ends the deletion before that node is back or evicted';
  return stalled('NodeAway', `The deletion waits, as ${absenceOf(away)}; ${advice}.`);
}

/** A node takes up no new spec while a `stop` runs, so its word on a fence counts whatever the generation. */
function unfinishedFence({ instance, host }: Candidate): ActiveCondition | undefined {
  if (!instance?.status || host.state !== 'out' || host.member?.isConfirmedDown) return undefined;
  const condition = conditionIn(instance.status);
  return ['Fencing', 'FenceFailed'].includes(condition.reason) ? condition : undefined;
}

/** What makes a failover service's promise doubtful comes before all else. */
function doubt({ candidates, constraints }: Schedule): ActiveCondition | undefined {
  for (const candidate of candidates) {
    const condition = candidate.instance && isGone(candidate) && currentCondition(candidate.instance);
    // Either keeps the node out, though its daemon runs.
    if (condition && ['FenceFailed', 'UnreadableLedger'].includes(condition.reason))
      return { ...condition, message: `${candidate.node}: ${condition.message}` };
    const fence = unfinishedFence(candidate);
    if (fence) return { ...fence, message: `${candidate.node}: ${fence.message}` };
  }
  const up =
    constraints.values.topology === 'failover'
      ? candidates.filter((candidate) => isWorking(candidate) && isSeenUp(candidate))
      : [];
  return up.length > 1 && up.some((candidate) => isFrozen(candidate) && !wasPlaced(candidate))
    ? stalled(
        'UpTwice',
        `It is up on ${up.map(({ node }) => node).join(' and ')}, and a freeze keeps it from being stopped on all but one.`,
      )
    : undefined;
}

export function serviceCondition(
  service: Service,
  candidates: readonly Candidate[],
  schedule: Schedule | undefined,
): ActiveCondition {
  const ofAll = ofInstances(candidates, schedule);
  if (service.metadata.deletionTimestamp) return ofDeletion(service, candidates) ?? ofAll ?? BEING_PLACED;
  const special =
    schedule &&
    (doubt(schedule) ??
      schedule.constraints.divergence ??
      blockedTakeover(schedule) ??
      blockedByStorage(schedule) ??
      (schedule.roles && withoutPrimary(schedule.roles, candidates)) ??
      withRoleWarning(schedule.roles, duringRollout(service, schedule.rollout)) ??
      shortfall(service, schedule) ??
      strandedByDrain(schedule));
  if (special) return special;
  const unheard = candidates.find(
    (candidate) => wasPlaced(candidate) && !isWorking(candidate) && !isGone(candidate) && !candidate.report,
  );
  if (unheard)
    return { phase: 'reconciling', reason: 'NodeAway', message: `Waiting, as ${absenceOf(unheard)}.` };
  if (ofAll?.phase === 'ready' && schedule?.constraints.degradation) return schedule.constraints.degradation;
  if (ofAll && schedule?.roles) return withPrimary(schedule.roles, candidates, ofAll);
  return (
    ofAll ??
    (candidates[0]
      ? {
          phase: 'held',
          reason: 'NodeAway',
          message: sentence(absenceOf(candidates[0]) ?? 'It has no instance'),
        }
      : BEING_PLACED)
  );
}
