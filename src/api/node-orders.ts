import { currentVerdict } from '../../crds/conditions.js';
import { type Node, type NodeOrders, nodeKind } from '../../crds/node.js';
import { isWorking, memberOf } from '../cluster/roster.js';
import { invalid, KedgeError } from '../errors.js';
import { Action, type ActRequest, type ActResponse } from '../gen/kedge/v1/action_service.js';
import { atRevision, objectKey, revised } from '../store/objects.js';
import { sameJson } from '../util/records.js';
import { objectAt } from './addressing.js';
import { writeAudited } from './audit.js';
import { type ApiContext, catchUp } from './context.js';
import { planDrain } from './drain-plan.js';
import { assertDrainable, assertMoved } from './draining.js';
import { confirmDown } from './fencing.js';
import { watchHandover } from './handover.js';
import { present } from './present.js';
import { retryingConflicts } from './retry.js';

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

export async function* actOnNode(
  api: ApiContext,
  { ref, action, wait, force }: ActRequest,
  signal: AbortSignal,
): AsyncGenerator<Partial<ActResponse>> {
  if (action === Action.CONFIRM_DOWN)
    return yield { accepted: present(await confirmDown(api, ref?.name ?? '')) };
  const { name } = (await objectAt<Node>(api, ref)).metadata;
  await catchUp(api, signal);
  const drain = action === Action.DRAIN ? planDrain(api, name) : undefined;
  if (drain) assertDrainable(drain, name, force);
  const untilHandedOver = drain && watchHandover(api, name, [...drain.stranded.keys()]);
  const node = await orderNode(api, name, action, signal);
  yield { accepted: present(node) };
  if (!wait) return;
  if (action === Action.DRAIN && api.cluster && !isWorking(memberOf(api.cluster.roster, name)))
    throw new KedgeError(
      'precondition',
      `the daemon of ${name} is not running; it is drained when that returns`,
    );
  await catchUp(api, signal);
  const key = objectKey({ name });
  for (
    let latest = api.mirror.get(nodeKind, key);
    latest && !currentVerdict(latest);
    latest = api.mirror.get(nodeKind, key)
  )
    await api.mirror.nextChange(nodeKind, key, signal);
  await untilHandedOver?.(signal);
  if (drain) await assertMoved(api, drain.moving, name, signal);
}
