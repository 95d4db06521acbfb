import { randomUUID } from 'node:crypto';
import { apiVersionOf, type Kind } from '../../crds/kind.js';
import type { KedgeObject, ManifestMetadata } from '../../crds/meta.js';
import { KedgeError } from '../errors.js';
import type { Change, Entry, Operation, Precondition, Store } from './store.js';

// Objects on top of the store contract: where they live, and what a write does to their metadata.

export const OBJECTS_PREFIX = '/kedge/objects/';

/** `namespace/name`, or `/name` for a cluster-scoped kind. Unique within a kind. */
export type ObjectKey = string;

export function objectKey({ namespace, name }: Pick<ManifestMetadata, 'namespace' | 'name'>): ObjectKey {
  return `${namespace ?? ''}/${name}`;
}

export function storeKey(kind: string, key: ObjectKey): string {
  return `${OBJECTS_PREFIX}${kind}/${key}`;
}

export function splitStoreKey(key: string): { kind: string; key: ObjectKey } {
  const slash = key.indexOf('/', OBJECTS_PREFIX.length);
  return { kind: key.slice(OBJECTS_PREFIX.length, slash), key: key.slice(slash + 1) };
}

export function decodeObject<T extends KedgeObject>({ value, revision }: Entry): T {
  const object: T = JSON.parse(value);
  object.metadata.resourceVersion = String(revision);
  return object;
}

export function objectAfter<T extends KedgeObject>({ key, value, revision }: Change): T | undefined {
  return value === undefined ? undefined : decodeObject({ key, value, revision });
}

export async function readObject<T extends KedgeObject>(
  store: Store,
  kind: Kind<T>,
  key: ObjectKey,
): Promise<T | undefined> {
  const entry = await store.get(storeKey(kind.name, key));
  return entry && decodeObject<T>(entry);
}

/** An object that is not stored yet. */
export function newObject<T extends KedgeObject>(
  kind: Kind<T>,
  metadata: ManifestMetadata,
  spec: T['spec'],
): T {
  return {
    apiVersion: apiVersionOf(kind),
    kind: kind.name,
    metadata: {
      ...metadata,
      uid: randomUUID(),
      generation: 1,
      resourceVersion: '0',
      creationTimestamp: new Date().toISOString(),
      finalizers: kind.finalizers && [...kind.finalizers],
    },
    spec,
  } as T;
}

/** The object with a changed spec or changed orders, as its next generation. */
export function revised<T extends KedgeObject>(object: T, change: Partial<Pick<T, 'spec' | 'orders'>>): T {
  return {
    ...object,
    ...change,
    metadata: { ...object.metadata, generation: object.metadata.generation + 1 },
  };
}

/** The first step of a deletion. The object goes when it is written with no finalizer left. */
export function markedForDeletion<T extends KedgeObject>(object: T): T {
  if (object.metadata.deletionTimestamp) return object;
  const { metadata } = revised(object, {});
  return { ...object, metadata: { ...metadata, deletionTimestamp: new Date().toISOString() } };
}

export function withoutFinalizer<T extends KedgeObject>(object: T, finalizer: string): T {
  const finalizers = object.metadata.finalizers?.filter((name) => name !== finalizer);
  return { ...object, metadata: { ...object.metadata, finalizers } };
}

/**
 * Writes objects in one transaction, each only if it is still at its `resourceVersion`, and returns
 * the new revision. Throws `conflict` otherwise.
 */
export async function writeObjects(
  store: Store,
  objects: readonly KedgeObject[],
  morePreconditions: readonly Precondition[] = [],
): Promise<number> {
  const preconditions = new Map(morePreconditions.map((precondition) => [precondition.key, precondition]));
  const operations: Operation[] = [];
  for (const object of objects) {
    const { resourceVersion, ...metadata } = object.metadata;
    const key = storeKey(object.kind, objectKey(metadata));
    const gone = metadata.deletionTimestamp !== undefined && !metadata.finalizers?.length;
    preconditions.set(key, { key, revision: Number(resourceVersion) });
    operations.push(gone ? { key } : { key, value: JSON.stringify({ ...object, metadata }) });
  }
  const { succeeded, revision } = await store.transact({
    preconditions: [...preconditions.values()],
    operations,
  });
  if (!succeeded) throw new KedgeError('conflict', 'the object was changed meanwhile; read it and try again');
  return revision;
}

/** Holds for as long as the object stays as it was read, or stays absent. */
export function preconditionOn(kind: Kind, key: ObjectKey, object: KedgeObject | undefined): Precondition {
  return { key: storeKey(kind.name, key), revision: Number(object?.metadata.resourceVersion ?? 0) };
}

export function atRevision<T extends KedgeObject>(object: T, revision: number): T {
  return { ...object, metadata: { ...object.metadata, resourceVersion: String(revision) } };
}

/** Splits what is to be written into as few transactions as the store takes. Each item is `weight` operations. */
export function inTransactions<T>(
  store: Store,
  items: readonly T[],
  sizeOf: (item: T) => number,
  weight = 1,
): T[][] {
  const batches: T[][] = [];
  let bytes = 0;
  for (const item of items) {
    const size = Number.isFinite(store.maxBytes) ? sizeOf(item) : 0;
    const last = batches.at(-1);
    const fits = last && (last.length + 1) * weight <= store.maxOperations && bytes + size <= store.maxBytes;
    if (fits) last.push(item);
    else batches.push([item]);
    bytes = fits ? bytes + size : size;
  }
  return batches;
}

export function storedSize(object: KedgeObject): number {
  return Buffer.byteLength(JSON.stringify(object));
}
