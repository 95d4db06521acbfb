import type { Kind } from '../../crds/kind.js';
import type { KedgeObject } from '../../crds/meta.js';
import { type ObjectKey, objectKey } from '../store/objects.js';
import { getOrAdd } from '../util/records.js';
import type { Reader } from './controller.js';

/** The objects as they would be after some writes, none of which reaches the store. */
export class Overlay implements Reader {
  readonly #written = new Map<string, Map<ObjectKey, KedgeObject | undefined>>();
  readonly #lists = new Map<string, KedgeObject[]>();

  constructor(
    private readonly base: Reader,
    writes: readonly KedgeObject[],
  ) {
    for (const object of writes) this.write(object);
  }

  write(object: KedgeObject): void {
    const { kind, metadata } = object;
    const isGone = metadata.deletionTimestamp !== undefined && !metadata.finalizers?.length;
    getOrAdd(this.#written, kind, () => new Map()).set(objectKey(metadata), isGone ? undefined : object);
    this.#lists.delete(kind);
  }

  get<T extends KedgeObject>(kind: Kind<T>, key: ObjectKey): T | undefined {
    const written = this.#written.get(kind.name);
    return written?.has(key) ? (written.get(key) as T | undefined) : this.base.get(kind, key);
  }

  list<T extends KedgeObject>(kind: Kind<T>): T[] {
    const written = this.#written.get(kind.name);
    return getOrAdd(this.#lists, kind.name, () => [
      ...this.base.list(kind).filter(({ metadata }) => !written?.has(objectKey(metadata))),
      ...[...(written?.values() ?? [])].filter((object) => object !== undefined),
    ]) as T[];
  }
}
