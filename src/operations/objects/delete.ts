import { clusterKind } from '../../../crds/cluster.js';
import type { KedgeObject } from '../../../crds/meta.js';
import { nodeKind } from '../../../crds/node.js';
import { SOURCE_KINDS } from '../../../crds/source.js';
import { credentialKind } from '../../../crds/user.js';
import { runnableKind } from '../../../crds/volume.js';
import { describeObject } from '../../config/language/object-path.js';
import { invalid, KedgeError } from '../../errors.js';
import type { DeleteRequest } from '../../gen/kedge/v1/object_service.js';
import { atRevision, markedForDeletion, revised } from '../../store/objects.js';
import { kindNamed, objectAt } from '../addressing.js';
import { writeAudited } from '../audit.js';
import type { WriteContext } from '../context.js';
import { retryingConflicts } from '../retry.js';
import { staleVersion } from './apply.js';

export function isDeletable(kindName: string): boolean {
  const kind = kindNamed(kindName);
  return kind === credentialKind || (kind.declarable && kind !== nodeKind && kind !== clusterKind);
}

function withDeletionOrders(object: KedgeObject, { force, cascade }: Partial<DeleteRequest>): KedgeObject {
  const isSource = SOURCE_KINDS.some(({ name }) => name === object.kind);
  if (cascade && !isSource) throw invalid('cascade is for a GitSource or a FolderSource');
  if (cascade) return revised(object, { orders: { ...object.orders, cascade } });
  return force && runnableKind(object.kind)
    ? revised(object, { orders: { ...object.orders, forceDelete: true } })
    : object;
}

export function beginDeletion(
  api: WriteContext,
  request: Partial<DeleteRequest>,
  signal: AbortSignal,
): Promise<KedgeObject> {
  return retryingConflicts(signal, async () => {
    const object = await objectAt(api, request.ref);
    const { uid, resourceVersion } = object.metadata;
    if (!isDeletable(object.kind))
      throw new KedgeError(
        'precondition',
        `${describeObject(object)} is kept by Kedge, and cannot be deleted`,
      );
    if (request.uid && request.uid !== uid)
      throw new KedgeError('not-found', `${describeObject(object)} is now another object`);
    if (request.resourceVersion && request.resourceVersion !== resourceVersion) throw staleVersion(object);
    const marked = markedForDeletion(withDeletionOrders(object, request));
    if (request.dryRun || marked === object) return object;
    const [reason, message] = object.metadata.finalizers
      ? ['Deleting', 'Its deletion has begun.']
      : ['Deleted', 'Deleted.'];
    return atRevision(marked, await writeAudited(api, [{ object: marked, reason, message }]));
  });
}
