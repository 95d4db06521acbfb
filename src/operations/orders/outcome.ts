import { currentCondition } from '../../../crds/conditions.js';
import type { Service } from '../../../crds/service.js';
import { blockingParentOf } from '../../../crds/service.js';
import { kindOfRunnable } from '../../../crds/volume.js';
import { KedgeError } from '../../errors.js';
import { Action } from '../../gen/kedge/v1/action_service.js';
import { objectKey } from '../../store/objects.js';
import { own, sameJson } from '../../util/records.js';
import { sleep } from '../../util/time.js';
import { type ApiContext, catchUp } from '../context.js';
import { instanceOn } from '../instances.js';

// Waiting for a service's status to show what came of an order.

/** The service as the mirror now has it, unless it has been deleted. */
function latestOf(api: ApiContext, service: Service): Service | undefined {
  const latest = api.mirror.get(kindOfRunnable(service), objectKey(service.metadata));
  return latest?.metadata.uid === service.metadata.uid ? latest : undefined;
}

/** Resolves once `isDone` holds for the service. `isDone` may throw. */
export async function untilService(
  api: ApiContext,
  service: Service,
  isDone: (latest: Service | undefined) => boolean,
  signal: AbortSignal,
): Promise<void> {
  await catchUp(api, signal);
  while (!isDone(latestOf(api, service)))
    await api.mirror.nextChange(kindOfRunnable(service), objectKey(service.metadata), signal);
}

/** A parent's old failure still shows for a moment after an order that was given to both. */
const PARENT_PATIENCE_MS = 1000;

/** Resolves once an order has been carried out, and throws if it has failed or waits for a parent that has. */
export async function untilCarriedOut(
  api: ApiContext,
  ordered: Service,
  action: Action,
  signal: AbortSignal,
): Promise<void> {
  const isDone = (latest: Service | undefined): boolean => isCarriedOut(ordered, action, latest);
  const isBlocked = (latest: Service | undefined): boolean =>
    latest !== undefined && currentCondition(latest) !== undefined && blockingParentOf(latest) === 'failed';
  for (;;) {
    await untilService(api, ordered, (latest) => isDone(latest) || isBlocked(latest), signal);
    if (isDone(latestOf(api, ordered))) return;
    await sleep(PARENT_PATIENCE_MS, signal);
    const latest = latestOf(api, ordered);
    if (isBlocked(latest))
      throw new KedgeError(
        'precondition',
        `${latest?.status?.message} That parent has failed; the order still stands`,
      );
  }
}

function isCarriedOut(ordered: Service, action: Action, latest: Service | undefined): boolean {
  if (!latest) {
    if (action === Action.PURGE) return true;
    throw new KedgeError('precondition', 'it was deleted meanwhile');
  }
  const condition = currentCondition(latest);
  if (action === Action.FREEZE && condition && latest.status?.frozen === 'frozen') return true;
  // These make no request, and are done once the instances have taken them in.
  if (action === Action.FREEZE || action === Action.UNFREEZE || action === Action.ABORT)
    return condition !== undefined && condition.phase !== 'reconciling';
  const id = ordered.orders?.request?.id;
  const result = latest.status?.request?.id === id ? latest.status?.request : undefined;
  if (result?.error) throw new KedgeError('precondition', result.error);
  if (!result && latest.orders?.request?.id !== id)
    throw new KedgeError('conflict', 'the order was aborted, or replaced by another');
  return result !== undefined && action !== Action.PURGE;
}

/** Resolves once the service's status shows what an instance last wrote. */
export async function statusCaughtUp(
  api: ApiContext,
  service: Service,
  node: string,
  signal: AbortSignal,
): Promise<void> {
  await catchUp(api, signal);
  const written = instanceOn(api, service, node);
  const isShown = (latest: Service | undefined): boolean => {
    if (
      !latest ||
      !written ||
      Number(latest.metadata.resourceVersion) > Number(written.metadata.resourceVersion)
    )
      return true;
    return sameJson(
      own(latest.status?.instances, node)?.resources,
      instanceOn(api, service, node)?.status?.resources,
    );
  };
  return untilService(api, service, isShown, signal);
}
