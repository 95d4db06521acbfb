import type { Kind } from './kind.js';

export function spellingsOf({ name, short, aliases = [], definition }: Kind): string[] {
  const singular = name.toLowerCase();
  return [singular, definition?.names.plural ?? `${singular}s`, short, ...aliases];
}

/** Kinds, findable by any of their names. Built-in kinds and users' own are alike here. */
export class KindRegistry {
  readonly #bySpelling = new Map<string, Kind>();

  /** Of two with the same spelling, the first has it. */
  constructor(readonly all: readonly Kind[]) {
    for (const kind of all.toReversed())
      for (const spelling of spellingsOf(kind)) this.#bySpelling.set(spelling, kind);
  }

  /** By its name, plural or short name, in any letter case. */
  find(spelling: string): Kind | undefined {
    return this.#bySpelling.get(spelling.toLowerCase());
  }

  /** With more kinds, each in place of the one of its name. */
  with(kinds: readonly Kind[]): KindRegistry {
    const isReplaced = ({ name }: Kind): boolean => kinds.some((kind) => kind.name === name);
    return kinds.length === 0
      ? this
      : new KindRegistry([...this.all.filter((kind) => !isReplaced(kind)), ...kinds]);
  }
}
