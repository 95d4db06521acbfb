import type { Instance } from '../../crds/instance.js';
import { groupOf } from '../../src/config/catalog.js';
import { compareText } from '../../src/util/text.js';
import { type BoundResource, type Declared, isOptional, needsRestart, takesActions } from './declared.js';
import type { LocalInstance } from './local-instance.js';
import type { Observer } from './observer.js';
import type { Goal, ResourceState } from './plan.js';

/** What the instance as a whole is headed for. The last two stop everything, standby resources included. */
export type Aim = 'started' | 'stopped' | 'disabled' | 'deleted' | 'shutdown';

const STORAGE_GROUPS = ['volume', 'disk', 'fs'];

export function aimOf(instance: Instance, declared: Declared | undefined, isDraining: boolean): Aim {
  if (instance.metadata.deletionTimestamp) return 'deleted';
  if (isDraining) return 'shutdown';
  return declared?.object.disable ? 'disabled' : instance.spec.target;
}

/** Storage that no driver can provide. Starting without it could write data to the wrong place. */
export function missingStorage(declared: Declared | undefined): BoundResource | undefined {
  return [...(declared?.resources.values() ?? [])].find(
    (resource) =>
      !resource.driver &&
      STORAGE_GROUPS.includes(groupOf(resource.config.rid)) &&
      !(isOptional(resource) || resource.values.disable || resource.values.encap),
  );
}

function goalOf(rid: string, aim: Aim, local: LocalInstance): Goal {
  const declared = local.declared?.resources.get(rid);
  const isRunning = local.running(rid) !== undefined;
  if (aim === 'deleted' || aim === 'shutdown') {
    const isOurs = declared && takesActions(declared) && !local.declared?.object.disable;
    return isRunning || isOurs ? 'stopped' : 'ignored';
  }
  if (aim === 'disabled') return 'ignored';
  // While the configuration is in doubt, what runs is left running.
  if (aim === 'started' && (!local.declared || missingStorage(local.declared))) return 'ignored';
  if (!declared || (isRunning && !declared.driver)) return 'stopped';
  if (!takesActions(declared)) return 'ignored';
  return declared.values.standby ? 'started' : aim;
}

/** The input of the planner. */
export function snapshotOf(local: LocalInstance, observer: Observer, aim: Aim): ResourceState[] {
  const { started, setbacks } = local.ledger.run;
  return local
    .resources()
    .map((resource): ResourceState => {
      const { rid, rank } = resource.config;
      const declared = local.declared?.resources.get(rid);
      const phase = started[rid]?.phase;
      const isChanged = declared !== undefined && declared !== resource && needsRestart(resource, declared);
      return {
        rid,
        goal: goalOf(rid, aim, local),
        rank: declared?.config.rank ?? rank,
        isOptional: isOptional(declared ?? resource),
        isFoundation: resource.driver?.isFoundation ?? false,
        running: phase && { phase, rank, isChanged },
        isFoundUp: !phase && observer.isFoundUp(rid),
        setback: setbacks[rid],
      };
    })
    .sort((a, b) => compareText(a.rank, b.rank));
}
