import { mergePatched } from '../util/patches.js';
import { isRecord, mapValues } from '../util/records.js';
import { faultAt } from './fault.js';
import { type Fields, mappingAt } from './item.js';
import type { Locator } from './kustomization.js';

// A merge patch, with the `$patch` directive that kustomize adds to it.

const DIRECTIVE = '$patch';
const ACTIONS: unknown[] = ['delete', 'replace', 'merge'];
const OTHER_DIRECTIVES = /^\$(retainKeys$|setElementOrder\/|deleteFromPrimitiveList\/)/;

/** A directive that was not understood would be stored as a field. */
export function checkDirectives(patch: unknown, at: Locator, path: string[] = [], isInList = false): void {
  if (typeof patch !== 'object' || patch === null) return;
  for (const [key, value] of Object.entries(patch)) {
    if (OTHER_DIRECTIVES.test(key) || (key === DIRECTIVE && isInList))
      throw faultAt(at(...path, key), 'this directive is not supported, as a list is replaced whole');
    if (key === DIRECTIVE && !ACTIONS.includes(value))
      throw faultAt(at(...path, key), `must be ${ACTIONS.join(' or ')}`);
    checkDirectives(value, at, [...path, key], isInList || Array.isArray(patch));
  }
}

/** What the directives remove, as a plain merge patch. */
function removals(patch: unknown): unknown {
  if (!isRecord(patch) || patch[DIRECTIVE] === 'delete' || patch[DIRECTIVE] === 'replace') return null;
  return mapValues(patch, removals);
}

function withoutDirectives(patch: unknown): unknown {
  if (!isRecord(patch)) return patch;
  const { [DIRECTIVE]: action, ...fields } = patch;
  return action === 'delete' ? null : mapValues(fields, withoutDirectives);
}

/** Nothing, if the patch deletes the object. Its kind, name and namespace only say which object is meant. */
export function merged(object: Fields, patch: Fields): Fields | undefined {
  const result = mergePatched(mergePatched(object, removals(patch)), withoutDirectives(patch));
  if (!isRecord(result)) return undefined;
  const { name, namespace = null } = mappingAt(object, 'metadata');
  const { apiVersion = null, kind } = object;
  return mergePatched(result, { apiVersion, kind, metadata: { name, namespace } }) as Fields;
}
