import { currentCondition } from '../../../crds/conditions.js';
import { type Node, type NodeOrders, nodeKind } from '../../../crds/node.js';
import { isWorking, memberOf } from '../../cluster/membership/members.js';
import { invalid, KedgeError } from '../../errors.js';
import { Action, type ActRequest } from '../../gen/kedge/v1/action_service.js';
import { atRevision, objectKey, revised } from '../../store/objects.js';
import { sameJson } from '../../util/records.js';
import { objectAt } from '../addressing.js';
import { writeAudited } from '../audit.js';
import { type ApiContext, catchUp } from '../context.js';
import { retryingConflicts } from '../retry.js';
import { assertDrainable, assertMoved, describeStops } from './drain.js';
import { planDrain, tiedTo } from './drain-plan.js';
import { confirmDown } from './fence.js';
import { untilResumed, watchHandover } from './handover.js';

const NODE_ORDERS: Partial<Record<Action, (orders: NodeOrders | undefined) => NodeOrders>> = {
  [Action.FREEZE]: (orders) => ({ ...orders, frozen: true }),
  [Action.UNFREEZE]: () => ({}),
  [Action.DRAIN]: () => ({ frozen: true, drained: true }),
};

export function orderNode(api: ApiContext, name: string, action: Action, signal: AbortSignal): Promise<Node> {
  const next = NODE_ORDERS[action];
  if (!next) throw invalid('a node can be frozen, unfrozen or drained');
  return retryingConflicts(signal, async () => {
    const node = await objectAt<Node>(api, { kind: nodeKind.name, name, namespace: '' });
    const orders = next(node.orders);
    if (sameJson(orders, node.orders ?? {})) return node;
    const ordered = revised(node, { orders });
    const message = `${action.replace('ACTION_', '').toLowerCase()} was ordered.`;
    return atRevision(ordered, await writeAudited(api, [{ object: ordered, reason: 'Ordered', message }]));
  });
}

/** Yields the node once the order is stored. With `wait`, it ends only once the order has been carried out. */
export async function* actOnNode(
  api: ApiContext,
  { ref, action, wait, force, countTied }: ActRequest,
  signal: AbortSignal,
): AsyncGenerator<{ node: Node; warnings?: string[] }> {
  if (action === Action.CONFIRM_DOWN) return yield { node: await confirmDown(api, ref?.name ?? '') };
  const { name } = (await objectAt<Node>(api, ref)).metadata;
  await catchUp(api, signal);
  const drain = action === Action.DRAIN ? planDrain(api, name) : undefined;
  const counted =
    drain && countTied
      ? { ...drain, stranded: new Map([...drain.stranded, ...tiedTo(api, name)]) }
      : undefined;
  if (drain) assertDrainable(counted ?? drain, name, force);
  const untilHandedOver = drain && watchHandover(api, name, [...drain.stranded.keys()]);
  yield { node: await orderNode(api, name, action, signal), warnings: counted && describeStops(counted) };
  if (!wait) return;
  const isAway = api.cluster !== undefined && !isWorking(memberOf(api.cluster.membership, name));
  if (action === Action.DRAIN && isAway)
    throw new KedgeError(
      'precondition',
      `the daemon of ${name} is not running; it is drained when that returns`,
    );
  await catchUp(api, signal);
  const key = objectKey({ name });
  for (
    let latest = api.mirror.get(nodeKind, key);
    latest && !currentCondition(latest);
    latest = api.mirror.get(nodeKind, key)
  )
    await api.mirror.nextChange(nodeKind, key, signal);
  if (action === Action.UNFREEZE && !isAway) await untilResumed(api, name, signal);
  await untilHandedOver?.(signal);
  if (drain) await assertMoved(api, drain.moving, name, signal);
}
