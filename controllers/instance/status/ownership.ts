import type { InstanceReport } from '../../../crds/instance.js';
import { yieldsByMonitor } from '../actions/monitor-action.js';
import { exclusiveResources } from '../local/fence-plan.js';
import type { LocalInstance } from '../local/local-instance.js';
import { type BoundResource, takesActions } from '../model/declared.js';
import type { StatusInput } from './condition.js';

// What the leader needs to know to keep a failover service on one node.

export function reportedHolding(local: LocalInstance): InstanceReport['holding'] {
  const isFoundUp = (resource: BoundResource): boolean =>
    takesActions(resource) &&
    local.isOwnersAlone(resource) &&
    !resource.driver?.run &&
    local.observations.of(resource.config.rid).status === 'up';
  if (exclusiveResources(local).length === 0 && !local.ledger.commands.some(({ needsLease }) => needsLease))
    return local.resources().some(isFoundUp) ? 'unfenced' : undefined;
  return local.ledger.fencePlan && !local.ledger.isUnsaved ? 'fenced' : 'unfenced';
}

export function reasonToYield({ local, resources }: StatusInput): InstanceReport['yields'] {
  const { state } = local.desired;
  if (state === 'shutdown' || state === 'drained') return 'shut down';
  if (state !== 'started') return undefined;
  const isDown = resources.some(({ backoff }) => backoff?.failure && backoff.retryAt === undefined);
  if (yieldsByMonitor(local) && isDown) return 'monitor action';
  const hasFailed = resources.some(({ rid, backoff, isOptional }) => {
    const isStandby = local.declared?.resources.get(rid)?.values.standby;
    return backoff?.kind === 'start' && backoff.failure && !backoff.isRepair && !isOptional && !isStandby;
  });
  return hasFailed || local.replica.failure?.step === 'promote' ? 'start failed' : undefined;
}
