import type { Pass } from '../../../src/runtime/controller.js';
import type { LocalInstance } from '../local/local-instance.js';
import { resourceWithOutage } from '../local/snapshot.js';
import { type Waiting, waitingForLease } from '../model/action-rules.js';
import { type BoundResource, isStorage, roleOf } from '../model/declared.js';
import type { Plan, ResourceState } from '../model/plan.js';
import { waitingFor } from './relatives.js';

// What a plan must wait for: the node's lease, a parent or a child.

export interface WaitContext {
  pass: Pass;
  local: LocalInstance;
  /** False in a shutdown that spares some instances, as the children may be among them. */
  waitsForChildren: boolean;
}

/** A move and a fence wait for no child, and a node that empties waits only for those on it. */
function waitingForChildren({ pass, local, waitsForChildren }: WaitContext): Waiting | undefined {
  const { state, orders } = local.desired;
  const [consumer] = state === 'started' || state === 'fenced' ? [] : local.ledger.consumers;
  if (consumer) return { state: 'wait children', message: `Waiting for its consumer ${consumer} to stop.` };
  const isMove = (state === 'stopped' || state === 'deleted') && local.spec?.isSpare;
  if (state === 'started' || state === 'fenced' || isMove || orders?.forceDelete || !waitsForChildren)
    return undefined;
  const onlyOn = state === 'shutdown' || state === 'drained' ? local.spec?.node : undefined;
  return waitingFor('children', local.declared, pass, onlyOn);
}

/** A consumer that went on would write into the bare mount point. */
function consumerInTheWay({ stop }: Plan, local: LocalInstance): string | undefined {
  const isInUse = (rid: string): boolean =>
    isStorage(rid) && local.ledger.started[rid]?.phase === 'started' && !local.running(rid)?.values.standby;
  return local.desired.state === 'started' && stop.some(isInUse) ? local.ledger.consumers[0] : undefined;
}

/** The part of a plan that may be done now, and what the rest waits for. */
export function withoutWaits(
  plan: Plan,
  resources: readonly ResourceState[],
  context: WaitContext,
): { plan: Plan; waiting?: Waiting } {
  const { declared, desired } = context.local;
  const without = (waiting: readonly ResourceState[]): Plan => ({
    ...plan,
    start: plan.start.filter((rid) => !waiting.some((state) => state.rid === rid)),
  });

  const children = plan.stop.length > 0 && waitingForChildren(context);
  if (children) return { plan: { stop: [], start: [] }, waiting: children };

  const consumer = consumerInTheWay(plan, context.local);
  if (consumer) {
    const message = `A change would take the storage from under ${consumer}, and waits until that is stopped or restarted.`;
    const start = plan.start.filter(
      (rid) => !plan.stop.includes(rid) && context.local.ledger.backoffs[rid]?.isRepair,
    );
    return { plan: { stop: [], start }, waiting: { state: 'wait children', message } };
  }

  const starting = resources.filter(({ rid }) => plan.start.includes(rid));
  const { spec, node } = context.local;
  const mustWait = (resource: BoundResource | undefined): boolean =>
    resource?.config.inReplicaSet ? roleOf(resource) === 'primary' : !resource?.values.standby;
  const exclusive = starting.filter(({ rid }) => mustWait(declared?.resources.get(rid)));
  const lease = exclusive.length > 0 && waitingForLease(spec, node.cluster?.lease);
  if (lease) return { plan: without(exclusive), waiting: lease };

  // The instance's condition tells of this wait.
  const missing = resourceWithOutage(context.local, resources);
  if (missing && !starting.includes(missing))
    return { plan: without(starting.filter(({ rank }) => rank > missing.rank)) };

  const fresh = starting.filter(({ running, backoff }) => !running && !backoff?.isRepair);
  const parents =
    desired.state === 'started' && fresh.length > 0 && waitingFor('parents', declared, context.pass);
  return parents ? { plan: without(fresh), waiting: parents } : { plan };
}
