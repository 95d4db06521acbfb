import type { ActiveCondition } from '../../../crds/conditions.js';
import type { InstanceReport, ResourceStatus } from '../../../crds/instance.js';
import { bootId } from '../../../src/host/system/procfs.js';
import { isEmpty } from '../../../src/util/records.js';
import { ifFinite } from '../../../src/util/time.js';
import { foldProvisioned, foldResources } from '../../availability.js';
import { dnsWaitOf } from '../actions/dns-wait.js';
import { crashLoopOf, isEssential, isFitToServe } from '../local/fitness.js';
import type { LocalInstance } from '../local/local-instance.js';
import { hasReservations, isOnSharedDisk, isReserved } from '../local/reservations.js';
import { bootMarkOf } from '../model/boot-mark.js';
import { type BoundResource, hasProvisioning, isOptional, roleOf, takesActions } from '../model/declared.js';
import { isJob, isTask, scheduledJobsOf } from '../model/jobs.js';
import { labelOf } from '../model/label.js';
import { conditionOf, type StatusInput } from './condition.js';
import { reasonToYield, reportedHolding } from './ownership.js';
import { replicationReportOf, roleOfInstance } from './role.js';

// An instance's status.

const OUT_OF_REACH =
  'Kedge sees no process of it and it has no stop command, so a fence would leave it running; add a stop command';
const timestamp = (ms: number | undefined): string | undefined =>
  ms === undefined ? undefined : new Date(ms).toISOString();

function logOf(resource: BoundResource, local: LocalInstance): ResourceStatus['log'] {
  const { rid } = resource.config;
  const { kind, failure } = local.ledger.backoffs[rid] ?? {};
  const log = [...local.limiter.warnings(rid), ...(local.observations.of(rid).log ?? [])];
  const upkeepFault = local.observations.upkeepFaults.get(rid);
  if (upkeepFault) log.push({ level: 'warn', message: `cannot be kept current: ${upkeepFault}` });
  const isUp = local.ledger.started[rid]?.phase === 'started';
  const { rejection } = local.observations.of(rid);
  if (rejection) log.push({ level: 'warn', message: rejection });
  const [loop, readiness] = [crashLoopOf(local, resource), local.health.readinessOf(rid)];
  if (loop) log.push({ level: 'warn', message: `in a crash loop: it has died ${loop.count} times in a row` });
  if (readiness?.failure && !readiness.isReady)
    log.push({ level: 'warn', message: `not ready: ${readiness.failure}` });
  for (const path of local.dataVersions.outdated(resource))
    log.push({ level: 'warn', message: `${path} has changed since it was started` });
  if (local.appFencing?.isOutOfReach(rid)) log.push({ level: 'warn', message: OUT_OF_REACH });
  if (isOnSharedDisk(resource) && isUp && hasReservations(local) && !isReserved(local, resource))
    log.push({ level: 'warn', message: 'not all that it lies on is reserved, so a takeover needs fencing' });
  if (failure && kind !== 'died')
    log.push({ level: 'error', message: `${failure.action} failed: ${failure.message}` });
  return log.length > 0 ? log : undefined;
}

function faultOf(rid: string, { ledger, observations }: LocalInstance): ResourceStatus['fault'] {
  const { kind, failure } = ledger.backoffs[rid] ?? {};
  if (failure && kind !== 'died') return kind;
  return observations.upkeepFaults.has(rid) || observations.of(rid).hasUpkeepFault ? 'upkeep' : undefined;
}

function isProvisioned(resource: BoundResource, local: LocalInstance): boolean | undefined {
  const { rid } = resource.config;
  if (!takesActions(resource) || !resource.values.provision) return undefined;
  if (local.spec?.followed?.includes(rid)) return !local.desired.orders?.unprovisioned;
  const isComplete = local.dataLedger.state.provisioned[rid]?.isComplete;
  // It is provisioned when this node first has that role, which may be never.
  if (roleOf(resource)) return isComplete;
  if (hasProvisioning(resource)) return isComplete ?? false;
  return (
    !local.desired.orders?.unprovisioned ||
    local.running(rid) !== undefined ||
    local.observations.isFoundUp(rid)
  );
}

function runsOf({ config: { rid, texts } }: BoundResource, local: LocalInstance): ResourceStatus['runs'] {
  const last = local.dataLedger.state.lastRuns[rid];
  const running = local.jobs.countOf(rid);
  const scheduled = scheduledJobsOf(local.declared).find(({ config }) => config.rid === rid);
  return {
    running,
    runningSince: timestamp(
      running > 0 ? local.history.underWay.find((run) => run.rid === rid)?.startedAt : undefined,
    ),
    maxDelayMs: scheduled && isTask(scheduled) ? ifFinite(scheduled.values.max_delay) : undefined,
    schedule: texts.schedule,
    lastAt: timestamp(last?.at),
    lastResult: last?.result,
    succeededAt: timestamp(last?.succeededAt),
    failure: last?.failure && { ...last.failure, at: new Date(last.failure.at).toISOString() },
    nextAt: timestamp(local.scheduler.nextRunOf(rid)),
  };
}

