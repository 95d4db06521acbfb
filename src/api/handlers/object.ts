import { invalid } from '../../errors.js';
import { ApplyOutcome, type ObjectServiceDefinition } from '../../gen/kedge/v1/object_service.js';
import { objectAt, parseRevision, selectionOf } from '../../operations/addressing.js';
import type { ApiContext } from '../../operations/context.js';
import { applyAll } from '../../operations/objects/apply.js';
import { beginDeletion } from '../../operations/objects/delete.js';
import { revertWarnings } from '../../operations/objects/source-warnings.js';
import { fromWire } from '../../wire/objects.js';
import { decodeCursor, encodeCursor, readPage, watchSelection } from '../list-and-watch.js';
import { present } from '../present.js';
import type { Handlers } from '../server.js';

export function objectService(api: ApiContext): Handlers<ObjectServiceDefinition> {
  return {
    async apply({ documents, dryRun, mode }, { signal }) {
      const submissions = documents.map(({ object, lenient }) => {
        if (object?.bodyJson) throw invalid("Apply takes an object's spec, and not its body_json");
        return { value: fromWire(object), lenient };
      });
      const { applied, warnings } = await applyAll(api, submissions, {
        dryRun,
        signal,
        mode,
      });
      const results = applied.map(({ outcome, object, previous }) => ({
        outcome,
        object: present({ ...object, status: undefined }, { comparedWith: dryRun ? previous : undefined }),
        previous:
          dryRun && previous && outcome !== ApplyOutcome.UNCHANGED
            ? present({ ...previous, status: undefined })
            : undefined,
      }));
      return { results, warnings: [...warnings, ...revertWarnings(api, applied)] };
    },

    async get({ ref }) {
      return { object: present(await objectAt(api, ref)) };
    },

    async list({ filter, pageSize, pageToken, bodyAsJson }) {
      const { objects, revision, next } = await readPage(
        api.store,
        selectionOf(api, filter),
        decodeCursor(pageToken),
        pageSize,
      );
      return {
        objects: objects.map((object) => present(object, { bodyAsJson })),
        revision: String(revision),
        nextPageToken: encodeCursor(next),
      };
    },

    async delete(request, { signal }) {
      return { object: present(await beginDeletion(api, request, signal)) };
    },

    watch({ filter, resumeRevision, bodyAsJson }, call) {
      return watchSelection(
        api.store,
        { ...selectionOf(api, filter), bodyAsJson },
        resumeRevision ? parseRevision(resumeRevision) : undefined,
        call.signal,
        call,
      );
    },
  };
}
