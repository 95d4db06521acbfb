import type { InstanceOrders } from '../../../crds/orders.js';
import type { Service } from '../../../crds/service.js';
import { present } from './state.js';

const HOLDS = {
  created: 'held: it was only created, and starts with the next order',
  aborted: 'held: an order was aborted',
};

function standing({ started, stopped, frozen, unprovisioned, resources }: InstanceOrders): string[] {
  return [
    ...present(
      started && 'started',
      stopped && 'stopped',
      frozen && 'frozen',
      unprovisioned && 'unprovisioned',
    ),
    ...Object.entries(resources ?? {}).map(([rid, order]) => `${rid} ${order}`),
  ];
}

/** A request that has succeeded explains nothing, and is left out. */
function request({ orders, status }: Service): string | undefined {
  if (!orders?.request) return undefined;
  const { id, action, rids, node, to } = orders.request;
  const words = present(action, rids?.join(', '), node && `on ${node}`, to?.length && `to ${to.join(', ')}`);
  if (status?.request?.id !== id) return `${words.join(' ')}: under way`;
  return status.request.error && `${words.join(' ')}: failed: ${status.request.error}`;
}

/** What operators have ordered, in a phrase each. */
export function ordersOf(service: Service): string[] {
  const { orders = {} } = service;
  return [
    ...standing(orders),
    ...Object.entries(orders.nodes ?? {}).flatMap(([node, local]) =>
      standing(local).map((order) => `${order} on ${node}`),
    ),
    ...present(orders.hold && HOLDS[orders.hold], orders.forceDelete && 'delete by force', request(service)),
  ];
}
