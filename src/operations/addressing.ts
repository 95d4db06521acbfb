import { findKind, KINDS } from '../../crds/index.js';
import type { Kind } from '../../crds/kind.js';
import { type KedgeObject, ROOT_NAMESPACE } from '../../crds/meta.js';
import { LOCAL_NODE, nodeKind } from '../../crds/node.js';
import { describeObject } from '../config/language/object-path.js';
import { labelMatcher } from '../config/selector/labels.js';
import { invalid, KedgeError } from '../errors.js';
import type { Filter, ObjectRef } from '../gen/kedge/v1/object.js';
import { objectKey, readObject, storeKey } from '../store/objects.js';
import { didYouMean } from '../util/suggest.js';
import { quoted } from '../util/text.js';
import type { WriteContext } from './context.js';

// From the references and filters of requests to kinds, keys and objects.

export function kindNamed(spelling: string): Kind {
  const kind = findKind(spelling);
  if (kind) return kind;
  const names = KINDS.map(({ name }) => name.toLowerCase());
  throw invalid(
    `there is no kind ${quoted(spelling)}${didYouMean(spelling, names) || `; the kinds are ${names.join(', ')}`}`,
  );
}

function assertOneSegment(what: string, text: string): void {
  if (/[/\0]/.test(text) || text.length > 253) throw invalid(`${quoted(text)} is not a valid ${what}`);
}

/** The object that a request names. Throws `denied` or `not-found`. */
export async function objectAt<T extends KedgeObject>(
  api: WriteContext,
  ref: ObjectRef | undefined,
): Promise<T> {
  const kind = kindNamed(ref?.kind ?? '');
  if (!ref?.name) throw invalid('the name of the object is missing');
  const metadata = {
    name: kind === nodeKind && ref.name === LOCAL_NODE ? api.evalContext().nodename : ref.name,
    namespace: kind.namespaced ? ref.namespace || ROOT_NAMESPACE : undefined,
  };
  assertOneSegment('name', metadata.name);
  assertOneSegment('namespace', metadata.namespace ?? '');
  // Before looking, so that the answer does not tell whether the object exists.
  api.caller.require(api.role, metadata.namespace, 'this');
  const object = await readObject(api.store, kind, objectKey(metadata));
  if (!object || !api.caller.sees(object))
    throw new KedgeError('not-found', `${describeObject({ kind: kind.name, metadata })} is not found`);
  return object as T;
}

export interface Selection {
  /** The store keys that may match. */
  prefix: string;
  matches(object: KedgeObject): boolean;
}

export function selectionOf({ caller }: WriteContext, filter: Filter | undefined): Selection {
  const kind = kindNamed(filter?.kind ?? '');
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
      caller.sees(object),
  };
}

export function parseRevision(text: string): number {
  if (!/^\d{1,15}$/.test(text)) throw invalid(`${quoted(text)} is not a revision`);
  return Number(text);
}
