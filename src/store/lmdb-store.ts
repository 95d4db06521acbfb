import { invalid, KedgeError } from '../errors.js';
import { Notifier } from '../util/notifier.js';
import { getOrAdd } from '../util/records.js';
import { LmdbTables, type Version } from './lmdb-tables.js';
import type {
  Change,
  ChangeBatch,
  Entry,
  ListOptions,
  Page,
  Store,
  Transaction,
  TransactionResult,
} from './store.js';

/** Log records that one watch batch or compaction step reads before it lets other work run. */
const SCAN_STEP = 1000;
const SCAN_BYTES = 256 * 1024;
const RECENT_BYTES = 16 * 1024 * 1024;
const RECENT_COMMITS = 64;
const LONGEST_KEY_BYTES = 1024;

interface Pending {
  transaction: Transaction;
  resolve(result: TransactionResult): void;
  reject(error: unknown): void;
}

/** A key's newest version. One that is deleted, or was never written, has no entry. */
interface Head {
  revision: number;
  entry: Entry | undefined;
}

/** The writes of one commit, and the heads that the commit's later transactions must see. */
interface Staged {
  revision: number;
  heads: Map<string, Head>;
  writes: { change: Change; version: Version }[];
}

/**
 * The embedded store. No other process may open it, even to read: lmdb's `open` sets the lock file's transaction id
 * back, which loses a commit made at that moment. The daemon's lock keeps a second daemon out.
 * Transactions that arrive during a commit share the next one, and so share its disk flush.
 */
export class LmdbStore implements Store {
  readonly maxOperations = Number.POSITIVE_INFINITY;
  readonly maxBytes = Number.POSITIVE_INFINITY;
  readonly #tables: LmdbTables;
  readonly #committed = new Notifier();
  #revision: number;
  #compacted: number;
  #pending: Pending[] = [];
  /** The last commits, by the revision before each. Watchers that keep up share these, and read nothing. */
  readonly #recent = new Map<number, ChangeBatch & { bytes: number }>();
  #recentBytes = 0;
  /** The end of the line of commits and compaction steps, which run one at a time. */
  #writer: Promise<unknown> = Promise.resolve();
  #closed = false;

  constructor(directory: string) {
    this.#tables = new LmdbTables(directory);
    this.#revision = this.#tables.counters.get('revision') ?? 1;
    this.#compacted = this.#tables.counters.get('compacted') ?? 0;
  }

  async revision(): Promise<number> {
    this.#assertOpen();
    return this.#revision;
  }

  async get(key: string): Promise<Entry | undefined> {
    this.#assertOpen();
    if (!fits(key)) return undefined;
    return this.#entryAt(key, this.#tables.heads.get(key) ?? 0, this.#revision);
  }

  async list(prefix: string, options: ListOptions = {}): Promise<Page> {
    const { after, limit = Number.POSITIVE_INFINITY, revision = this.#revision } = options;
    this.#assertReadable(revision);
    const entries: Entry[] = [];
    const start = after !== undefined && after > prefix ? after : prefix;
    if (!fits(start)) return { entries, revision, more: false };
    for (const { key, value: head } of this.#tables.heads.getRange(start ? { start } : {})) {
      if (!key.startsWith(prefix)) break;
      const entry = key === after ? undefined : this.#entryAt(key, head, revision);
      if (!entry) continue;
      if (entries.length === limit) return { entries, revision, more: true };
      entries.push(entry);
    }
    return { entries, revision, more: false };
  }

  async transact(transaction: Transaction): Promise<TransactionResult> {
    this.#assertOpen();
    const keys = transaction.operations.map(({ key }) => key);
    if (new Set(keys).size < keys.length) throw invalid('a transaction may write each key only once');
    if (![...keys, ...transaction.preconditions.map(({ key }) => key)].every(fits)) {
      throw invalid(`a key may be at most ${LONGEST_KEY_BYTES} bytes long`);
    }
    return new Promise((resolve, reject) => {
      if (this.#pending.push({ transaction, resolve, reject }) > 1) return;
      void this.#inTurn(async () => {
        await new Promise(setImmediate);
        await this.#commit(this.#pending.splice(0));
      });
    });
  }

  async *watch(prefix: string, afterRevision: number, signal: AbortSignal): AsyncIterable<ChangeBatch> {
    // A watcher is only a position in the log, so a slow one holds no memory.
    let position = afterRevision;
    for (;;) {
      signal.throwIfAborted();
      this.#assertReadable(position);
      if (position === this.#revision) {
        await this.#committed.next(signal);
        continue;
      }
      const batch = this.#changesAfter(prefix, position);
      position = batch.revision;
      yield batch;
    }
  }

