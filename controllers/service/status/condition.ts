import { currentVerdict, type Reason, type Verdict } from '../../../crds/conditions.js';
import type { Service } from '../../../crds/service.js';
import { formatPath, pathOf } from '../../../src/config/language/object-path.js';
import { describeRollout } from '../rollout.js';
import {
  absenceOf,
  isFrozen,
  isGone,
  isSeenUp,
  isWorking,
  needsProofOfDeath,
  type Seat,
  wasPlaced,
} from '../scheduling/candidates.js';
import { canBeGivenUp } from '../scheduling/instances.js';
import type { Arrangement } from '../scheduling/schedule.js';

// The condition of a service, with its reason and one sentence.

/** The instance with the earliest of these speaks for the service. */
const PHASE_ORDER: Verdict['phase'][] = ['stalled', 'reconciling', 'held', 'ready'];
const BEING_PLACED: Verdict = { phase: 'reconciling', reason: 'Pending', message: 'Being placed.' };

const stalled = (reason: Reason, message: string): Verdict => ({ phase: 'stalled', reason, message });
const sentence = (clause: string): string => `${clause.replace(/^the /, 'The ')}.`;

export function worstOf(verdicts: readonly Verdict[]): Verdict | undefined {
  return verdicts.toSorted((a, b) => PHASE_ORDER.indexOf(a.phase) - PHASE_ORDER.indexOf(b.phase))[0];
}

function ofInstance({ instance, node }: Seat, isOneOfMany: boolean): Verdict {
  const verdict = instance && currentVerdict(instance);
  if (verdict) return isOneOfMany ? { ...verdict, message: `${node}: ${verdict.message}` } : verdict;
  return instance?.metadata.deletionTimestamp
    ? { phase: 'reconciling', reason: 'Deleting', message: 'Being deleted.' }
    : { phase: 'reconciling', reason: 'Pending', message: `Waiting for ${node} to take it up.` };
}

/** A spare has a say only if something is wrong or under way there, or if the service is placed nowhere. */
function ofInstances(seats: readonly Seat[], arrangement: Arrangement | undefined): Verdict | undefined {
  const heard = seats.filter((seat) => seat.instance && (isWorking(seat) || (seat.report && !isGone(seat))));
  const placed = heard.filter(wasPlaced);
  const verdictOf = (seat: Seat): Verdict => {
    const verdict = ofInstance(seat, seats.length > 1);
    const stuck =
      seats.length > 1 && verdict.phase === 'stalled' && arrangement?.placement.stuck.get(seat.node);
    return stuck ? { ...verdict, message: `${verdict.message} It stays there: ${stuck}.` } : verdict;
  };
  const ofSpares = heard.filter((seat) => !wasPlaced(seat)).map(verdictOf);
  const isAtRest = ({ phase }: Verdict): boolean => phase === 'ready' || phase === 'held';
  return worstOf([
    ...placed.map(verdictOf),
    ...ofSpares.filter((verdict) => placed.length === 0 || !isAtRest(verdict)),
  ]);
}

