import type { Logger } from 'pino';
import type { Kind } from '../../crds/kind.js';
import type { KedgeObject } from '../../crds/meta.js';
import { hasCode, StoreUnavailable } from '../errors.js';
import {
  decodeObject,
  OBJECTS_PREFIX,
  type ObjectKey,
  objectAfter,
  splitStoreKey,
} from '../store/objects.js';
import type { Entry, Store } from '../store/store.js';
import { Notifier } from '../util/notifier.js';
import { getOrAdd } from '../util/records.js';
import { monotonicNow, sleep } from '../util/time.js';
import type { Reader } from './controller.js';

const PAGE_SIZE = 1000;
const RECONNECT_MS = 500;

export interface ObjectChange {
  kind: string;
  key: ObjectKey;
  revision: number;
  before: KedgeObject | undefined;
  after: KedgeObject | undefined;
}

/** What controllers need of a mirror. */
export type ObjectView = Pick<Mirror, 'get' | 'list' | 'subscribe' | 'reached' | 'quietMs' | 'isLoaded'>;

/** Every object, decoded in memory and kept current by one watch. */
export class Mirror implements Reader {
  readonly #kinds = new Map<string, Map<ObjectKey, KedgeObject>>();
  readonly #listeners = new Set<(change: ObjectChange) => void>();
  readonly #waiters = new Map<string, Notifier>();
  /** By revision, as a burst has hundreds of waiters, and each advance is for few of them. */
  readonly #awaited = new Map<number, Notifier>();
  #revision = 0;
  #advancedAt = 0;

  constructor(
    private readonly store: Store,
    private readonly log: Logger,
  ) {}

  get revision(): number {
    return this.#revision;
  }

  get isLoaded(): boolean {
    return this.#revision > 0;
  }

  /** The time since the store last had news. */
  get quietMs(): number {
    return monotonicNow() - this.#advancedAt;
  }

  get<T extends KedgeObject>(kind: Kind<T>, key: ObjectKey): T | undefined {
    return this.#objectsOf(kind.name).get(key) as T | undefined;
  }

  list<T extends KedgeObject>(kind: Kind<T>): T[] {
    return [...this.#objectsOf(kind.name).values()] as T[];
  }

  subscribe(listener: (change: ObjectChange) => void): () => void {
    this.#listeners.add(listener);
    return () => this.#listeners.delete(listener);
  }

  /** Resolves at the next change to one object. */
  async nextChange(kind: Kind, key: ObjectKey, signal: AbortSignal): Promise<void> {
    const id = `${kind.name}/${key}`;
    const waiters = this.#waiters.get(id) ?? new Notifier();
    this.#waiters.set(id, waiters);
    await waiters.next(signal);
  }

  /** Resolves once the mirror shows this revision. */
  async reached(revision: number, signal?: AbortSignal): Promise<void> {
    if (this.#revision < revision) await getOrAdd(this.#awaited, revision, () => new Notifier()).next(signal);
  }

  /** Lists everything, and reports what differs from the mirror as changes. */
  async load(): Promise<void> {
    let page = await this.store.list(OBJECTS_PREFIX, { limit: PAGE_SIZE });
    const { revision } = page;
    const listed = new Map<string, Entry>(page.entries.map((entry) => [entry.key, entry]));
    while (page.more) {
      const after = page.entries.at(-1)?.key;
      page = await this.store.list(OBJECTS_PREFIX, { limit: PAGE_SIZE, revision, after });
      for (const entry of page.entries) listed.set(entry.key, entry);
    }
    for (const [kind, objects] of this.#kinds) {
      const missing = [...objects.keys()].map((key) => `${OBJECTS_PREFIX}${kind}/${key}`);
      for (const key of missing) if (!listed.has(key)) this.#put(key, revision, undefined);
    }
    for (const entry of listed.values()) this.#put(entry.key, entry.revision, decodeObject(entry));
    this.#advance(revision);
  }

  /** Follows the store until the signal is aborted. Call `load` first. */
  async follow(signal: AbortSignal): Promise<void> {
    let mustReload = false;
    while (!signal.aborted) {
      try {
        if (mustReload) await this.load();
        mustReload = false;
        for await (const batch of this.store.watch(OBJECTS_PREFIX, this.#revision, signal)) {
          for (const change of batch.changes) this.#put(change.key, change.revision, objectAfter(change));
          this.#advance(batch.revision);
        }
      } catch (error) {
        if (signal.aborted) return;
        if (!(error instanceof StoreUnavailable))
          this.log.warn({ err: error }, 'lost the watch on the store');
        mustReload ||= hasCode(error, 'too-old');
        await sleep(RECONNECT_MS, signal).catch(() => {});
      }
    }
  }

  #put(storeKey: string, revision: number, after: KedgeObject | undefined): void {
    const { kind, key } = splitStoreKey(storeKey);
    const objects = this.#objectsOf(kind);
    const before = objects.get(key);
    if (before?.metadata.resourceVersion === after?.metadata.resourceVersion) return;
    if (after) objects.set(key, after);
    else objects.delete(key);
    for (const listener of this.#listeners) listener({ kind, key, revision, before, after });
    this.#waiters.get(`${kind}/${key}`)?.notify();
    this.#waiters.delete(`${kind}/${key}`);
  }

  #advance(revision: number): void {
    this.#revision = revision;
    this.#advancedAt = monotonicNow();
    for (const [awaited, waiters] of this.#awaited)
      if (awaited <= revision && this.#awaited.delete(awaited)) waiters.notify();
  }

  #objectsOf(kind: string): Map<ObjectKey, KedgeObject> {
    return getOrAdd(this.#kinds, kind, () => new Map());
  }
}
