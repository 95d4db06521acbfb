/** Remembers which inputs each key read in its last pass, to find the keys that a change concerns. */
export class InputIndex {
  readonly #inputsByKey = new Map<string, Set<string>>();
  readonly #keysByInput = new Map<string, Set<string>>();

  add(key: string, input: string): void {
    link(this.#inputsByKey, key, input);
    link(this.#keysByInput, input, key);
  }

  forget(key: string): void {
    for (const input of this.#inputsByKey.get(key) ?? []) {
      const keys = this.#keysByInput.get(input);
      keys?.delete(key);
      if (keys?.size === 0) this.#keysByInput.delete(input);
    }
    this.#inputsByKey.delete(key);
  }

  keysReading(input: string): Iterable<string> {
    return this.#keysByInput.get(input) ?? [];
  }
}

function link(index: Map<string, Set<string>>, from: string, to: string): void {
  index.set(from, (index.get(from) ?? new Set<string>()).add(to));
}
