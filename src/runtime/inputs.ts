import type { ObjectKey } from '../store/objects.js';
import { getOrAdd } from '../util/records.js';

/** Stands for every object of a kind. */
export const WHOLE_KIND = '*';

/** The keys that read one input. */
interface Readers {
  keys: Set<string>;
  input: ObjectKey;
  ofKind: Map<ObjectKey, Readers>;
}

/** Remembers which inputs each key read in its last pass, to find the keys that a change concerns. */
export class InputIndex {
  readonly #inputsByKey = new Map<string, Readers[]>();
  readonly #readersByKind = new Map<string, Map<ObjectKey, Readers>>();

  add(key: string, kind: string, input: ObjectKey): void {
    const ofKind = getOrAdd(this.#readersByKind, kind, () => new Map());
    const readers = getOrAdd(ofKind, input, () => ({ keys: new Set<string>(), input, ofKind }));
    if (readers.keys.has(key)) return;
    readers.keys.add(key);
    getOrAdd(this.#inputsByKey, key, () => []).push(readers);
  }

  forget(key: string): void {
    for (const { keys, input, ofKind } of this.#inputsByKey.get(key) ?? []) {
      keys.delete(key);
      if (keys.size === 0) ofKind.delete(input);
    }
    this.#inputsByKey.delete(key);
  }

  /** The keys that read this object, or listed its kind. */
  keysReading(kind: string, input: ObjectKey): Set<string> {
    const ofKind = this.#readersByKind.get(kind);
    const keys = new Set(ofKind?.get(input)?.keys);
    for (const key of ofKind?.get(WHOLE_KIND)?.keys ?? []) keys.add(key);
    return keys;
  }
}
