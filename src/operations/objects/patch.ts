import { apiVersionOf } from '../../../crds/kind.js';
import type { KedgeObject, Manifest } from '../../../crds/meta.js';
import { invalid, messageOf } from '../../errors.js';
import { type PatchRequest, PatchType } from '../../gen/kedge/v1/object_service.js';
import { kindsIn } from '../../kinds/defined-kinds.js';
import { redacted, secretPaths } from '../../secrets/secret-fields.js';
import { jsonPatched, mergePatched, PatchFailed } from '../../util/patches.js';
import { isRecord, sameJson } from '../../util/records.js';
import { kindNamed } from '../addressing.js';
import type { ApiContext } from '../context.js';
import { staleVersion } from './apply.js';
import { type Edited, editObject } from './edit.js';

const PATCHABLE = ['labels', 'annotations', 'ownerReferences', 'resourceVersion'];
const ADVICE: Record<string, string> = {
  status: '; a controller writes it with WriteStatus',
  orders: '; commands such as `start` and `freeze` give them',
  'metadata.finalizers': '; a controller uses UpdateFinalizers, and `delete --force` does without them',
};

function parse({ type, patch }: PatchRequest): unknown {
  let value: unknown;
  try {
    value = JSON.parse(patch);
  } catch {
    // The parser would quote the text, which may be secret.
    throw invalid('the patch is not JSON');
  }
  if (type === PatchType.JSON && !Array.isArray(value)) throw invalid('a JSON Patch is a list of operations');
  if (type !== PatchType.JSON && !isRecord(value))
    throw invalid('a merge patch is a mapping; a list needs the type json');
  return value;
}

function assertOnlyDeclaredChanged(before: KedgeObject, after: unknown): asserts after is KedgeObject {
  if (!isRecord(after) || !isRecord(after.metadata))
    throw invalid('a patch must leave the object its metadata');
  const changed = (old: object, now: Record<string, unknown>): string[] =>
    Object.keys({ ...old, ...now }).filter((field) => !sameJson((old as typeof now)[field], now[field]));
  const [field] = [
    ...changed(before, after).filter((one) => one !== 'spec' && one !== 'metadata'),
    ...changed(before.metadata, after.metadata).flatMap((one) =>
      PATCHABLE.includes(one) ? [] : `metadata.${one}`,
    ),
  ];
  if (field)
    throw invalid(`a patch cannot change ${field}${Object.hasOwn(ADVICE, field) ? ADVICE[field] : ''}`);
}

function patched(object: KedgeObject, patch: unknown): Manifest {
  // Left in, a secret could be copied to a label, or guessed with `test`.
  const shown: KedgeObject = JSON.parse(JSON.stringify(redacted(object)));
  let after: unknown;
  try {
    after = Array.isArray(patch) ? jsonPatched(shown, patch, secretPaths(shown)) : mergePatched(shown, patch);
  } catch (error) {
    throw error instanceof PatchFailed || error instanceof RangeError ? invalid(messageOf(error)) : error;
  }
  assertOnlyDeclaredChanged(shown, after);
  const { resourceVersion = object.metadata.resourceVersion, ownerReferences = [] } = after.metadata;
  if (resourceVersion !== object.metadata.resourceVersion) throw staleVersion(object);
  return { ...after, metadata: { ...after.metadata, resourceVersion, ownerReferences } };
}

export function patchObject(api: ApiContext, request: PatchRequest, signal: AbortSignal): Promise<Edited> {
  const patch = parse(request);
  const options = { dryRun: request.dryRun, isStrict: true };
  const change = (object: KedgeObject): Manifest => ({
    ...patched(object, patch),
    // Its definition may have had another version when it was stored.
    apiVersion: apiVersionOf(kindNamed(object.kind, kindsIn(api.mirror))),
  });
  return editObject(api, request.ref, change, signal, options);
}
