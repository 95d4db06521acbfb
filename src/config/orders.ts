import { randomUUID } from 'node:crypto';
import type { RolloutOrders } from '../../crds/orders.js';
import { type InstanceOrders, type Orders, type Request, startsSomething } from '../../crds/orders.js';
import { isEmpty, mapValues, own } from '../util/records.js';

// What each command does to a service's standing orders. Pure, but for the ids of requests.

export type Command = Omit<Request, 'id' | 'action'> & {
  action: Request['action'] | 'freeze' | 'unfreeze' | 'abort';
};

export interface Circumstances {
  /** `orchestrate` is `ha` or `start`, under which a stop and a freeze go together. */
  isOrchestrated?: boolean;
  /** The spec says `state: stopped`. */
  isDeclaredStopped?: boolean;
  /** The status shows that the latest request has failed. */
  hasFailed?: boolean;
  /** The latest request has not ended yet. */
  isPending?: boolean;
  /** Kedge is still trying to get somewhere, or has failed to. */
  isUnsettled?: boolean;
  /** The nodes that have an instance. */
  nodes?: readonly string[];
  isFlex?: boolean;
  isReplicated?: boolean;
  isVolume?: boolean;
}

function afterStart(orders: Orders, { local, action }: Command, { isVolume }: Circumstances): Orders {
  // A local action leaves alone a freeze that was ordered on its own.
  const keepsFreeze = (local || action === 'restart') && !orders.stopped;
  return {
    frozen: keepsFreeze ? orders.frozen : undefined,
    started: isVolume && (action !== 'restart' || orders.started),
  };
}

function afterStop(orders: Orders, { local, action }: Command, { isOrchestrated }: Circumstances): Orders {
  const unprovisioned = orders.unprovisioned || action !== 'stop';
  return { stopped: true, frozen: orders.frozen || !local || isOrchestrated, unprovisioned };
}

function standingOrdersAfter(orders: Orders, command: Command, circumstances: Circumstances): Orders {
  const { action, rids } = command;
  const starts = startsSomething(command);
  if (action === 'provision' && !starts)
    return { ...orders, unprovisioned: rids ? orders.unprovisioned : undefined };
  if (!rids)
    return starts ? afterStart(orders, command, circumstances) : afterStop(orders, command, circumstances);
  // A resource that is put back in line with the rest needs no order of its own.
  const goal = starts ? 'started' : 'stopped';
  const others = Object.entries(orders.resources ?? {}).filter(([rid]) => !rids.includes(rid));
  const isInLine = starts && !orders.hold && !orders.stopped && !circumstances.isDeclaredStopped;
  return {
    ...orders,
    resources: Object.fromEntries([...others, ...(isInLine ? [] : rids.map((rid) => [rid, goal]))]),
  };
}

function next(orders: Orders, command: Command, circumstances: Circumstances): Orders {
  const { action } = command;
  const id = randomUUID();
  switch (action) {
    case 'freeze':
      return { ...orders, frozen: true };
    case 'unfreeze':
      return {
        ...orders,
        frozen: undefined,
        stopped: orders.stopped && (orders.unprovisioned || !circumstances.isOrchestrated),
      };
    case 'clear': {
      const repeated = circumstances.hasFailed && orders.request ? { ...orders.request, id } : { id, action };
      const request = circumstances.isPending ? orders.request : repeated;
      return { ...orders, hold: orders.hold === 'aborted' ? undefined : orders.hold, request };
    }
    case 'abort':
      // To hold a database as it is would turn its failover off.
      if (circumstances.isReplicated) return { ...orders, request: undefined };
      return circumstances.isUnsettled
        ? { ...orders, hold: orders.hold ?? 'aborted', resources: undefined, request: undefined }
        : orders;
    default:
      return { ...standingOrdersAfter(orders, command, circumstances), request: { ...command, action, id } };
  }
}

/** Without the fields that say nothing. */
function tidy<T extends object>(fields: T): T {
  const saysSomething = (value: unknown): boolean =>
    Boolean(value) && (typeof value !== 'object' || !isEmpty(value as object));
  return Object.fromEntries(Object.entries(fields).filter(([, value]) => saysSomething(value))) as T;
}

/** All that stands for one node. */
export function ordersOn(
  { nodes, rollout: _, ...shared }: Orders = {},
  node: string,
): Orders & InstanceOrders {
  const local = own(nodes, node);
  return local
    ? tidy({ ...shared, ...local, resources: { ...shared.resources, ...local.resources } })
    : shared;
}

/** What stood for the whole service now stands for each node by itself, so that one of them can differ. */
function nextOnNode(orders: Orders, node: string, command: Command, circumstances: Circumstances): Orders {
  const standingOrdersOf = ({
    hold: _h,
    request: _r,
    forceDelete: _f,
    ...standing
  }: Orders): InstanceOrders => standing;
  const before = ordersOn(orders, node);
  const after = next(before, command, circumstances);
  const isPinned = circumstances.isFlex && !command.rids && startsSomething(command);
  const others = (circumstances.nodes ?? []).map((name) => [name, standingOrdersOf(ordersOn(orders, name))]);
  const nodes = {
    ...Object.fromEntries(others),
    [node]: { ...standingOrdersOf(after), ...(isPinned && { started: true }) },
  };
  return { hold: after.hold, request: after.request, nodes };
}

function nextEverywhere(orders: Orders, command: Command, circumstances: Circumstances): Orders {
  const { nodes = {}, ...shared } = orders;
  const after = next(shared, command, circumstances);
  if (command.action === 'unfreeze')
    return { ...after, nodes: mapValues(nodes, (local) => next(local, command, circumstances)) };
  const keepsLocalOrders =
    command.rids ||
    ['freeze', 'clear', 'abort'].includes(command.action) ||
    (command.action === 'restart' && !Object.values(nodes).every(({ stopped }) => stopped));
  return { ...after, nodes: keepsLocalOrders ? nodes : undefined };
}

export function ordersAfter(
  orders: Orders | undefined,
  command: Command,
  circumstances: Circumstances,
): Orders {
  const { node } = command;
  const after =
    node !== undefined && (circumstances.nodes?.length ?? 0) > 1
      ? nextOnNode(orders ?? {}, node, command, circumstances)
      : nextEverywhere(orders ?? {}, { ...command, node: undefined }, circumstances);
  return tidy({
    ...after,
    rollout: orders?.rollout,
    request: after.request && tidy(after.request),
    nodes: tidy(mapValues(after.nodes ?? {}, tidy)),
  });
}

export function withRolloutOrders(orders: Orders | undefined, change: RolloutOrders): Orders {
  return tidy({ ...orders, rollout: tidy({ ...orders?.rollout, ...change }) });
}
