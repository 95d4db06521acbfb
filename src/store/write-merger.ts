import { hasCode } from '../errors.js';
import { type Guard, type Store, type Transaction, type TransactionResult, writingThrough } from './store.js';

/** More would save little, and one conflict sends all of a group to the store again. */
const MOST_MERGED = 32;

interface Pending {
  transaction: Transaction;
  resolve(result: Promise<TransactionResult> | TransactionResult): void;
}

const bytesOf = ({ guards, operations }: Transaction): number =>
  guards.reduce((sum, { key }) => sum + key.length, 0) +
  operations.reduce((sum, { key, value = '' }) => sum + key.length + Buffer.byteLength(value), 0);

/** Transactions of which none reads or writes what another writes, so that their order cannot matter. */
class Group {
  readonly members: Pending[] = [];
  readonly #guards = new Map<string, Guard>();
  readonly #written = new Set<string>();
  #bytes = 0;

  constructor(private readonly store: Store) {}

  takes(transaction: Transaction): boolean {
    const { guards, operations } = transaction;
    const agrees = ({ key, revision }: Guard): boolean =>
      !this.#written.has(key) && (this.#guards.get(key)?.revision ?? revision) === revision;
    return (
      this.members.length < MOST_MERGED &&
      this.#guards.size + guards.length <= this.store.maxOperations &&
      this.#written.size + operations.length <= this.store.maxOperations &&
      this.#bytes + bytesOf(transaction) <= this.store.maxBytes &&
      guards.every(agrees) &&
      operations.every(({ key }) => !this.#written.has(key) && !this.#guards.has(key))
    );
  }

  add(pending: Pending): void {
    this.members.push(pending);
    for (const guard of pending.transaction.guards) this.#guards.set(guard.key, guard);
    for (const { key } of pending.transaction.operations) this.#written.add(key);
    this.#bytes += bytesOf(pending.transaction);
  }

  async commit(): Promise<void> {
    const merged = this.members.length > 1 ? this.#commitAsOne() : undefined;
    const isSettled = await merged?.then(
      ({ succeeded }) => succeeded,
      // These refusals are certain, and may be for one member alone. After any other, the write may have happened.
      (error: unknown) => !hasCode(error, 'exhausted', 'invalid'),
    );
    for (const { transaction, resolve } of this.members)
      resolve(merged && isSettled ? merged : this.store.transact(transaction));
  }

  #commitAsOne(): Promise<TransactionResult> {
    // Not by key alone, as a member whose own guards disagree must still fail.
    const guards = this.members.flatMap(({ transaction }) => transaction.guards);
    return this.store.transact({
      guards: [...new Map(guards.map((guard) => [`${guard.revision} ${guard.key}`, guard])).values()],
      operations: this.members.flatMap(({ transaction }) => transaction.operations),
    });
  }
}

/**
 * The store, with the transactions of one turn of the event loop sent together, as a call to etcd costs far more
 * than what it carries. Each succeeds or fails as it would alone, but several may share a revision.
 */
export function mergingWrites(store: Store): Store {
  let groups: Group[] = [];
  const flush = (): void => {
    for (const group of groups) void group.commit();
    groups = [];
  };
  return writingThrough(
    store,
    (transaction) =>
      new Promise((resolve) => {
        if (groups.length === 0) setImmediate(flush);
        if (!groups.at(-1)?.takes(transaction)) groups.push(new Group(store));
        groups.at(-1)?.add({ transaction, resolve });
      }),
  );
}
