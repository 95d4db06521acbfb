import type { Verdict } from '../../../crds/conditions.js';
import type { Instance } from '../../../crds/instance.js';
import type { NodeOrders } from '../../../crds/node.js';
import type { Orders } from '../../../crds/orders.js';
import { volumeKind } from '../../../crds/volume.js';
import { compareText } from '../../../src/util/text.js';
import type { LocalInstance } from '../local/local-instance.js';
import type { Observer } from '../local/observations.js';
import { type Declared, isOptional, isStorage, needsRestart, takesActions } from './declared.js';
import type { Goal, ResourceState } from './plan.js';

/**
 * What the instance as a whole is headed for. `deleted`, `shutdown` and `drained` stop everything, and
 * `fenced` all but standby resources; `held`, `frozen` and `disabled` leave things as they are.
 */
export type Aim =
  'started' | 'stopped' | 'held' | 'frozen' | 'disabled' | 'deleted' | 'shutdown' | 'drained' | 'fenced';

/** What goes for all the instances on the node. */
export interface NodeCondition extends NodeOrders {
  isShuttingDown: boolean;
  isFenced: boolean;
}

export interface Intent {
  aim: Aim;
  orders?: Orders;
}

export function intentOf(
  instance: Instance,
  declared: Declared | undefined,
  node: NodeCondition,
  isHeld = false,
): Intent {
  const { target, isExclusive, owner } = instance.spec;
  // A consumer's start outweighs what was ordered for its volume.
  const orders = isHeld ? { forceDelete: instance.spec.orders?.forceDelete } : instance.spec.orders;
  const reasons: [unknown, Aim][] = [
    [instance.metadata.deletionTimestamp, 'deleted'],
    [node.isShuttingDown, 'shutdown'],
    [node.isFenced && isExclusive, 'fenced'],
    [node.drained, 'drained'],
    [declared?.object.disable, 'disabled'],
    [isHeld, 'started'],
    [orders?.frozen || (node.frozen && owner.kind !== volumeKind.name), 'frozen'],
    [orders?.hold, 'held'],
    [orders?.stopped, 'stopped'],
  ];
  return { aim: reasons.find(([applies]) => applies)?.[1] ?? target, orders };
}

export function isEnding(aim: Aim): boolean {
  return ['deleted', 'shutdown', 'drained', 'fenced'].includes(aim);
}

/** Why nothing may be started. What runs is left running. */
export function obstacleToStarting({ declared, configError, ledger }: LocalInstance): Verdict | undefined {
  if (!declared)
    return {
      phase: 'stalled',
      reason: 'InvalidConfig',
      message: `The configuration is not valid on this node: ${configError}.`,
    };
  const all = [...declared.resources.values()];
  const missing = all.find((resource) => {
    if (resource.driver || isOptional(resource) || resource.values.disable || resource.values.encap)
      return false;
    // Without its storage an app could write to the wrong place, and a slip in `type` must stop nothing.
    const { rid } = resource.config;
    return isStorage(rid) || ledger.run.started[rid] || all.every(({ driver }) => !driver);
  })?.config;
  if (!missing) return undefined;
  const message = `${missing.rid} needs the driver ${missing.driver}, which is not supported; to start without it, disable it.`;
  return { phase: 'stalled', reason: 'UnsupportedDriver', message };
}

function goalWhenEnding(rid: string, { aim, orders }: Intent, local: LocalInstance): Goal {
  const declared = local.declared?.resources.get(rid);
  if (aim === 'fenced' && (local.running(rid) ?? declared)?.values.standby) return 'ignored';
  const isOurs =
    declared && takesActions(declared) && !local.declared?.object.disable && orders?.hold !== 'created';
  return isOurs || local.running(rid) || local.runsOf(rid) > 0 ? 'stopped' : 'ignored';
}

/** A stop freezes the service, and must still be finished if its request was replaced or had to be skipped. */
function isLeftOverFromStop(rid: string, { aim, orders }: Intent, local: LocalInstance): boolean {
  if (aim !== 'frozen' || !orders?.stopped || orders.hold || orders.resources?.[rid] === 'started')
    return false;
  const declared = local.declared?.resources.get(rid);
  return (
    local.running(rid) !== undefined &&
    declared !== undefined &&
    takesActions(declared) &&
    !declared.values.standby
  );
}

/** What was disabled while it ran would otherwise hold up the takeover for good. */
function isInTheWay(rid: string, { aim, orders }: Intent, local: LocalInstance): boolean {
  const isFree = aim === 'stopped' || (aim === 'disabled' && !orders?.frozen);
  return isFree && local.isHandingOver && local.running(rid)?.values.standby === false;
}

function goalOf(rid: string, intent: Intent, local: LocalInstance): Goal {
  const { aim, orders } = intent;
  if (isLeftOverFromStop(rid, intent, local) || isInTheWay(rid, intent, local)) return 'stopped';
  if (isEnding(aim)) return goalWhenEnding(rid, intent, local);
  const ordered = aim === 'disabled' || aim === 'frozen' ? undefined : orders?.resources?.[rid];
  const wanted = ordered ?? aim;
  if (wanted !== 'started' && wanted !== 'stopped') return 'ignored';
  const hasObstacle = obstacleToStarting(local) !== undefined;
  if (wanted === 'started' && hasObstacle) return 'ignored';
  const declared = local.declared?.resources.get(rid);
  if (!declared || (!declared.driver && local.running(rid))) return 'stopped';
  if (!takesActions(declared)) return 'ignored';
  if (wanted === 'started' || !declared.values.standby || orders?.unprovisioned) return wanted;
  return ordered || hasObstacle ? 'ignored' : 'started';
}

/** The input of the planner. */
export function snapshotOf(local: LocalInstance, observer: Observer, intent: Intent): ResourceState[] {
  const { started, setbacks } = local.ledger.run;
  return local
    .resources()
    .map((resource): ResourceState => {
      const { rid, rank } = resource.config;
      const declared = local.declared?.resources.get(rid);
      const phase = started[rid]?.phase;
      const isChanged = declared !== undefined && declared !== resource && needsRestart(resource, declared);
      // A task's status is that of its last run, and says nothing of what is running.
      const isUp = resource.driver?.run
        ? isEnding(intent.aim) && local.runsOf(rid) > 0
        : observer.isFoundUp(rid);
      return {
        rid,
        goal: goalOf(rid, intent, local),
        rank: declared?.config.rank ?? rank,
        isOptional: isOptional(declared ?? resource) && !isInTheWay(rid, intent, local),
        isFoundation: resource.driver?.isFoundation ?? false,
        running: phase && { phase, rank, isChanged },
        isFoundUp: !phase && isUp,
        setback: setbacks[rid],
      };
    })
    .sort((a, b) => compareText(a.rank, b.rank));
}