  async compact(revision: number): Promise<void> {
    this.#assertOpen();
    const goal = Math.min(revision, this.#revision);
    while (this.#compacted < goal && !this.#closed) await this.#inTurn(() => this.#compactStep(goal));
  }

  async close(): Promise<void> {
    if (this.#closed) return;
    this.#closed = true;
    this.#committed.notify();
    await this.#writer;
    await this.#tables.close();
  }

  #inTurn(work: () => Promise<void>): Promise<void> {
    const done = this.#writer.then(work);
    this.#writer = done.catch(() => {});
    return done;
  }

  async #commit(group: Pending[]): Promise<void> {
    try {
      const staged: Staged = { revision: this.#revision, heads: new Map(), writes: [] };
      const replies = group.map(({ transaction, resolve }) => {
        const result = this.#stage(transaction, staged);
        return () => resolve(result);
      });
      if (staged.writes.length > 0) await this.#write(staged);
      for (const reply of replies) reply();
    } catch (error) {
      for (const { reject } of group) reject(error);
    }
  }

  #stage({ preconditions, operations }: Transaction, staged: Staged): TransactionResult {
    const headOf = (key: string): Head => getOrAdd(staged.heads, key, () => this.#head(key));
    const holds = preconditions.every(({ key, revision }) => revision === (headOf(key).entry?.revision ?? 0));
    if (!holds) return { succeeded: false, revision: staged.revision };

    const effective = operations.filter(({ key, value }) => value !== undefined || headOf(key).entry);
    if (effective.length > 0) staged.revision += 1;
    const { revision } = staged;
    for (const { key, value } of effective) {
      const head = headOf(key);
      const version: Version = value === undefined ? [head.revision] : [head.revision, value];
      staged.writes.push({ change: { key, revision, value, previous: head.entry }, version });
      staged.heads.set(key, { revision, entry: value === undefined ? undefined : { key, value, revision } });
    }
    return { succeeded: true, revision };
  }

  async #write({ writes, revision }: Staged): Promise<void> {
    const { log, heads, counters } = this.#tables;
    await this.#tables.commit(() => {
      for (const { change, version } of writes) {
        void log.put([change.revision, change.key], version);
        void heads.put(change.key, change.revision);
      }
      void counters.put('revision', revision);
    });
    this.#keepRecent({ revision, changes: writes.map(({ change }) => change) });
    this.#revision = revision;
    this.#committed.notify();
  }

  #keepRecent(batch: ChangeBatch): void {
    const bytes = batch.changes.reduce((sum, change) => sum + bytesOf(change), 0);
    this.#recent.set(this.#revision, { ...batch, bytes });
    this.#recentBytes += bytes;
    for (const [after, oldest] of this.#recent) {
      const fits = this.#recentBytes <= RECENT_BYTES && this.#recent.size <= RECENT_COMMITS;
      if (fits || this.#recent.size === 1) return;
      this.#recent.delete(after);
      this.#recentBytes -= oldest.bytes;
    }
  }

  #head(key: string): Head {
    const revision = this.#tables.heads.get(key) ?? 0;
    return { revision, entry: this.#entryAt(key, revision, revision) };
  }

  /** Follows a key's versions back from `head` to the one that stood at `revision`. */
  #entryAt(key: string, head: number, revision: number): Entry | undefined {
    for (let at = head; at > 0; ) {
      const [previous, value] = this.#tables.log.get([at, key]) ?? [0];
      if (at <= revision) return value === undefined ? undefined : { key, value, revision: at };
      at = previous;
    }
    return undefined;
  }

  /** The next step of log records after a revision, ending on a whole revision. */
  #scan(after: number, upTo: number): { records: [number, string][]; reached: number } {
    const records: [number, string][] = [];
    for (const at of this.#tables.log.getKeys({ start: [after + 1], end: [upTo + 1] })) {
      if (records.length >= SCAN_STEP && at[0] !== records.at(-1)?.[0])
        return { records, reached: at[0] - 1 };
      records.push(at);
    }
    return { records, reached: upTo };
  }

  #changesAfter(prefix: string, after: number): ChangeBatch {
    const changes: Change[] = [];
    let [revision, bytes] = [after, 0];
    for (
      let recent = this.#recent.get(revision);
      recent && bytes < SCAN_BYTES;
      recent = this.#recent.get(revision)
    ) {
      for (const change of recent.changes) if (change.key.startsWith(prefix)) changes.push(change);
      [revision, bytes] = [recent.revision, bytes + recent.bytes];
    }
    if (revision > after) return { changes, revision };
    const { records, reached } = this.#scan(after, this.#revision);
    for (const [at, key] of records.filter(([, key]) => key.startsWith(prefix))) {
      if (bytes >= SCAN_BYTES && at !== changes.at(-1)?.revision) return { changes, revision: at - 1 };
      const [before, value] = this.#tables.log.get([at, key]) ?? [0];
      const change = { key, revision: at, value, previous: this.#entryAt(key, before, before) };
      changes.push(change);
      bytes += bytesOf(change);
    }
    return { changes, revision: reached };
  }

  async #compactStep(goal: number): Promise<void> {
    if (this.#compacted >= goal) return;
    const { log, heads, counters } = this.#tables;
    const { records, reached } = this.#scan(this.#compacted, goal);
    const versions = records.map((at) => ({ at, version: log.get(at) ?? [0] }));
    const before = this.#compacted;
    // Raised first, so that no reader walks into history while it is being removed.
    this.#compacted = reached;
    try {
      await this.#tables.commit(() => {
        for (const { at, version } of versions) {
          const [revision, key] = at;
          if (version[0] > 0) void log.remove([version[0], key]);
          if (version.length > 1) continue;
          void log.remove(at);
          if (heads.get(key) === revision) void heads.remove(key);
        }
        void counters.put('compacted', reached);
      });
    } catch (error) {
      this.#compacted = before;
      throw error;
    }
  }

  #assertOpen(): void {
    if (this.#closed) throw new KedgeError('unavailable', 'the store is closed');
  }

  #assertReadable(revision: number): void {
    this.#assertOpen();
    if (revision < this.#compacted) {
      throw new KedgeError('too-old', `revision ${revision} is too old; list again`);
    }
    if (revision > this.#revision) {
      throw new KedgeError('too-old', `revision ${revision} is not in this store's history; list again`);
    }
  }
}

const bytesOf = ({ value, previous }: Change): number => (value?.length ?? 0) + (previous?.value.length ?? 0);

function fits(key: string): boolean {
  return Buffer.byteLength(key) <= LONGEST_KEY_BYTES;
}
