import type { Instance } from '../../../crds/instance.js';
import type { ObjectValues } from '../../../src/config/keywords/object.js';
import type { ObjectPath } from '../../../src/config/language/object-path.js';
import type { Driver, Replication } from '../../../src/drivers/driver.js';
import { LOCAL_TARGET, type TargetGroup } from '../../../src/drivers/replication.js';
import type { SyncValues } from '../../../src/drivers/sync/common.js';
import type { Link } from '../../../src/drivers/sync-link.js';
import type { TaskValues } from '../../../src/drivers/task/keywords.js';
import { type BoundResource, type Declared, takesActions } from './declared.js';

// Tasks and syncs are jobs: resources that run by a schedule or on request, and then end.

export type Task = BoundResource & { values: TaskValues };
export type Job = Task | Sync;
export type Sync = BoundResource & { values: SyncValues; driver: Driver & { replication: Replication } };

/** What syncs need of the cluster. */
export interface SyncPeers {
  connect(node: string, signal: AbortSignal): Promise<Link>;
  instanceOn(path: ObjectPath, node: string): Instance | undefined;
}

export const isTask = (resource: BoundResource): resource is Task => resource.driver?.run !== undefined;
export const isJob = (resource: BoundResource): resource is Job => isTask(resource) || isSync(resource);

export function isSync(resource: BoundResource): resource is Sync {
  return resource.driver?.replication !== undefined;
}

/** The jobs that run by themselves wherever they are started. */
export function scheduledJobsOf(declared: Declared | undefined): Job[] {
  if (!declared || declared.object.disable) return [];
  const jobs = [...declared.resources.values()].filter(takesActions).filter(isJob);
  return jobs.filter((job) => job.values.schedule && !(isTask(job) && job.values.confirmation));
}

/** The one node that may send, for a service that runs on several. */
export function primaryOf({ topology, flex_primary, nodes }: ObjectValues): string | undefined {
  return topology === 'flex' ? (flex_primary ?? nodes[0]) : undefined;
}

/** As seen from the node that the object was evaluated on. A sync with no `target` acts on that node alone. */
export function targetsOf(
  { object, evaluator }: Declared,
  sync: Sync,
  only?: readonly TargetGroup[],
): string[] {
  const { nodename, members } = evaluator.evalContext;
  if ((primaryOf(object) ?? nodename) !== nodename) return [];
  const groups = (sync.values.target ?? ['local' as const]).filter((group) => only?.includes(group) ?? true);
  const targets = groups.flatMap((group) =>
    group === 'local'
      ? LOCAL_TARGET
      : object[group].filter((node) => node !== nodename && members.includes(node)),
  );
  return [...new Set(targets)];
}
