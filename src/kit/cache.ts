import type { Kind } from '../../crds/kind.js';
import type { KedgeObject } from '../../crds/meta.js';
import type { KedgeClient, ListFilter } from '../client/client.js';
import type { ObjectChange } from '../runtime/mirror.js';
import { type ObjectKey, objectKey } from '../store/objects.js';
import { Listeners } from '../util/listeners.js';
import { Notifier } from '../util/notifier.js';
import { getOrAdd } from '../util/records.js';
import { monotonicNow } from '../util/time.js';

/** A write that the watch never shows, as its object went again during a break, is waited for no longer. */
const LONGEST_WAIT_MS = 5000;

interface Watched {
  objects: Map<ObjectKey, KedgeObject>;
  /** Of its latest change. */
  revision: number;
}

const revisionOf = (object: KedgeObject | undefined): number => Number(object?.metadata.resourceVersion ?? 0);

/** The objects of some kinds, kept current by watches. It stands to the kit as the mirror does to the daemon. */
export class Cache {
  readonly changes = new Listeners<ObjectChange>();
  readonly #kinds = new Map<string, Watched>();
  readonly #advanced = new Notifier();
  #advancedAt = 0;

  get quietMs(): number {
    return monotonicNow() - this.#advancedAt;
  }

  watches(kind: string): boolean {
    return this.#kinds.has(kind);
  }

  get<T extends KedgeObject>({ name }: Pick<Kind<T>, 'name'>, key: ObjectKey): T | undefined {
    return this.#kinds.get(name)?.objects.get(key) as T | undefined;
  }

  list<T extends KedgeObject>({ name }: Pick<Kind<T>, 'name'>): T[] {
    return [...(this.#kinds.get(name)?.objects.values() ?? [])] as T[];
  }

  /** Calls back once it has all that exists. It ends only by failing, or with the signal. */
  async follow(
    client: KedgeClient,
    filter: ListFilter,
    signal: AbortSignal,
    onSynced: () => void,
  ): Promise<void> {
    const watched = getOrAdd(this.#kinds, filter.kind, (): Watched => ({ objects: new Map(), revision: 0 }));
    for await (const event of client.watch(filter, { signal })) {
      if (event.type === 'synced') onSynced();
      if (!('object' in event)) continue;
      const [key, revision] = [objectKey(event.object.metadata), revisionOf(event.object)];
      const [before, after] = [watched.objects.get(key), event.type === 'deleted' ? undefined : event.object];
      if (after) watched.objects.set(key, after);
      else watched.objects.delete(key);
      watched.revision = Math.max(watched.revision, revision);
      this.#advancedAt = monotonicNow();
      this.changes.call({ kind: filter.kind, key, revision, before, after });
      this.#advanced.notify();
    }
  }

  /** Resolves once the next read sees what a write has returned. */
  async reached(written: KedgeObject, signal: AbortSignal): Promise<void> {
    const [watched, revision] = [this.#kinds.get(written.kind), revisionOf(written)];
    const isBehind = (): boolean => {
      const cached = watched?.objects.get(objectKey(written.metadata));
      return watched !== undefined && (cached ? revisionOf(cached) : watched.revision) < revision;
    };
    for (const until = monotonicNow() + LONGEST_WAIT_MS; isBehind() && monotonicNow() < until; )
      await this.#advanced.within(until - monotonicNow(), signal);
  }
}
