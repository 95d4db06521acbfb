import type { Instance } from '../../../crds/instance.js';
import type { Tenure } from '../../../src/cluster/membership/lease.js';
import type { Pass } from '../../../src/runtime/controller.js';
import { waitingForRight } from '../local/fence-plan.js';
import type { Intent } from '../model/desired.js';
import type { Plan, ResourceState } from '../model/plan.js';
import type { TrackedInstance } from '../tracked.js';
import { type Waiting, waitingFor } from './relatives.js';

// What a plan must wait for: the right to run, a parent or a child.

export interface WaitSetting {
  pass: Pass;
  instance: Instance;
  tracked: TrackedInstance;
  /** False in a shutdown that spares some instances, as the children may be among them. */
  waitsForChildren: boolean;
  /** Absent outside a cluster. */
  tenure: Tenure | undefined;
}

/** A move and a fence wait for no child, and a node that empties waits only for those on it. */
function waitingForChildren(setting: WaitSetting, { aim, orders }: Intent): Waiting | undefined {
  const { pass, instance, tracked, waitsForChildren } = setting;
  const [holder] = aim === 'started' || aim === 'fenced' ? [] : tracked.local.holders;
  if (holder) return { state: 'wait children', message: `Waiting for its consumer ${holder} to stop.` };
  const isMove = (aim === 'stopped' || aim === 'deleted') && instance.spec.isSpare;
  if (aim === 'started' || aim === 'fenced' || isMove || orders?.forceDelete || !waitsForChildren)
    return undefined;
  const onlyOn = aim === 'shutdown' || aim === 'drained' ? instance.spec.node : undefined;
  return waitingFor('children', tracked.local.declared, pass, onlyOn);
}

/** The part of a plan that may be done now, and what the rest waits for. */
export function withoutWaits(
  plan: Plan,
  resources: readonly ResourceState[],
  intent: Intent,
  setting: WaitSetting,
): { plan: Plan; waiting?: Waiting } {
  const { declared } = setting.tracked.local;
  const without = (held: readonly ResourceState[]): Plan => ({
    ...plan,
    start: plan.start.filter((rid) => !held.some((state) => state.rid === rid)),
  });

  const children = plan.stop.length > 0 && waitingForChildren(setting, intent);
  if (children) return { plan: { stop: [], start: [] }, waiting: children };

  const starting = resources.filter(({ rid }) => plan.start.includes(rid));
  const exclusive = starting.filter(({ rid }) => !declared?.resources.get(rid)?.values.standby);
  const right = exclusive.length > 0 && waitingForRight(setting.instance.spec, setting.tenure);
  if (right) return { plan: without(exclusive), waiting: right };

  const fresh = starting.filter(({ running, setback }) => !running && !setback?.isRepair);
  const parents =
    intent.aim === 'started' && fresh.length > 0 && waitingFor('parents', declared, setting.pass);
  return parents ? { plan: without(fresh), waiting: parents } : { plan };
}
