import { apiVersionOf, type Kind } from '../../../crds/kind.js';
import { invalid } from '../../errors.js';
import type { KindInfo, ObjectServiceDefinition } from '../../gen/kedge/v1/object_service.js';
import { kindsIn } from '../../kinds/defined-kinds.js';
import { objectAt, parseRevision, selectionOf } from '../../operations/addressing.js';
import { type ApiContext, catchUp } from '../../operations/context.js';
import { applyAll, changedBy } from '../../operations/objects/apply.js';
import { DataUsers, isData, lostKeyWarnings } from '../../operations/objects/data-users.js';
import { beginDeletion } from '../../operations/objects/delete.js';
import { patchObject } from '../../operations/objects/patch.js';
import { revertWarnings, webhookWarnings } from '../../operations/objects/source-warnings.js';
import { fromWire } from '../../wire/objects.js';
import { decodeCursor, encodeCursor, readPage, watchSelection } from '../list-and-watch.js';
import { present, presentApplied } from '../present.js';
import type { Handlers } from '../server.js';

function infoOf(kind: Kind): KindInfo {
  const { name, short, definition, namespaced, declarable, hasStatus } = kind;
  return {
    name,
    apiVersion: apiVersionOf(kind),
    plural: definition?.names.plural ?? `${name.toLowerCase()}s`,
    shortNames: definition?.names.shortNames ?? (short === name.toLowerCase() ? [] : [short]),
    namespaced,
    declarable,
    hasStatus,
    definitionJson: definition ? JSON.stringify(definition) : '',
  };
}

export function objectService(api: ApiContext): Handlers<ObjectServiceDefinition> {
  return {
    async apply({ documents, dryRun, mode, withEffects, lease }, { signal }) {
      const submissions = documents.map(({ object, lenient }) => {
        if (object?.bodyJson) throw invalid("Apply takes an object's spec, and not its body_json");
        return { value: fromWire(object), lenient };
      });
      const { applied, warnings } = await applyAll({ ...api, lease }, submissions, {
        dryRun,
        signal,
        mode,
      });
      const writes = dryRun && withEffects ? changedBy(applied) : [];
      return {
        results: applied.map((one) => presentApplied(one, dryRun)),
        warnings: [
          ...warnings,
          ...revertWarnings(api, applied),
          ...webhookWarnings(api, applied),
          ...lostKeyWarnings(api, applied),
        ],
        effects: writes.length > 0 ? api.forecasts.effectsOf(writes, api.mirror) : [],
      };
    },

    async patch(request, { signal }) {
      const { warnings, ...applied } = await patchObject({ ...api, lease: request.lease }, request, signal);
      return { result: presentApplied(applied, request.dryRun), warnings };
    },

    async listKinds(_request, { signal }) {
      await catchUp(api, signal);
      return { kinds: kindsIn(api.mirror).all.map(infoOf) };
    },

    async get({ ref }) {
      return { object: present(await objectAt(api, ref)) };
    },

    async list({ filter, pageSize, pageToken, bodyAsJson }) {
      const { objects, revision, next } = await readPage(
        api.store,
        await selectionOf(api, filter),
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
      const object = await beginDeletion({ ...api, lease: request.lease }, request, signal);
      if (!isData(object)) return { object: present(object) };
      await catchUp(api, signal);
      return {
        object: present(object),
        users: new DataUsers(api.mirror, api.evalContext(), api.catalog).of(object),
      };
    },

    async *watch({ filter, resumeRevision, bodyAsJson }, call) {
      yield* watchSelection(
        api.store,
        { ...(await selectionOf(api, filter)), bodyAsJson },
        resumeRevision ? parseRevision(resumeRevision) : undefined,
        call.signal,
        call,
      );
    },
  };
}
