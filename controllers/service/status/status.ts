import { conditionsFor, type Verdict } from '../../../crds/conditions.js';
import type { InstanceReport } from '../../../crds/instance.js';
import type { RequestResult } from '../../../crds/orders.js';
import type { Service, ServiceStatus } from '../../../crds/service.js';
import { mapValues } from '../../../src/util/records.js';
import { foldInstances, foldProvisioned } from '../../availability.js';
import { absenceOf, isGone, mayBeUp, type Seat } from '../scheduling/candidates.js';
import { describeChoice } from '../scheduling/placement.js';
import { carries, resultOf } from '../scheduling/requests.js';
import type { Arrangement } from '../scheduling/schedule.js';
import { serviceVerdict } from './condition.js';

function reportOf(seat: Seat): InstanceReport {
  const status = seat.instance?.status;
  if (!status) return { avail: 'undef', overall: 'undef', state: 'init', message: '', resources: {} };
  const { observedGeneration: _generation, conditions: _conditions, ...report } = status;
  if (!isGone(seat)) return report;
  // Of a node that is out, all that is known is that what it fences is down.
  const isInDoubt = mayBeUp(seat);
  const avail = isInDoubt || report.avail === 'n/a' ? 'undef' : 'down';
  return {
    ...report,
    avail,
    overall: avail,
    state: seat.host.member?.absence === 'shut down' ? 'shut down' : 'lost',
    message: `Nothing is heard, as ${absenceOf(seat)}.`,
    holding: isInDoubt ? 'unfenced' : undefined,
    resources: mapValues(report.resources, (resource) => ({ ...resource, status: 'undef' })),
  };
}

export function foldFrozen(flags: readonly boolean[]): ServiceStatus['frozen'] {
  if (flags.length === 0) return 'n/a';
  if (flags.every(Boolean)) return 'frozen';
  return flags.some(Boolean) ? 'mixed' : 'unfrozen';
}

/** Without a placement, the instances that exist take the orders. */
function unplacedResult(
  { orders, status }: Service,
  seats: readonly Seat[],
  problem: Verdict | undefined,
): RequestResult | undefined {
  const request = orders?.request;
  if (!request || status?.request?.id === request.id) return status?.request;
  const { id, action } = request;
  const involved = seats.filter((seat) => carries(seat, request));
  if (involved.length > 0) return resultOf(request, { involved, now: new Map() }, seats) ?? status?.request;
  // With no instance there is nothing to stop; all else needs one.
  if (!problem) return status?.request;
  return seats.length === 0 && ['stop', 'purge', 'clear'].includes(action)
    ? { id }
    : { id, error: problem.message };
}

/** What must not be forgotten of a Volume while it cannot be placed. */
function keptOf(status: ServiceStatus | undefined): Partial<ServiceStatus> {
  const { consumers, lastUse, dataOn, olderOn, divergedOn, layout } = status ?? {};
  return { consumers, lastUse, dataOn, olderOn, divergedOn, layout };
}

/** Folds a service's instances into its status. `problem` is what keeps it from being placed. */
export function serviceStatus(
  service: Service,
  allSeats: readonly Seat[],
  { arrangement, problem }: { arrangement?: Arrangement; problem?: Verdict },
  now: Date,
): ServiceStatus {
  const seats = allSeats.filter(({ instance }) => instance);
  const verdict = problem ?? serviceVerdict(service, seats, arrangement);
  const placement = arrangement?.placement;
  const isWorthExplaining = seats.length > 1 || placement?.placed.length === 0;
  const reports = seats.map((seat) => {
    const leader = placement?.leaders.includes(seat.node) || undefined;
    const why = isWorthExplaining ? placement?.reasons.get(seat.node) : undefined;
    const standIn =
      (placement?.placed.includes(seat.node) && !placement.homes.includes(seat.node)) || undefined;
    const choice = why && { isPlaced: why.cause === 'chosen', placement: describeChoice(why) };
    return [seat.node, { ...reportOf(seat), leader, standIn, ...choice }] as const;
  });
  const fold = (field: 'avail' | 'overall') =>
    foldInstances(
      reports.map(([, report]) => report[field]),
      placement?.least ?? 1,
      placement?.most ?? 1,
    );
  const heard = reports.filter((_, index) => !isGone(seats[index] as Seat));
  return {
    observedGeneration: service.metadata.generation,
    conditions: conditionsFor(verdict, service.status?.conditions, now),
    message: verdict.message,
    avail: fold('avail'),
    overall: fold('overall'),
    frozen: foldFrozen(heard.map(([, report]) => report.frozen === true)),
    provisioned: foldProvisioned(heard.map(([, report]) => report.provisioned ?? 'n/a')),
    request: arrangement ? arrangement.result : unplacedResult(service, seats, problem),
    instances: Object.fromEntries(reports),
    ...(arrangement?.ties.status ?? keptOf(service.status)),
    sharedBy: arrangement ? arrangement.sharedBy : service.status?.sharedBy,
  };
}
