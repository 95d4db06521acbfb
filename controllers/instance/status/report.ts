import type { Verdict } from '../../../crds/conditions.js';
import type { InstanceReport, ResourceStatus } from '../../../crds/instance.js';
import { groupOf } from '../../../src/config/catalog.js';
import { isEmpty } from '../../../src/util/records.js';
import { foldProvisioned, foldResources } from '../../availability.js';
import { dnsWaitOf } from '../actions/dns-wait.js';
import { isTask } from '../jobs/tasks.js';
import { reasonToYield, reportedHolding } from '../local/fence-plan.js';
import { type BoundResource, hasProvisioning, isOptional, takesActions } from '../model/declared.js';
import { labelOf } from '../model/label.js';
import { type Situation, standingOf } from './condition.js';

// An instance's status.

const ACCESSORY_GROUPS = ['sync', 'task'];
const OUT_OF_REACH =
  'Kedge sees no process of it and it has no stop command, so a fence would leave it running; add a stop command';
const timestamp = (ms: number | undefined): string | undefined =>
  ms === undefined ? undefined : new Date(ms).toISOString();

function logOf(rid: string, { tracked: { local, observer } }: Situation): ResourceStatus['log'] {
  const { kind, failure } = local.ledger.run.setbacks[rid] ?? {};
  const log = [...local.limiter.warnings(rid), ...(observer.observation(rid).log ?? [])];
  const upkeepFault = local.upkeepFaults.get(rid);
  if (upkeepFault) log.push({ level: 'warn', message: `cannot be kept current: ${upkeepFault}` });
  if (local.appFencing?.isOutOfReach(rid)) log.push({ level: 'warn', message: OUT_OF_REACH });
  if (failure && kind !== 'died')
    log.push({ level: 'error', message: `${failure.action} failed: ${failure.message}` });
  return log.length > 0 ? log : undefined;
}

function isProvisioned(
  resource: BoundResource,
  { tracked: { local, observer }, intent }: Situation,
): boolean | undefined {
  const { rid } = resource.config;
  if (!takesActions(resource) || !resource.values.provision) return undefined;
  if (local.spec?.followed?.includes(rid)) return !intent.orders?.unprovisioned;
  if (hasProvisioning(resource)) return local.ledger.provisioned[rid]?.isComplete ?? false;
  return !intent.orders?.unprovisioned || local.running(rid) !== undefined || observer.isFoundUp(rid);
}

function runsOf(
  { config: { rid, texts } }: BoundResource,
  { tracked: { local, scheduler, syncs } }: Situation,
): ResourceStatus['runs'] {
  const last = local.ledger.lastRuns[rid];
  return {
    running: local.runsOf(rid) + syncs.runsOf(rid),
    schedule: texts.schedule,
    lastAt: timestamp(last?.at),
    lastResult: last?.result,
    nextAt: timestamp(scheduler.nextRunOf(rid)),
  };
}

function resourceStatus(resource: BoundResource, situation: Situation): ResourceStatus {
  const { local, observer } = situation.tracked;
  const { config, driver, values } = resource;
  const { info } = observer.observation(config.rid);
  return {
    type: config.driver,
    label: labelOf(resource),
    status: observer.availability(resource),
    provisioned: isProvisioned(resource, situation),
    restarts: local.ledger.run.restarts[config.rid],
    log: logOf(config.rid, situation),
    info: isEmpty(info) ? undefined : info,
    runs: isTask(resource) || driver?.replication ? runsOf(resource, situation) : undefined,
    optional: isOptional(resource) || undefined,
    disable: values.disable || undefined,
    standby: values.standby || undefined,
    monitor: values.monitor || undefined,
    encap: values.encap || undefined,
    shared: values.shared || undefined,
    onBlockDevice: values.shared ? driver?.isOnBlockDevice : undefined,
    stopped: situation.intent.orders?.resources?.[config.rid] === 'stopped' || undefined,
    waitsForDns: dnsWaitOf(resource) > 0 || undefined,
    tags: values.tags.length > 0 ? values.tags : undefined,
    subset: values.subset,
  };
}

export function reportOf(situation: Situation): { report: InstanceReport; verdict: Verdict } {
  const { local } = situation.tracked;
  const entries = local
    .resources()
    .map((resource) => [resource.config.rid, resourceStatus(resource, situation)] as const);
  const essential = entries.filter(
    ([rid, { optional }]) => !optional && !ACCESSORY_GROUPS.includes(groupOf(rid)),
  );
  const hasWarning = entries.some(([, { log }]) => log?.some(({ level }) => level !== 'info'));
  const { state, failure, ...verdict } = standingOf(situation);
  const { request, snoozedUntil } = local.ledger.run;
  const report: InstanceReport = {
    avail: foldResources(essential.map(([, { status }]) => status)),
    overall: hasWarning ? 'warn' : foldResources(entries.map(([, { status }]) => status)),
    state,
    message: verdict.message,
    frozen: situation.intent.orders?.frozen,
    provisioned: foldProvisioned(
      entries.map(([, { provisioned }]) => (provisioned === undefined ? 'n/a' : (`${provisioned}` as const))),
    ),
    snoozedUntil: local.isSnoozed ? timestamp(snoozedUntil) : undefined,
    resources: Object.fromEntries(entries),
    failure,
    request: request && { id: request.id, error: request.error },
    heldBy: local.holders.length > 0 ? local.holders : undefined,
    turn: local.ledger.turn,
    origin: local.ledger.origin,
    copies: local.ledger.copies,
    holding: situation.isClustered ? reportedHolding(situation) : undefined,
    yields: situation.isClustered ? reasonToYield(situation) : undefined,
  };
  return { report, verdict };
}