function blockedByAbsentee(blocker: Seat, consequence: string): Verdict {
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

function blockedTakeover(arrangement: Arrangement): Verdict | undefined {
  for (const seat of arrangement.seats.filter(wasPlaced)) {
    const { blocker } = arrangement.grantOf(seat);
    const verdict = blocker?.instance && currentVerdict(blocker.instance);
    const consequence = `${seat.node} does not take over until it is down on ${blocker?.node}.`;
    if (blocker && !isWorking(blocker)) return blockedByAbsentee(blocker, consequence);
    if (verdict?.phase === 'stalled')
      return stalled('TakeoverBlocked', `${blocker?.node}: ${verdict.message} ${consequence}`);
  }
  return undefined;
}

function blockedByStorage({ seats, ties }: Arrangement): Verdict | undefined {
  const waiting = seats.find(
    (seat) => wasPlaced(seat) && isWorking(seat) && seat.instance?.status?.state === 'starting',
  );
  const bar = waiting && ties.bars.get(waiting.node);
  return waiting && (ties.blockage ?? (bar ? stalled('VolumeBlocked', `It waits, as ${bar}.`) : undefined));
}

/** A service that is at rest on an absent node is only in trouble if it should be running. */
function shortfall(service: Service, { seats, placement, handout, ties }: Arrangement): Verdict | undefined {
  const awaited = handout?.involved.find(
    (seat) => !isWorking(seat) && seat.instance?.status?.request?.id !== service.orders?.request?.id,
  );
  if (awaited)
    return {
      phase: 'reconciling',
      reason: 'NodeAway',
      message: `The order waits, as ${absenceOf(awaited)}.`,
    };
  const placed = seats.filter(wasPlaced);
  const isMeantToRun = ({ instance, orders }: Seat): boolean =>
    instance?.spec.target === 'started' && !orders.stopped && !orders.hold;
  const lost = placed.filter((seat) => (isGone(seat) || seat.host.state === 'silent') && isMeantToRun(seat));
  const [first] = lost;
  if (placed.length - lost.length >= Math.min(placement.wanted, Math.max(placement.least, 1)))
    return undefined;
  if (first) {
    const stuck = placement.stuck.get(first.node);
    return stalled('NodeLost', sentence(`${absenceOf(first)}${stuck ? `, and ${stuck}` : ''}`));
  }
  if (
    seats.some(({ orders }) => !orders.stopped && !orders.frozen && !orders.hold) &&
    ties.values.state !== 'stopped'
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
function strandedByDrain({ seats, placement, ties }: Arrangement): Verdict | undefined {
  const placed = seats.filter(wasPlaced);
  const isDrained = ({ instance, orders }: Seat): boolean =>
    instance?.spec.target === 'started' &&
    currentVerdict(instance)?.reason === 'Drained' &&
    !orders.stopped &&
    !orders.hold;
  const [first] = placed;
  const hasAlternative = seats.some((seat) => seat.role === 'node' && !seat.isDisabled && !wasPlaced(seat));
  const isMeantToMove =
    ties.values.orchestrate === 'ha' &&
    ties.values.placement !== 'none' &&
    (hasAlternative || placed.length > 1);
  if (!first || !isMeantToMove || !placed.every(isDrained)) return undefined;
  return stalled(
    'NoCandidate',
    `It is down, as ${first.node} is drained and ${placement.stuck.get(first.node)}.`,
  );
}

function ofDeletion(service: Service, seats: readonly Seat[]): Verdict | undefined {
  const away = seats.find((seat) => seat.instance && !isWorking(seat));
  if (!away) return undefined;
  const advice = canBeGivenUp(away)
    ? `if it is gone for good, \`kedge ${formatPath(pathOf(service))} delete --force\` ends the deletion`
    : 'it may still run there, so not even --force ends the deletion before that node is back or evicted';
  return stalled('NodeAway', `The deletion waits, as ${absenceOf(away)}; ${advice}.`);
}

/** What makes a failover service's promise doubtful comes before all else. */
function doubt({ seats, ties }: Arrangement): Verdict | undefined {
  for (const seat of seats) {
    const verdict = seat.instance && isGone(seat) && currentVerdict(seat.instance);
    // Either keeps the node out, though its daemon runs.
    if (verdict && ['FenceFailed', 'UnreadableLedger'].includes(verdict.reason))
      return { ...verdict, message: `${seat.node}: ${verdict.message}` };
  }
  const up =
    ties.values.topology === 'failover' ? seats.filter((seat) => isWorking(seat) && isSeenUp(seat)) : [];
  return up.length > 1 && up.some((seat) => isFrozen(seat) && !wasPlaced(seat))
    ? stalled(
        'UpTwice',
        `It is up on ${up.map(({ node }) => node).join(' and ')}, and a freeze keeps it from being stopped on all but one.`,
      )
    : undefined;
}

export function serviceVerdict(
  service: Service,
  seats: readonly Seat[],
  arrangement: Arrangement | undefined,
): Verdict {
  const ofAll = ofInstances(seats, arrangement);
  if (service.metadata.deletionTimestamp) return ofDeletion(service, seats) ?? ofAll ?? BEING_PLACED;
  const special =
    arrangement &&
    (doubt(arrangement) ??
      arrangement.ties.divergence ??
      blockedTakeover(arrangement) ??
      blockedByStorage(arrangement) ??
      describeRollout(arrangement.rollout) ??
      shortfall(service, arrangement) ??
      strandedByDrain(arrangement));
  if (special) return special;
  const unheard = seats.find((seat) => wasPlaced(seat) && !isWorking(seat) && !isGone(seat) && !seat.report);
  if (unheard)
    return { phase: 'reconciling', reason: 'NodeAway', message: `Waiting, as ${absenceOf(unheard)}.` };
  return (
    ofAll ??
    (seats[0]
      ? { phase: 'held', reason: 'NodeAway', message: sentence(absenceOf(seats[0]) ?? 'It has no instance') }
      : BEING_PLACED)
  );
}
