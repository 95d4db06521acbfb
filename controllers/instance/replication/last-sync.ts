import { LOCAL_TARGET } from '../../../src/drivers/replication.js';
import { ActionFailed } from '../actions/action.js';
import type { LocalInstance } from '../local/local-instance.js';
import { type BoundResource, isOptional, isStorage, takesActions } from '../model/declared.js';
import { isSync, targetsOf } from '../model/jobs.js';
import { runSync, storageThatIsDown } from './sender.js';

/**
 * Syncs once more as an instance stops, when what writes is down and the storage is still up. It fails the
 * stop only if a node that takes over has missed it. A plain stop syncs too, as the next start may be elsewhere.
 */
export async function syncBeforeStop(
  local: LocalInstance,
  resource: BoundResource,
  signal: AbortSignal,
): Promise<void> {
  const { peers } = local.node;
  const { rid } = resource.config;
  const { declared, path } = local;
  if (!isSync(resource) || !declared?.resources.has(rid) || !takesActions(resource)) return;
  if (local.ledger.started[rid]?.phase !== 'started') return;
  const nodes = targetsOf(declared, resource).filter((target) => target !== LOCAL_TARGET);
  const others = nodes.filter(
    (node) => declared.object.topology !== 'flex' || !peers.instanceOn(path, node)?.spec.claim,
  );
  if (others.length === 0) return;
  // Storage that has failed is a reason to move, and must not also prevent it.
  const down = storageThatIsDown(local);
  if (down) return local.log(rid, `no last sync, as ${down} is down`, 'warning');
  const takers = (): string[] =>
    others.filter((node) => {
      const spec = peers.instanceOn(path, node)?.spec;
      return spec && !spec.isSpare;
    });
  await local.jobs.stop(...local.resources().flatMap((one) => (isSync(one) ? one.config.rid : [])));
  // The service is down meanwhile, so the other targets wait for the new owner's first sync.
  const targets = takers().length > 0 ? takers() : others;
  const sync_requires = resource.values.sync_requires?.filter((required) => isStorage(required.rid));
  const reached: string[] = [];
  try {
    await runSync(
      local,
      { ...resource, values: { ...resource.values, sync_requires } },
      { targets, isLast: true, signal },
      reached,
    );
  } catch (error) {
    if (!(error instanceof ActionFailed)) throw error;
    if (isOptional(resource) || takers().every((node) => reached.includes(node))) return;
    const message = `the last sync failed (${error.failure.message}); \`switch --force\` moves without it`;
    throw new ActionFailed({ ...error.failure, action: 'stop', message }, error);
  }
}
