import { currentCondition } from '../../../crds/conditions.js';
import { type Instance, instanceKind } from '../../../crds/instance.js';
import { nodeKind } from '../../../crds/node.js';
import type { Service } from '../../../crds/service.js';
import { blockingParentOf } from '../../../crds/service.js';
import { kindOfRunnable } from '../../../crds/volume.js';
import type { ClusterNode } from '../../cluster/cluster-node.js';
import { formatPath, ownerPath } from '../../config/language/object-path.js';
import { KedgeError } from '../../errors.js';
import { objectKey } from '../../store/objects.js';
import { own, sameJson } from '../../util/records.js';
import { sleep, withDeadline } from '../../util/time.js';
import { type ApiContext, catchUp } from '../context.js';

// Emptying a node: for a drain, a shutdown and a leave.

const POLL_MS = 20;
/** How long a node that is going waits for its services to be up elsewhere. They no longer need it. */
const TAKEOVER_WAIT_MS = 60_000;
const STEP_OUT_WAIT_MS = 3000;

const instancesOn = (api: ApiContext, node: string): Instance[] =>
  api.mirror.list(instanceKind).filter(({ spec }) => spec.node === node);

function isDown(instance: Instance): boolean {
  const { reason, message } = currentCondition(instance) ?? {};
  if (reason === 'StopFailed')
    throw new KedgeError('precondition', `${formatPath(ownerPath(instance))}: ${message}`);
  return reason === 'Drained' || reason === 'ShutDown';
}

function hasSettled(api: ApiContext, instance: Instance, isStranded: boolean): boolean {
  const service = api.mirror.get(kindOfRunnable(instance.spec.owner), objectKey(ownerPath(instance)));
  const condition = service && currentCondition(service);
  const { observedGeneration: _, conditions: __, ...report } = instance.status ?? {};
  const shown: Record<string, unknown> = own(service?.status?.instances, instance.spec.node) ?? {};
  // The service's condition counts only once the leader has seen the instance's latest report.
  const isSeen = Object.entries(report).every(([field, value]) => sameJson(shown[field], value));
  return (
    isSeen &&
    condition !== undefined &&
    (isStranded ||
      condition.phase !== 'reconciling' ||
      ['NodeAway', 'NoCandidate'].includes(condition.reason) ||
      blockingParentOf(service as Service) !== undefined)
  );
}

/**
 * To be called before a node is emptied. Gives a wait that ends once all is down there, and what was placed
 * there is up elsewhere or has failed. The `stranded` services are known to have nowhere to go.
 */
export function watchHandover(
  api: ApiContext,
  node: string,
  stranded: readonly Service[] = [],
): (signal: AbortSignal) => Promise<void> {
  const strandedUids = new Set(stranded.map(({ metadata }) => metadata.uid));
  const placed = new Set(
    instancesOn(api, node).flatMap(({ spec, metadata }) => (spec.isSpare ? [] : metadata.uid)),
  );
  const isHandedOver = (instance: Instance): boolean =>
    isDown(instance) &&
    (!placed.has(instance.metadata.uid) ||
      hasSettled(api, instance, strandedUids.has(instance.spec.owner.uid)));
  return async (signal) => {
    await catchUp(api, signal);
    while (!instancesOn(api, node).every(isHandedOver)) await sleep(POLL_MS, signal);
  };
}

/** Resolves once a node's instances have taken in that it is unfrozen, and are at rest. Throws if one has failed. */
export async function untilResumed(api: ApiContext, node: string, signal: AbortSignal): Promise<void> {
  const hasResumed = (instance: Instance): boolean => {
    const { phase, reason } = currentCondition(instance) ?? {};
    const isBehind = !phase || reason === 'Drained' || (reason === 'Frozen' && !instance.spec.orders?.frozen);
    const { drained, frozen } = api.mirror.get(nodeKind, objectKey({ name: node }))?.orders ?? {};
    if (drained || frozen) throw new KedgeError('conflict', 'the node has been frozen again');
    return !isBehind && hasSettled(api, instance, false);
  };
  while (!instancesOn(api, node).every(hasResumed)) await sleep(POLL_MS, signal);
  const failures = instancesOn(api, node)
    .filter(
      (instance) => currentCondition(instance)?.phase === 'stalled' || instance.status?.parentIs === 'failed',
    )
    .map((instance) => `${formatPath(ownerPath(instance))}: ${instance.status?.message}`);
  if (failures.length > 0) throw new KedgeError('precondition', failures.slice(0, 5).join('\n'));
}

/** Stops this node's instances for good. Throws, and lets them start again, if one will not stop. */
export async function emptyThisNode(
  api: ApiContext,
  scope: 'all' | 'own',
  advice: string,
  signal: AbortSignal,
): Promise<void> {
  const untilHandedOver = watchHandover(api, api.evalContext().nodename);
  const failures = await api.agent.drain(scope, signal);
  if (failures.length > 0) throw new KedgeError('precondition', [...failures.slice(0, 5), advice].join('\n'));
  if (!api.cluster || scope === 'own') return;
  await withDeadline(TAKEOVER_WAIT_MS, undefined, untilHandedOver).catch(() => {});
}

/** Tells the others that nothing runs here. If the store is away, they find out by the dead time. */
export async function stepOut(cluster: ClusterNode): Promise<void> {
  cluster.guard.tell({ type: 'step-out' });
  for (
    let waited = 0;
    cluster.member && !cluster.member.absence && waited < STEP_OUT_WAIT_MS;
    waited += POLL_MS
  )
    await sleep(POLL_MS);
}
