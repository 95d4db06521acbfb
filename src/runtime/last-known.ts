import { readdirSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import type { Kind } from '../../crds/kind.js';
import type { KedgeObject } from '../../crds/meta.js';
import { makePrivateFolder, replaceFile } from '../host/system/files.js';
import { type ObjectKey, objectKey } from '../store/objects.js';
import { getOrAdd } from '../util/records.js';
import type { Mirror, ObjectChange, ObjectView } from './mirror.js';

/** What tells an object's versions apart, if the object is to be kept. Versions that agree in it are not written. */
export type Keeping = (object: KedgeObject) => string | undefined;

const idOf = (kind: string, key: ObjectKey): string => `${kind}+${key.replace('/', '+')}`;

/**
 * The mirror, and until that is loaded the objects that the last daemon of this boot knew. So a daemon that
 * starts while the store is down knows what one that ran through the outage would.
 *
 * An object is written before any pass can act on it, and is removed if that fails. What is found here is thus
 * never older than what was acted on. Secrets stay sealed, as they are in the store.
 */
export class LastKnown implements ObjectView {
  /** The name of each object's file, which ends in its version. */
  readonly #files = new Map<string, string>();
  readonly #listeners = new Set<(change: ObjectChange) => void>();
  /** What the first load has found so far. It is told once the whole of it can be read. */
  readonly #loading: ObjectChange[] = [];
  #recalled: Map<string, Map<ObjectKey, KedgeObject>> | undefined;

  constructor(
    private readonly mirror: Mirror,
    private readonly folder: string,
    private readonly versionOf: Keeping,
  ) {
    makePrivateFolder(folder);
    for (const file of readdirSync(folder)) {
      if (file.endsWith('.json')) this.#files.set(file.slice(0, file.lastIndexOf('+')), file);
    }
    mirror.subscribe((change) => {
      this.#keep(change);
      if (this.isLoaded) this.#tell(change);
      else this.#loading.push(change);
    });
  }

  get isLoaded(): boolean {
    return this.mirror.isLoaded;
  }

  get quietMs(): number {
    return this.mirror.quietMs;
  }

  get<T extends KedgeObject>(kind: Kind<T>, key: ObjectKey): T | undefined {
    return this.isLoaded
      ? this.mirror.get(kind, key)
      : (this.#recall().get(kind.name)?.get(key) as T | undefined);
  }

  list<T extends KedgeObject>(kind: Kind<T>): T[] {
    return this.isLoaded
      ? this.mirror.list(kind)
      : ([...(this.#recall().get(kind.name)?.values() ?? [])] as T[]);
  }

  subscribe(listener: (change: ObjectChange) => void): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  reached(revision: number, signal?: AbortSignal): Promise<void> {
    return this.mirror.reached(revision, signal);
  }

  /** Loads the mirror, and then treats what it lacks as deleted. */
  async load(): Promise<void> {
    await this.mirror.load();
    const found = new Set(this.#loading.map(({ kind, key }) => idOf(kind, key)));
    for (const id of this.#files.keys()) if (!found.has(id)) this.#remove(id);
    for (const change of this.#loading.splice(0)) this.#tell(change);
    for (const [kind, objects] of this.#recalled ?? []) {
      for (const [key, before] of objects)
        if (!found.has(idOf(kind, key)))
          this.#tell({ kind, key, revision: this.mirror.revision, before, after: undefined });
    }
    this.#recalled = undefined;
  }

  #tell(change: ObjectChange): void {
    for (const listener of this.#listeners) listener(change);
  }

  #keep({ kind, key, after }: ObjectChange): void {
    const id = idOf(kind, key);
    const version = after && this.versionOf(after);
    const file = version && `${id}+${version}.json`;
    if (file === this.#files.get(id)) return;
    this.#remove(id);
    if (!file) return;
    try {
      replaceFile(join(this.folder, file), JSON.stringify(after));
      this.#files.set(id, file);
    } catch {
      // The disk is full. A daemon without the store then leaves alone whatever needs this object.
    }
  }

  #remove(id: string): void {
    const file = this.#files.get(id);
    try {
      if (file) rmSync(join(this.folder, file), { force: true });
    } catch {
      // The disk cannot be written at all, and no daemon would start on it.
    }
    this.#files.delete(id);
  }

  #recall(): Map<string, Map<ObjectKey, KedgeObject>> {
    if (this.#recalled) return this.#recalled;
    this.#recalled = new Map();
    for (const file of this.#files.values()) {
      try {
        const object: KedgeObject = JSON.parse(readFileSync(join(this.folder, file), 'utf8'));
        getOrAdd(this.#recalled, object.kind, () => new Map()).set(objectKey(object.metadata), object);
      } catch {
        // It is as if it had not been kept.
      }
    }
    return this.#recalled;
  }
}
