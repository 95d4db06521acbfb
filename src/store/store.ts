/**
 * The store contract: ordered keys, one revision counter, and history until it is compacted.
 * These are etcd's semantics. Every engine passes test/support/store-conformance.js.
 *
 * Failures are KedgeErrors: `too-old` for a revision that is compacted or that the store never
 * reached, `exhausted` when there is no room, and `unavailable` once the store is closed or while it
 * cannot be reached. A transaction that fails as `unavailable` may or may not have happened.
 */
export interface Store {
  /** The most operations that one transaction may hold. */
  readonly maxOperations: number;
  /** The most that the values of a transaction with several operations may come to. */
  readonly maxBytes: number;

  /** The newest committed revision. */
  revision(): Promise<number>;

  get(key: string): Promise<Entry | undefined>;

  /** The keys that start with `prefix`, in byte order. */
  list(prefix: string, options?: ListOptions): Promise<Page>;

  /** Does all operations at one new revision if every precondition holds. Resolves once that is durable. */
  transact(transaction: Transaction): Promise<TransactionResult>;

  /**
   * Every change under `prefix` after a revision, in order and without gaps. A batch never splits a
   * revision, and may be empty to report progress. Ends by throwing the signal's reason.
   */
  watch(prefix: string, afterRevision: number, signal: AbortSignal): AsyncIterable<ChangeBatch>;

  /** Forgets history, so that `revision` becomes the oldest that can be listed or watched from. */
  compact(revision: number): Promise<void>;

  close(): Promise<void>;
}

export interface Entry {
  key: string;
  value: string;
  /** The revision of the last write to this key. */
  revision: number;
}

export interface ListOptions {
  /** Start after this key. */
  after?: string;
  limit?: number;
  /** Read the past. The default is the newest revision. */
  revision?: number;
}

export interface Page {
  entries: Entry[];
  revision: number;
  more: boolean;
}

/** Holds if the key was last written at this revision. Revision 0 means that the key is absent. */
export interface Precondition {
  key: string;
  revision: number;
}

/** Writes the key, or deletes it if there is no value. */
export interface Operation {
  key: string;
  value?: string;
}

export interface Transaction {
  preconditions: Precondition[];
  /** At most one for each key. */
  operations: Operation[];
}

export interface TransactionResult {
  succeeded: boolean;
  /** The revision of the change, or the current one if nothing changed. */
  revision: number;
}

export interface Change {
  key: string;
  revision: number;
  /** Absent if the key was deleted. */
  value?: string;
  /** Absent if the key was created. */
  previous?: Entry;
}

export interface ChangeBatch {
  changes: Change[];
  /** All changes up to this revision have now been delivered. */
  revision: number;
}

/** The same store, with another way to write to it. */
export function writingThrough(store: Store, transact: Store['transact']): Store {
  return {
    maxOperations: store.maxOperations,
    maxBytes: store.maxBytes,
    revision: () => store.revision(),
    get: (key) => store.get(key),
    list: (prefix, options) => store.list(prefix, options),
    watch: (prefix, after, signal) => store.watch(prefix, after, signal),
    compact: (revision) => store.compact(revision),
    close: () => store.close(),
    transact,
  };
}
