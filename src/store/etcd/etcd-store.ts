import { hasCode, invalid } from '../../errors.js';
import { KVDefinition, type RangeRequest, type RangeResponse } from '../../gen/etcdserverpb/client.js';
import type {
  ChangeBatch,
  Entry,
  ListOptions,
  Page,
  Store,
  Transaction,
  TransactionResult,
} from '../store.js';
import { methodOf } from './channel.js';
import { EtcdConnection, type EtcdTarget, PROBE, RANGE } from './connection.js';
import { tooOld } from './failures.js';
import { RevisionFeed } from './feed.js';
import { entryOf, followRevisions } from './revisions.js';

const TXN = methodOf(KVDefinition, 'txn');
const COMPACT = methodOf(KVDefinition, 'compact');
const COMPARE_LAST_WRITE = 2;

/** The first key after all that start with the prefix. */
function endOf(prefix: string): Buffer {
  const end = Buffer.from(prefix || '\0');
  // UTF-8 has no byte 0xff, so this never carries. To etcd, a lone zero means "no end".
  if (prefix) end.writeUInt8(end.readUInt8(end.length - 1) + 1, end.length - 1);
  return end;
}

/** The cluster's store. */
export class EtcdStore implements Store {
  /** Below etcd's stock limits of 128 operations and 1.5 MiB, with room for a leader's precondition. */
  readonly maxOperations = 126;
  readonly maxBytes = 1024 * 1024;
  readonly connection: EtcdConnection;
  /** The newest revision that has been listed, written or watched. */
  newestSeen = 0;
  readonly #base: number;
  readonly #feed: RevisionFeed;

  /** `base` is added to etcd's revisions, so that they go on from those of the store that it replaced. */
  constructor(target: EtcdTarget, base = 0) {
    this.#base = base;
    this.connection = new EtcdConnection(target);
    this.#feed = new RevisionFeed(
      (after, signal) => followRevisions(this.connection, { after, base: this.base }, signal),
      this.connection.closed,
    );
  }

  protected get base(): number {
    return this.#base;
  }

  async revision(): Promise<number> {
    return this.#revisionOf(await this.#range(PROBE));
  }

  async get(key: string): Promise<Entry | undefined> {
    const [pair] = (await this.#range({ key: Buffer.from(key) })).pairs;
    return pair && entryOf(pair, this.base);
  }

  async list(prefix: string, { after, limit, revision }: ListOptions = {}): Promise<Page> {
    const isWithin = after !== undefined && Buffer.from(after).compare(Buffer.from(prefix)) >= 0;
    const key = Buffer.from(isWithin ? `${after}\0` : prefix || '\0');
    const response = await this.#range({ key, end: endOf(prefix), limit }, revision);
    return {
      entries: response.pairs.map((pair) => entryOf(pair, this.base)),
      revision: revision ?? this.#revisionOf(response),
      more: response.more,
    };
  }

  async transact({ preconditions, operations }: Transaction): Promise<TransactionResult> {
    if (new Set(operations.map(({ key }) => key)).size < operations.length)
      throw invalid('a transaction may write each key only once');
    const response = await this.connection.call(TXN, {
      comparisons: preconditions.map(({ key, revision }) => ({
        target: COMPARE_LAST_WRITE,
        key: Buffer.from(key),
        // No key was ever written at -1, which stands for a revision of the store before this one.
        writtenAt: revision === 0 ? 0 : Math.max(revision - this.base, 0) || -1,
      })),
      operations: operations.map(({ key, value }) =>
        value === undefined
          ? { delete: { key: Buffer.from(key) } }
          : { put: { key: Buffer.from(key), value: Buffer.from(value) } },
      ),
    });
    return { succeeded: response.succeeded, revision: this.#revisionOf(response) };
  }

  async *watch(prefix: string, afterRevision: number, signal: AbortSignal): AsyncGenerator<ChangeBatch> {
    const head = this.#revisionOf(await this.#range(PROBE, afterRevision));
    for await (const { changes, revision } of this.#feed.after(afterRevision, head, signal))
      yield { revision: this.#seen(revision), changes: changes.filter(({ key }) => key.startsWith(prefix)) };
  }

  async compact(revision: number): Promise<void> {
    if (revision <= this.base) return;
    await this.connection
      .call(COMPACT, { revision: revision - this.base, waits: true })
      .catch((error: unknown) => {
        // It has been compacted that far already.
        if (!hasCode(error, 'too-old')) throw error;
      });
  }

  async close(): Promise<void> {
    this.connection.close();
  }

  async #range(request: Partial<RangeRequest>, revision?: number): Promise<RangeResponse> {
    if (revision !== undefined && revision <= this.base) throw tooOld();
    return this.connection.call(
      RANGE,
      { ...request, revision: revision && revision - this.base },
      { repeats: 2 },
    );
  }

  #revisionOf({ header }: Pick<RangeResponse, 'header'>): number {
    return this.#seen((header?.revision ?? 0) + this.base);
  }

  #seen(revision: number): number {
    this.newestSeen = Math.max(this.newestSeen, revision);
    return revision;
  }
}
