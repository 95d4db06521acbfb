import {
  INSTANCE_FINALIZER,
  type Instance,
  type InstanceSpec,
  instanceKind,
  instanceName,
} from '../../../crds/instance.js';
import type { Service } from '../../../crds/service.js';
import { kindOfRunnable } from '../../../crds/volume.js';
import { markedForDeletion, newObject, revised, withoutFinalizer } from '../../../src/store/objects.js';
import { sameJson } from '../../../src/util/records.js';
import { type Candidate, isGone, isWorking, mayBeUp } from './candidates.js';
import { carries } from './requests.js';

// What to write so that a node's instance follows its service, if anything.

export function instanceFor(
  service: Service,
  { node, instance }: Candidate,
  spec: InstanceSpec,
): Instance | undefined {
  const { namespace, name } = service.metadata;
  if (!instance)
    return newObject(
      instanceKind,
      { namespace, name: instanceName({ name, short: kindOfRunnable(service).short }, node) },
      spec,
    );
  // One that is being deleted is replaced once it has gone.
  return instance.metadata.deletionTimestamp || sameJson(instance.spec, spec)
    ? undefined
    : revised(instance, { spec });
}

/** Without a placement an instance keeps its last good spec, and still takes the orders that need none. */
export function withOrdersOnly(service: Service, candidate: Candidate): Instance | undefined {
  const { started: _, request, ...standing } = candidate.orders;
  const isForIt =
    request &&
    (request.node ?? candidate.node) === candidate.node &&
    !['switch', 'giveback'].includes(request.action);
  const isDue = isForIt && (service.status?.request?.id !== request.id || carries(candidate, request));
  const orders = service.orders && { ...standing, request: isDue ? request : undefined };
  return candidate.instance && instanceFor(service, candidate, { ...candidate.instance.spec, orders });
}

/** A node that is away but not out still runs its services, and one made again under that name would run twice. */
export const canBeGivenUp = (candidate: Candidate): boolean =>
  isGone(candidate) || (!isWorking(candidate) && !mayBeUp(candidate));

/** Whether the instance goes without its node having stopped it. */
export function isAbandoned(service: Service, candidate: Candidate): boolean {
  const isForced = service.orders?.forceDelete === true && canBeGivenUp(candidate);
  return candidate.instance !== undefined && (candidate.host.state === 'removed' || isForced);
}

export function removal(service: Service, candidate: Candidate): Instance | undefined {
  const { instance } = candidate;
  if (!instance) return undefined;
  if (isAbandoned(service, candidate))
    return withoutFinalizer(markedForDeletion(instance), INSTANCE_FINALIZER);
  if (service.orders?.forceDelete && !instance.spec.orders?.forceDelete) {
    const orders = { ...instance.spec.orders, forceDelete: true };
    return markedForDeletion(revised(instance, { spec: { ...instance.spec, orders } }));
  }
  if (instance.metadata.deletionTimestamp) return undefined;
  // A node that is merely dropped from a service need not wait for the children.
  const isSpare = instance.spec.isSpare || !service.metadata.deletionTimestamp || undefined;
  return markedForDeletion({ ...instance, spec: { ...instance.spec, isSpare } });
}