function sharedDiskStatus(
  resource: BoundResource,
  local: LocalInstance,
): Pick<ResourceStatus, 'onBlockDevice' | 'reserved' | 'isReserved'> {
  const { config, driver, values } = resource;
  const { reserved = [] } = local.observations.of(config.rid);
  return {
    onBlockDevice: values.shared && driver ? isOnSharedDisk(resource) : undefined,
    reserved: config.reservationOf && takesActions(resource) ? reserved : undefined,
    isReserved: (isOnSharedDisk(resource) && isReserved(local, resource)) || undefined,
  };
}

function resourceStatus(resource: BoundResource, local: LocalInstance): ResourceStatus {
  const { config, values } = resource;
  const { info, reach, follows, drained, drbd } = local.observations.of(config.rid);
  const outdated = local.dataVersions.outdated(resource);
  const status = local.observations.availability(resource);
  return {
    type: config.driver,
    label: labelOf(resource),
    status: status === 'down' && local.replica.isOffDuty(resource) ? 'n/a' : status,
    role: roleOf(resource),
    provisioned: isProvisioned(resource, local),
    restarts: local.ledger.restarts[config.rid],
    ready: local.health.readinessOf(config.rid)?.isReady,
    crashLoop: crashLoopOf(local, resource) && true,
    outdated: outdated.length > 0 ? outdated : undefined,
    follows,
    drained,
    log: logOf(resource, local),
    fault: faultOf(config.rid, local),
    reach,
    drbd,
    info: isEmpty(info) ? undefined : info,
    runs: isJob(resource) ? runsOf(resource, local) : undefined,
    optional: isOptional(resource) || undefined,
    disable: values.disable || undefined,
    standby: values.standby || undefined,
    monitor: values.monitor || undefined,
    encap: values.encap || undefined,
    shared: values.shared || undefined,
    ...sharedDiskStatus(resource, local),
    stopped: local.desired.orders?.resources?.[config.rid] === 'stopped' || undefined,
    waitsForDns: dnsWaitOf(resource) > 0 || undefined,
    tags: values.tags.length > 0 ? values.tags : undefined,
    subset: values.subset,
  };
}

function servingOf(local: LocalInstance): InstanceReport['serving'] {
  const isFit = local.path.kind === 'svc' ? isFitToServe(local) : undefined;
  if (isFit === undefined) return undefined;
  const { ticket } = local.departure;
  const { endpoint_address: address, endpoint_port: port } = local.declared?.object ?? {};
  return { state: ticket ? 'leaving' : isFit ? 'ready' : 'unready', ticket, address, port };
}

export function reportOf(input: StatusInput): { report: InstanceReport; condition: ActiveCondition } {
  const { local } = input;
  const resources = local.resources();
  const entries = resources.map(
    (resource) => [resource.config.rid, resourceStatus(resource, local)] as const,
  );
  const essential = resources
    .filter((resource) => isEssential(resource) && !local.replica.isOffDuty(resource))
    .map((resource) => local.observations.availability(resource));
  const hasWarning = entries.some(([, { log }]) => log?.some(({ level }) => level !== 'info'));
  const { state, failure, parentIs, ...condition } = conditionOf(input);
  const { lastRequest: request, snoozedUntil, consumers } = local.ledger;
  const { trial } = local;
  const { turn, origin, copies } = local.dataLedger.state;
  const report: InstanceReport = {
    avail: foldResources(essential),
    overall: hasWarning ? 'warn' : foldResources(entries.map(([, { status }]) => status)),
    state,
    message: condition.message,
    serving: servingOf(local),
    boot: bootMarkOf(bootId()),
    role: roleOfInstance(local),
    replication: replicationReportOf(local, input.resources),
    trial: trial && { id: trial.id, outcome: trial.outcome, cause: trial.cause },
    validated: local.desired.state === 'disabled' ? undefined : local.dataVersions.validated,
    runsOldSpec: input.resources.some(({ running }) => running?.isChanged) || undefined,
    frozen: local.desired.orders?.frozen,
    provisioned: foldProvisioned(
      entries.map(([, { provisioned }]) => (provisioned === undefined ? 'n/a' : (`${provisioned}` as const))),
    ),
    snoozedUntil: timestamp(snoozedUntil),
    resources: Object.fromEntries(entries),
    failure,
    parentIs,
    request: request && { id: request.id, error: request.error },
    heldBy: consumers.length > 0 ? consumers : undefined,
    turn,
    origin,
    copies,
    holding: local.node.cluster && reportedHolding(local),
    yields: local.node.cluster && reasonToYield(input),
  };
  return { report, condition };
}
