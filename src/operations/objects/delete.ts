import { findKind, isDeletable } from '../../../crds/index.js';
import type { KedgeObject, OwnerReference } from '../../../crds/meta.js';
import { SOURCE_KINDS } from '../../../crds/source.js';
import { runnableKind } from '../../../crds/volume.js';
import { describeObject } from '../../config/language/object-path.js';
import { invalid, KedgeError } from '../../errors.js';
import type { DeleteRequest } from '../../gen/kedge/v1/object_service.js';
import { atRevision, markedForDeletion, revised } from '../../store/objects.js';
import { objectAt } from '../addressing.js';
import { writeAudited } from '../audit.js';
import { catchUp, type WriteContext } from '../context.js';
import { retryingConflicts } from '../retry.js';
import { staleVersion } from './apply.js';
import { assertHasNoObjects, isDefinitionObject } from './definitions.js';
import { dependentsOf, ownerOf, withOwners } from './owners.js';

function withDeletionOrders(object: KedgeObject, { force, cascade }: Partial<DeleteRequest>): KedgeObject {
  const isSource = SOURCE_KINDS.some(({ name }) => name === object.kind);
  if (cascade && !isSource) throw invalid('cascade is for a GitSource or a FolderSource');
  if (cascade) return revised(object, { orders: { ...object.orders, cascade } });
  if (force && !findKind(object.kind) && object.metadata.finalizers)
    return { ...object, metadata: { ...object.metadata, finalizers: undefined } };
  return force && runnableKind(object.kind)
    ? revised(object, { orders: { ...object.orders, forceDelete: true } })
    : object;
}

function assertMayDelete(api: WriteContext, object: KedgeObject, request: Partial<DeleteRequest>): void {
  const { uid, resourceVersion, deletionTimestamp } = object.metadata;
  if (!isDeletable(object.kind))
    throw new KedgeError('precondition', `${describeObject(object)} is kept by Kedge, and cannot be deleted`);
  if (request.uid && request.uid !== uid)
    throw new KedgeError('not-found', `${describeObject(object)} is now another object`);
  if (request.resourceVersion && request.resourceVersion !== resourceVersion) throw staleVersion(object);
  if (isDefinitionObject(object) && !deletionTimestamp) assertHasNoObjects(object, api.mirror);
}

/** One at a time, and before the owner's own deletion, so that an interruption deletes none of them. */
async function orphanDependents(api: WriteContext, owner: KedgeObject): Promise<void> {
  const dependents = dependentsOf(api, owner);
  for (const { kind, metadata } of dependents)
    api.caller.require('admin', metadata.namespace, 'keeping what it owns', kind);
  for (const dependent of dependents) {
    // An owner that has gone, or is going, would take the object along after all.
    const stays = (reference: OwnerReference): boolean => {
      const other = ownerOf(api.mirror, dependent, reference)?.metadata;
      return other !== undefined && other.uid !== owner.metadata.uid && !other.deletionTimestamp;
    };
    const others = dependent.metadata.ownerReferences?.filter(stays) ?? [];
    const message = `It no longer belongs to ${describeObject(owner)}.`;
    await writeAudited(api, [{ object: withOwners(dependent, others), reason: 'Orphaned', message }]);
  }
}

export function beginDeletion(
  api: WriteContext,
  request: Partial<DeleteRequest>,
  signal: AbortSignal,
): Promise<KedgeObject> {
  return retryingConflicts(signal, async () => {
    const object = await objectAt(api, request.ref);
    if (request.orphan || api.lease || isDefinitionObject(object)) await catchUp(api, signal);
    assertMayDelete(api, object, request);
    const marked = markedForDeletion(withDeletionOrders(object, request));
    if (request.orphan && !request.dryRun) await orphanDependents(api, object);
    if (request.dryRun || marked === object) return object;
    const [reason, message] = marked.metadata.finalizers
      ? ['Deleting', 'Its deletion has begun.']
      : ['Deleted', 'Deleted.'];
    return atRevision(marked, await writeAudited(api, [{ object: marked, reason, message }]));
  });
}
