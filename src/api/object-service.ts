import { clusterKind } from '../../crds/cluster.js';
import type { KedgeObject } from '../../crds/meta.js';
import { nodeKind } from '../../crds/node.js';
import { describeObject } from '../config/object-path.js';
import { KedgeError } from '../errors.js';
import type { DeleteRequest, ObjectServiceDefinition } from '../gen/kedge/v1/object_service.js';
import { ApplyOutcome } from '../gen/kedge/v1/object_service.js';
import { atRevision, markedForDeletion, revised, writeObjects } from '../store/objects.js';
import { fromWire } from '../wire/objects.js';
import { kindNamed, objectAt, parseRevision, selectionOf } from './addressing.js';
import { applyAll, staleVersion } from './apply.js';
import type { ApiContext } from './context.js';
import { present } from './present.js';
import { decodeCursor, encodeCursor, readPage, watchSelection } from './reading.js';
import { retryingConflicts } from './retry.js';
import type { Handlers } from './server.js';

async function beginDeletion(api: ApiContext, request: DeleteRequest): Promise<KedgeObject> {
  const object = await objectAt(api, request.ref);
  const kind = kindNamed(object.kind);
  if (!kind.declarable || kind === nodeKind || kind === clusterKind) {
    throw new KedgeError('precondition', `${describeObject(object)} is kept by Kedge, and cannot be deleted`);
  }
  if (request.resourceVersion && request.resourceVersion !== object.metadata.resourceVersion)
    throw staleVersion(object);
  const forced =
    request.force && kind.finalizers
      ? revised(object, { orders: { ...object.orders, forceDelete: true } })
      : object;
  const marked = markedForDeletion(forced);
  if (request.dryRun || marked === object) return object;
  const revision = await writeObjects(api.store, [marked]);
  if (!kind.finalizers) api.events.record(object, { type: 'Normal', reason: 'Deleted', message: 'Deleted.' });
  return atRevision(marked, revision);
}

export function objectService(api: ApiContext): Handlers<ObjectServiceDefinition> {
  return {
    async apply({ documents, dryRun, mode }, { signal }) {
      const submissions = documents.map(({ object, lenient }) => ({ value: fromWire(object), lenient }));
      const { applied, warnings } = await applyAll(api, submissions, {
        dryRun,
        signal,
        mode,
      });
      const results = applied.map(({ outcome, object, previous }) => ({
        outcome,
        object: present({ ...object, status: undefined }, dryRun ? previous : undefined),
        previous:
          dryRun && previous && outcome !== ApplyOutcome.UNCHANGED
            ? present({ ...previous, status: undefined })
            : undefined,
      }));
      return { results, warnings };
    },

    async get({ ref }) {
      return { object: present(await objectAt(api, ref)) };
    },

    async list({ filter, pageSize, pageToken }) {
      const { objects, revision, next } = await readPage(
        api.store,
        selectionOf(filter),
        decodeCursor(pageToken),
        pageSize,
      );
      return {
        objects: objects.map((object) => present(object)),
        revision: String(revision),
        nextPageToken: encodeCursor(next),
      };
    },

    async delete(request, { signal }) {
      return { object: present(await retryingConflicts(signal, () => beginDeletion(api, request))) };
    },

    watch({ filter, resumeRevision }, { signal }) {
      return watchSelection(
        api.store,
        selectionOf(filter),
        resumeRevision ? parseRevision(resumeRevision) : undefined,
        signal,
      );
    },
  };
}
