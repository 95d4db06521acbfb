import { hasCode } from '../errors.js';
import {
  type Precondition,
  type Store,
  type Transaction,
  type TransactionResult,
  writingThrough,
} from './store.js';

/** More would save little, and one conflict sends all of a group to the store again. */
const MOST_MERGED = 32;

interface Pending {
  transaction: Transaction;
  resolve(result: Promise<TransactionResult> | TransactionResult): void;
}

const bytesOf = ({ preconditions, operations }: Transaction): number =>
  preconditions.reduce((sum, { key }) => sum + key.length, 0) +
  operations.reduce((sum, { key, value = '' }) => sum + key.length + Buffer.byteLength(value), 0);

/** Transactions of which none reads or writes what another writes, so that their order cannot matter. */
class Group {
  readonly members: Pending[] = [];
  readonly #preconditions = new Map<string, Precondition>();
  readonly #written = new Set<string>();
  #bytes = 0;

  constructor(private readonly store: Store) {}

  takes(transaction: Transaction): boolean {
    const { preconditions, operations } = transaction;
    const agrees = ({ key, revision }: Precondition): boolean =>
      !this.#written.has(key) && (this.#preconditions.get(key)?.revision ?? revision) === revision;
    return (
      this.members.length < MOST_MERGED &&
      this.#preconditions.size + preconditions.length <= this.store.maxOperations &&
      this.#written.size + operations.length <= this.store.maxOperations &&
      this.#bytes + bytesOf(transaction) <= this.store.maxBytes &&
      preconditions.every(agrees) &&
      operations.every(({ key }) => !this.#written.has(key) && !this.#preconditions.has(key))
    );
  }

  add(pending: Pending): void {
    this.members.push(pending);
    for (const precondition of pending.transaction.preconditions)
      this.#preconditions.set(precondition.key, precondition);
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
    // Not by key alone, as a member whose own preconditions disagree must still fail.
    const preconditions = this.members.flatMap(({ transaction }) => transaction.preconditions);
    return this.store.transact({
      preconditions: [
        ...new Map(
          preconditions.map((precondition) => [`${precondition.revision} ${precondition.key}`, precondition]),
        ).values(),
      ],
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
