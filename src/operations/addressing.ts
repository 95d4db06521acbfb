import { BUILT_IN, findKind } from '../../crds/index.js';
import type { Kind } from '../../crds/kind.js';
import { type KedgeObject, type ManifestMetadata, ROOT_NAMESPACE } from '../../crds/meta.js';
import { LOCAL_NODE, nodeKind } from '../../crds/node.js';
import type { KindRegistry } from '../../crds/registry.js';
import { describeObject } from '../config/language/object-path.js';
import { invalid, KedgeError } from '../errors.js';
import type { Filter, ObjectRef } from '../gen/kedge/v1/object.js';
import { kindsIn } from '../kinds/defined-kinds.js';
import { objectKey, readObject, storeKey } from '../store/objects.js';
import { didYouMean } from '../util/suggest.js';
import { quoted } from '../util/text.js';
import type { WriteContext } from './context.js';
import { labelMatcher } from './label-selector.js';

// From the references and filters of requests to kinds, keys and objects.

export function kindNamed(spelling: string, kinds: KindRegistry = BUILT_IN): Kind {
  const kind = kinds.find(spelling);
  if (kind) return kind;
  const names = kinds.all.map(({ name }) => name.toLowerCase());
  throw invalid(
    `there is no kind ${quoted(spelling)}${didYouMean(spelling, names) || `; the kinds are ${names.join(', ')}`}`,
  );
}

function assertOneSegment(what: string, text: string): void {
  if (/[/\0]/.test(text) || text.length > 253) throw invalid(`${quoted(text)} is not a valid ${what}`);
}

/** A definition that was stored a moment ago may not be in the mirror yet. */
async function kindAt({ mirror, store }: WriteContext, spelling = ''): Promise<Kind> {
  const kind = findKind(spelling) ?? kindsIn(mirror).find(spelling);
  if (!kind) await mirror.reached(await store.revision());
  return kind ?? kindNamed(spelling, kindsIn(mirror));
}

/** Throws `denied` before anything is looked at, so that the answer does not tell whether the object exists. */
export async function addressOf(
  api: WriteContext,
  ref: ObjectRef | undefined,
): Promise<{ kind: Kind; metadata: ManifestMetadata }> {
  const kind = await kindAt(api, ref?.kind);
  if (!ref?.name) throw invalid('the name of the object is missing');
  const metadata = {
    name: kind === nodeKind && ref.name === LOCAL_NODE ? api.evalContext().nodename : ref.name,
    namespace: kind.namespaced ? ref.namespace || ROOT_NAMESPACE : undefined,
  };
  assertOneSegment('name', metadata.name);
  assertOneSegment('namespace', metadata.namespace ?? '');
  api.caller.require(api.role, metadata.namespace, 'this', kind.name);
  return { kind, metadata };
}

export const notFound = (kind: Kind, metadata: ManifestMetadata): KedgeError =>
  new KedgeError('not-found', `${describeObject({ kind: kind.name, metadata })} is not found`);

/** The object that a request names. Throws `denied` or `not-found`. */
export async function objectAt<T extends KedgeObject>(
  api: WriteContext,
  ref: ObjectRef | undefined,
): Promise<T> {
  const { kind, metadata } = await addressOf(api, ref);
  const object = await readObject(api.store, kind, objectKey(metadata));
  if (!object || !api.caller.sees(object)) throw notFound(kind, metadata);
  return object as T;
}

export interface Selection {
  /** The store keys that may match. */
  prefix: string;
  matches(object: KedgeObject): boolean;
}

export async function selectionOf(api: WriteContext, filter: Filter | undefined): Promise<Selection> {
  const kind = await kindAt(api, filter?.kind);
  const { namespace = '', name = '', labelSelector = '' } = filter ?? {};
  assertOneSegment('name', name);
  assertOneSegment('namespace', namespace);
  const matchesLabels = labelMatcher(labelSelector);
  const keyStart = kind.namespaced ? namespace && objectKey({ namespace, name }) : objectKey({ name });
  return {
    prefix: storeKey(kind.name, keyStart),
    matches: (object) =>
      (name === '' || object.metadata.name === name) &&
      matchesLabels(object.metadata.labels) &&
      api.caller.sees(object),
  };
}

export function parseRevision(text: string): number {
  if (!/^\d{1,15}$/.test(text)) throw invalid(`${quoted(text)} is not a revision`);
  return Number(text);
}
