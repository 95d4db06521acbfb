import type { Instance } from '../../../crds/instance.js';
import type { NodeOrders } from '../../../crds/node.js';
import type { Orders } from '../../../crds/orders.js';
import type { Role } from '../../../crds/replication.js';
import { volumeKind } from '../../../crds/volume.js';
import type { DesiredResourceState } from './plan.js';

// What an instance, and each of its resources, is headed for. Pure functions of plain data.

/**
 * `deleted`, `shutdown` and `drained` stop everything, and `fenced` all but standby resources. `paused`, `frozen`
 * and `disabled` leave things as they are.
 */
export type DesiredState =
  'started' | 'stopped' | 'paused' | 'frozen' | 'disabled' | 'deleted' | 'shutdown' | 'drained' | 'fenced';

export interface Desired {
  state: DesiredState;
  /** The operators' orders that count. */
  orders?: Orders;
}

/** What holds for all the instances on the node. */
export interface NodeFacts extends NodeOrders {
  isShuttingDown: boolean;
  isFenced: boolean;
}

export function desiredOfInstance(
  { metadata, spec }: Pick<Instance, 'metadata' | 'spec'>,
  node: NodeFacts,
  { isDisabled, hasConsumers }: { isDisabled: boolean; hasConsumers: boolean },
): Desired {
  // A consumer's start outweighs what was ordered for its volume.
  const orders = hasConsumers ? { forceDelete: spec.orders?.forceDelete } : spec.orders;
  const byPrecedence: [unknown, DesiredState][] = [
    [metadata.deletionTimestamp, 'deleted'],
    [node.isShuttingDown, 'shutdown'],
    [node.isFenced && spec.isExclusive, 'fenced'],
    [node.drained, 'drained'],
    [isDisabled, 'disabled'],
    [hasConsumers, 'started'],
    [orders?.frozen || (node.frozen && spec.owner.kind !== volumeKind.name), 'frozen'],
    [orders?.hold, 'paused'],
    [orders?.stopped, 'stopped'],
  ];
  return { state: byPrecedence.find(([applies]) => applies)?.[1] ?? spec.target, orders };
}

export const isEnding = (state: DesiredState): boolean =>
  ['deleted', 'shutdown', 'drained', 'fenced'].includes(state);

export const isHeadedDown = ({ state, orders }: Desired): boolean =>
  state === 'stopped' || isEnding(state) || orders?.stopped === true;

export interface InstanceFacts extends Desired {
  isDisabled: boolean;
  /** Another node waits to take over, and can only once all that runs here is down. */
  isHandingOver: boolean;
  /** Its configuration is not valid, or lacks a driver. */
  cannotStart: boolean;
  /** In a replicated service: the role whose resources are to be up, if there is one at this moment. */
  role?: Role;
  /** The leader has this node be the primary. */
  isAssignedPrimary?: boolean;
}

export interface ResourceFacts {
  /** As orders name it. A reservation goes by those for its disk. */
  rid: string;
  /** Absent if the spec no longer has the resource. */
  declared?: { hasDriver: boolean; takesActions: boolean; isStandby: boolean };
  /** Absent unless this node has started it. */
  started?: { isStandby: boolean };
  /** A run of it is under way, as a task. */
  hasRuns: boolean;
  /** The one role in which it runs. */
  role?: Role;
  /** It belongs to a replicated service, and is nothing that only the primary may run. */
  isSparedByFence?: boolean;
}

function desiredWhenEnding(
  { declared, started, hasRuns, isSparedByFence }: ResourceFacts,
  instance: InstanceFacts,
): DesiredResourceState {
  if (instance.state === 'fenced' && ((started ?? declared)?.isStandby || isSparedByFence)) return 'ignored';
  const isManaged = declared?.takesActions && !instance.isDisabled && instance.orders?.hold !== 'created';
  return isManaged || started || hasRuns ? 'stopped' : 'ignored';
}

/** A stop freezes the service, and must still be finished if its request was replaced or had to be skipped. */
function isLeftOverFromStop(
  { rid, declared, started }: ResourceFacts,
  { state, orders }: InstanceFacts,
): boolean {
  if (state !== 'frozen' || !orders?.stopped || orders.hold || orders.resources?.[rid] === 'started')
    return false;
  return started !== undefined && declared?.takesActions === true && !declared.isStandby;
}

/** Such a resource must stop even if it is optional or was disabled while it ran. */
export function blocksTakeover(
  { started }: ResourceFacts,
  { state, orders, isHandingOver }: InstanceFacts,
): boolean {
  const mayStop = state === 'stopped' || (state === 'disabled' && !orders?.frozen);
  return mayStop && isHandingOver && started?.isStandby === false;
}

export function desiredOfResource(resource: ResourceFacts, instance: InstanceFacts): DesiredResourceState {
  const desired = desiredInAnyRole(resource, instance);
  const { role, started } = resource;
  if (!role || role === instance.role || instance.state === 'disabled') return desired;
  // Not even a freeze keeps what belongs to the primary on a node that the role is leaving.
  const isInTheWay = started !== undefined && (role === 'primary') !== (instance.isAssignedPrimary ?? false);
  return desired === 'started' || isInTheWay ? 'stopped' : desired;
}

function desiredInAnyRole(resource: ResourceFacts, instance: InstanceFacts): DesiredResourceState {
  const [{ rid, declared, started }, { state, orders, cannotStart }] = [resource, instance];
  if (isLeftOverFromStop(resource, instance) || blocksTakeover(resource, instance)) return 'stopped';
  if (isEnding(state)) return desiredWhenEnding(resource, instance);
  const ordered = state === 'disabled' || state === 'frozen' ? undefined : orders?.resources?.[rid];
  const wanted = ordered ?? state;
  if (wanted !== 'started' && wanted !== 'stopped') return 'ignored';
  if (wanted === 'started' && cannotStart) return 'ignored';
  if (!declared || (!declared.hasDriver && started)) return 'stopped';
  if (!declared.takesActions) return 'ignored';
  if (wanted === 'started' || !declared.isStandby || orders?.unprovisioned) return wanted;
  // A standby resource runs where its instance is stopped.
  return ordered || cannotStart ? 'ignored' : 'started';
}
