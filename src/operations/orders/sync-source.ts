import { randomUUID } from 'node:crypto';
import { SOURCE_KINDS, type Source } from '../../../crds/source.js';
import { describeObject } from '../../config/language/object-path.js';
import { invalid, KedgeError } from '../../errors.js';
import type { ObjectRef } from '../../gen/kedge/v1/object.js';
import type { SyncRequest } from '../../gen/kedge/v1/source_service.js';
import { atRevision, objectKey, revised } from '../../store/objects.js';
import { objectAt } from '../addressing.js';
import { writeAudited } from '../audit.js';
import type { ApiContext } from '../context.js';

/** Without a kind, whichever source has the name. */
export async function sourceAt(api: ApiContext, ref: ObjectRef | undefined): Promise<Source> {
  const name = ref?.name ?? '';
  const kind =
    ref?.kind ||
    (SOURCE_KINDS.find((one) => api.mirror.get(one, objectKey({ name }))) ?? SOURCE_KINDS[0])?.name;
  const source = await objectAt<Source>(api, { kind: kind ?? '', namespace: '', name });
  if (!SOURCE_KINDS.some((one) => one.name === source.kind))
    throw invalid(`${describeObject(source)} is not a source`);
  return source;
}

export async function orderSync(api: ApiContext, { ref, confirmRevision }: SyncRequest): Promise<Source> {
  const source = await sourceAt(api, ref);
  if (source.spec.suspend)
    throw new KedgeError(
      'precondition',
      `${describeObject(source)} is suspended; set suspend to false first`,
    );
  if (source.metadata.deletionTimestamp)
    throw new KedgeError('precondition', `${describeObject(source)} is being deleted`);
  if (confirmRevision && !/^[0-9a-f]{7,64}$/.test(confirmRevision))
    throw invalid('name the revision to confirm by at least 7 of its characters');
  const object = revised(source, {
    orders: { request: { id: randomUUID(), confirm: confirmRevision || undefined } },
  });
  const message = confirmRevision
    ? `A sync was ordered, confirming the deletions of ${confirmRevision}.`
    : 'A sync was ordered.';
  return atRevision(object, await writeAudited(api, [{ object, reason: 'Ordered', message }]));
}
