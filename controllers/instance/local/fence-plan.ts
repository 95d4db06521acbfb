import type { InstanceReport, InstanceSpec } from '../../../crds/instance.js';
import type { Holding } from '../../../src/cluster/fencing/fence-plans.js';
import type { Tenure } from '../../../src/cluster/membership/lease.js';
import type { FenceStep } from '../../../src/host/fence.js';
import { yieldsByMonitor } from '../actions/monitor-action.js';
import type { Waiting } from '../actions/relatives.js';
import { type BoundResource, takesActions } from '../model/declared.js';
import type { Situation } from '../status/condition.js';
import type { LocalInstance } from './local-instance.js';

// An instance's part in keeping a failover service on one node. Standby resources run everywhere, and have none.

/** Why the instance may not start at this moment, if it may not. */
export function waitingForRight(spec: InstanceSpec, tenure: Tenure | undefined): Waiting | undefined {
  const { wait, isExclusive, claim } = spec;
  if (wait || !isExclusive || !tenure) return wait;
  if (!claim || claim.isRevoked)
    return { state: 'wait peers', message: 'The service is placed on another node.' };
  return tenure.covers(claim.epoch)
    ? undefined
    : { state: 'wait voters', message: 'Waiting to hear from the voters.' };
}

function exclusiveResources(local: LocalInstance): BoundResource[] {
  return Object.keys(local.ledger.run.started)
    .flatMap((rid) => local.running(rid) ?? [])
    .filter(({ values }) => !values.standby);
}

const killing = ({ name, cgroup }: { name: string; cgroup: string }): FenceStep => ({ kill: name, cgroup });

/** What takes one started resource down by force. */
export function fenceStepsOf(local: LocalInstance, resource: BoundResource): FenceStep[] {
  const { rid } = resource.config;
  return [
    killing(local.names.of(rid)),
    ...local.commands.fenceSteps(rid),
    ...(resource.driver?.fence?.(local.atRest(resource)) ?? []),
  ];
}

/** What the guard needs to take the instance down without the daemon. */
export function holdingOf(local: LocalInstance): Holding | undefined {
  const { started, runs, commands = [] } = local.ledger.run;
  const resources = exclusiveResources(local);
  const leased = commands.filter(({ needsLease }) => needsLease);
  const steps = [
    ...resources.flatMap((resource) => fenceStepsOf(local, resource)),
    ...leased.flatMap(({ rid }) => (started[rid] ? [] : local.commands.fenceSteps(rid))),
  ];
  if (steps.length === 0) return undefined;
  return {
    steps: [...steps, ...Object.entries(runs).map(([id, { rid }]) => killing(local.names.of(rid, id)))],
    apps: resources.flatMap((resource) => local.appFencing?.describe(resource, local.atRest(resource)) ?? []),
    isStarting:
      resources.some(({ config }) => started[config.rid]?.phase === 'starting') ||
      leased.some(({ process }) => !process),
  };
}

export function reportedHolding({ tracked: { local, observer } }: Situation): InstanceReport['holding'] {
  const isFoundUp = (resource: BoundResource): boolean =>
    takesActions(resource) &&
    !resource.values.standby &&
    !resource.driver?.run &&
    observer.observation(resource.config.rid).status === 'up';
  if (
    exclusiveResources(local).length === 0 &&
    !local.ledger.run.commands?.some(({ needsLease }) => needsLease)
  )
    return local.resources().some(isFoundUp) ? 'unfenced' : undefined;
  return local.ledger.run.holding && !local.ledger.isUnsaved ? 'fenced' : 'unfenced';
}

export function reasonToYield({
  tracked: { local },
  intent,
  resources,
}: Situation): InstanceReport['yields'] {
  if (intent.aim === 'shutdown' || intent.aim === 'drained') return 'shut down';
  if (intent.aim !== 'started') return undefined;
  const isDown = resources.some(({ setback }) => setback?.failure && setback.retryAt === undefined);
  if (yieldsByMonitor(local) && isDown) return 'monitor action';
  const hasFailed = resources.some(({ rid, setback, isOptional }) => {
    const isStandby = local.declared?.resources.get(rid)?.values.standby;
    return setback?.kind === 'start' && setback.failure && !setback.isRepair && !isOptional && !isStandby;
  });
  return hasFailed ? 'start failed' : undefined;
}
