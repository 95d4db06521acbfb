import { type ActiveCondition, conditionsFor } from '../../../crds/conditions.js';
import { servingOf } from '../../../crds/first-release.js';
import type { InstanceReport, ResourceStatus } from '../../../crds/instance.js';
import type { RequestResult } from '../../../crds/orders.js';
import type { Service, ServiceStatus } from '../../../crds/service.js';
import { oldestVersions, serviceKind } from '../../../crds/service.js';
import { mapValues } from '../../../src/util/records.js';
import { foldInstances, foldProvisioned } from '../../availability.js';
import { underRolloutOrders } from '../rollout/condition.js';
import { absenceOf, type Candidate, isGone, mayBeUp } from '../scheduling/candidates.js';
import { isServing } from '../scheduling/instance-rollout.js';
import { describeChoice } from '../scheduling/placement.js';
import { carries, resultOf } from '../scheduling/requests.js';
import type { Schedule } from '../scheduling/schedule.js';
import { serviceCondition } from './condition.js';
import { dueRunsOf } from './overdue.js';
import { availabilityOf, roleFieldsOf } from './roles.js';

/** A node takes back its warning of a failed run once another has a later success, which one that is out cannot. */
function isMadeGood(rid: string, { runs }: ResourceStatus, all: readonly Candidate[]): boolean {
  const failedAt = runs?.failure?.at;
  return (
    failedAt !== undefined &&
    all.some(({ instance }) => (instance?.status?.resources[rid]?.runs?.succeededAt ?? '') > failedAt)
  );
}

function reportOf(candidate: Candidate, all: readonly Candidate[]): InstanceReport {
  const status = candidate.instance?.status;
  if (!status) return { avail: 'undef', overall: 'undef', state: 'init', message: '', resources: {} };
  const { observedGeneration: _generation, conditions: _conditions, ...report } = status;
  if (!isGone(candidate)) return report;
  // Of a node that is out, all that is known is that what it fences is down.
  const isInDoubt = mayBeUp(candidate);
  const avail = isInDoubt || report.avail === 'n/a' ? 'undef' : 'down';
  return {
    ...report,
    avail,
    overall: avail,
    state: candidate.host.member?.absence === 'shut down' ? 'shut down' : 'lost',
    message: `Nothing is heard, as ${absenceOf(candidate)}.`,
    holding: isInDoubt ? 'unfenced' : undefined,
    resources: mapValues(report.resources, (resource, rid) => ({
      ...resource,
      status: 'undef',
      log: isMadeGood(rid, resource, all) ? undefined : resource.log,
    })),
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
  candidates: readonly Candidate[],
  problem: ActiveCondition | undefined,
): RequestResult | undefined {
  const request = orders?.request;
  if (!request || status?.request?.id === request.id) return status?.request;
  const { id, action } = request;
  const involved = candidates.filter((candidate) => carries(candidate, request));
  if (involved.length > 0)
    return resultOf(request, { involved, now: new Map() }, candidates) ?? status?.request;
  // With no instance there is nothing to stop; all else needs one.
  if (!problem) return status?.request;
  return candidates.length === 0 && ['stop', 'purge', 'clear'].includes(action)
    ? { id }
    : { id, error: problem.message };
}

/** What must not be forgotten of a Volume while it cannot be placed. */
function keptOf(status: ServiceStatus | undefined): Partial<ServiceStatus> {
  const { consumers, lastUse, dataOn, olderOn, divergedOn, layout } = status ?? {};
  return { consumers, lastUse, dataOn, olderOn, divergedOn, layout };
}

function replicasOf(
  service: Service,
  candidates: readonly Candidate[],
  schedule: Schedule | undefined,
): ServiceStatus['replicas'] {
  const running = candidates.filter(
    (candidate) => !isGone(candidate) && servingOf(candidate.instance?.status),
  );
  const isMeantToRun =
    schedule?.constraints.values.state === 'started' &&
    candidates.some(({ orders }) => !orders.stopped && orders.hold !== 'created');
  const wanted = isMeantToRun ? Math.max(schedule.placement.wanted, schedule.placement.placed.length) : 0;
  return {
    ready: running.filter(isServing).length,
    wanted: schedule ? wanted : (service.status?.replicas?.wanted ?? 0),
    nodes: running.map(({ node }) => node),
  };
}

/** Folds a service's instances into its status. `problem` is what keeps it from being placed. */
export function serviceStatus(
  service: Service,
  allCandidates: readonly Candidate[],
  { schedule, problem }: { schedule?: Schedule; problem?: ActiveCondition },
  now: Date,
): ServiceStatus {
  const candidates = allCandidates.filter(({ instance }) => instance);
  const condition = underRolloutOrders(
    service,
    schedule?.rollout,
    problem ?? serviceCondition(service, candidates, schedule),
  );
  const { placement, roles } = schedule ?? {};
  const isWorthExplaining = candidates.length > 1 || placement?.placed.length === 0;
  const reports = candidates.map((candidate) => {
    const leader = placement?.leaders.includes(candidate.node) || undefined;
    const why = isWorthExplaining ? placement?.reasons.get(candidate.node) : undefined;
    const standIn =
      (placement?.placed.includes(candidate.node) && !placement.homes.includes(candidate.node)) || undefined;
    const choice = why && { isPlaced: why.cause === 'chosen', placement: describeChoice(why) };
    const ofRole = roles && roleFieldsOf(roles, candidate);
    return [
      candidate.node,
      { ...reportOf(candidate, candidates), leader, standIn, ...choice, ...ofRole },
    ] as const;
  });
  const instances = Object.fromEntries(reports);
  const fold = (field: 'avail' | 'overall') =>
    foldInstances(
      reports.map(([, report]) => report[field]),
      placement?.least ?? 1,
      placement?.most ?? 1,
    );
  const heard = reports.filter((_, index) => !isGone(candidates[index] as Candidate));
  const replicas = replicasOf(service, candidates, schedule);
  return {
    observedGeneration: service.metadata.generation,
    conditions: conditionsFor(condition, service.status?.conditions, now),
    message: condition.message,
    avail: roles ? availabilityOf(roles, instances) : fold('avail'),
    overall: roles && !roles.isSettled && fold('overall') === 'up' ? 'warn' : fold('overall'),
    primary: roles?.primary,
    riskOfForcing: roles?.riskOfForcing,
    frozen: foldFrozen(heard.map(([, report]) => report.frozen === true)),
    provisioned: foldProvisioned(heard.map(([, report]) => report.provisioned ?? 'n/a')),
    request: schedule ? schedule.result : unplacedResult(service, candidates, problem),
    instances,
    validated: oldestVersions(heard.map(([, report]) => report.validated)),
    ...(service.kind === serviceKind.name && {
      replicas,
      dueRuns: replicas?.wanted ? dueRunsOf(service, candidates, now.getTime()) : undefined,
      rollout: schedule?.rollout.status() ?? service.status?.rollout,
    }),
    ...(schedule?.constraints.status ?? keptOf(service.status)),
    sharedBy: schedule ? schedule.sharedBy : service.status?.sharedBy,
  };
}
