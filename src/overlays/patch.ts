import { API_VERSION } from '../../crds/meta.js';
import { LIMITS, mebibytes } from '../limits.js';
import type { SourceDocument } from '../manifest/document.js';
import { tidy } from '../manifest/yaml-reader.js';
import { isRecord, mapValues } from '../util/records.js';
import { type Budget, faultAt } from './fault.js';
import { type Blame, describeIdentity, type Fields, type Item, identityOf, isNamed, keyOf } from './item.js';
import { blameOperations, operated } from './json-patch.js';
import { type Locator, locatorOf, type Target } from './kustomization.js';
import { checkDirectives, merged } from './merge-patch.js';
import { targetMatcher } from './target.js';

// Finds the objects that one entry of `patches` is for, and changes them.

export interface Patch {
  documents: readonly SourceDocument[];
  target: Target | undefined;
  /** Of the entry's own fields. */
  at: Locator;
}

function targeted(items: readonly Item[], target: Target, at: Locator): Item[] {
  const found = items.filter(targetMatcher(target, (field) => at('target', field)));
  if (found.length === 0) throw faultAt(at('target'), 'the patch matches no object');
  return found;
}

function namedBy(items: readonly Item[], patch: Fields, at: Locator): Item[] {
  if (!isNamed(patch) || !patch.apiVersion)
    throw faultAt(
      at(),
      'a patch without a target needs the apiVersion, kind and metadata.name of its object',
    );
  const wanted = identityOf(patch);
  const namesakes = items.filter(({ identities }) => identities.some(({ name }) => name === wanted.name));
  const found = namesakes.filter(({ identities }) => identities.map(keyOf).includes(keyOf(wanted)));
  if (found.length === 1) return found;
  if (found.length > 1)
    throw faultAt(
      at('metadata', 'name'),
      `the patch matches ${found.length} objects; give it a namespace, or a target`,
    );
  const near = (namesakes.find(({ identity }) => identity.kind === wanted.kind) ?? namesakes[0])?.identity;
  const hint = near ? `; there is ${describeIdentity(near)}, of ${near.apiVersion}` : '';
  throw faultAt(
    at('metadata', 'name'),
    `the patch matches no object, as it is for ${describeIdentity(wanted)}${hint}`,
  );
}

/** In a manifest, null is read as empty text. */
function withoutNulls(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(withoutNulls);
  return isRecord(value) ? mapValues(value, withoutNulls) : (value ?? '');
}

function store(item: Item, result: Fields, blame: Blame, budget: Budget): void {
  if (budget.weigh(result, blame([])) > LIMITS.objectBytes)
    throw faultAt(
      blame([]),
      `the patch makes ${describeIdentity(item.identity)} larger than the limit of ${mebibytes(LIMITS.objectBytes)}`,
    );
  // What the spec of another kind holds is not for an overlay to say.
  const tidied = tidy(
    withoutNulls(result.apiVersion === API_VERSION ? result : { metadata: result.metadata }),
  );
  item.change({ ...result, ...(tidied as Fields) }, blame);
}

function applyDocument(
  items: readonly Item[],
  document: SourceDocument,
  { target, at }: Patch,
  budget: Budget,
): readonly Item[] {
  const [{ value }, inPatch] = [document, locatorOf(document)];
  budget.look(items.length, at());
  if (Array.isArray(value)) {
    if (!target) throw faultAt(at(), 'a JSON Patch needs a target');
    if (value.length === 0) throw faultAt(inPatch(), 'the patch is empty');
    for (const item of targeted(items, target, at)) {
      budget.weigh(value, at());
      store(item, operated(item, value, inPatch), blameOperations(value, inPatch), budget);
    }
    return items;
  }
  if (!isRecord(value))
    throw faultAt(inPatch(), 'a patch is a mapping to merge, or a list of JSON Patch operations');
  checkDirectives(value, inPatch);
  const deleted = new Set<Item>();
  for (const item of target ? targeted(items, target, at) : namedBy(items, value, inPatch)) {
    budget.weigh(value, at());
    const result = merged(item.value, value);
    if (result) store(item, result, (path) => inPatch(...path), budget);
    else deleted.add(item);
  }
  return items.filter((item) => !deleted.has(item));
}

/** Gives the items that are left. */
export function applyPatch(items: readonly Item[], patch: Patch, budget: Budget): readonly Item[] {
  const { documents, target, at } = patch;
  if (documents.length === 0) throw faultAt(at(), 'the patch is empty');
  if (target && documents.length > 1) throw faultAt(at('target'), 'a patch with a target is one document');
  return documents.reduce((left, document) => applyDocument(left, document, patch, budget), items);
}
