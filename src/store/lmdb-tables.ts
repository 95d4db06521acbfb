import { mkdirSync } from 'node:fs';
import { constants } from 'node:os';
import { join } from 'node:path';
import { type Database, open, type RootDatabase } from 'lmdb';
import { KedgeError, messageOf } from '../errors.js';

/** One write to a key: the revision of the write before it (0 if none), and the value unless deleted. */
export type Version = [previousRevision: number, value?: string];

export const storeFile = (directory: string): string => join(directory, 'kedge.mdb');

/**
 * How the embedded store lies on disk. History is one log in revision order, so commits append and
 * watches scan forward; each key's versions are chained backwards from its head.
 */
export class LmdbTables {
  /** key: the revision of its newest version. */
  readonly heads: Database<number, string>;
  readonly log: Database<Version, [revision: number, key: string]>;
  readonly counters: Database<number, 'revision' | 'compacted'>;
  readonly #root: RootDatabase;

  constructor(private readonly directory: string) {
    mkdirSync(directory, { recursive: true, mode: 0o700 });
    this.#root = open({
      path: storeFile(directory),
      // With overlapping sync, a commit would resolve before it is on disk.
      overlappingSync: false,
      // Event-turn batches make a promise of their own, which nobody can catch when a commit fails.
      eventTurnBatching: false,
    });
    this.heads = this.#root.openDB({ name: 'heads' });
    this.log = this.#root.openDB({ name: 'log' });
    this.counters = this.#root.openDB({ name: 'counters' });
  }

  /** Commits, atomically and off the event loop, the puts and removes that `write` makes. */
  async commit(write: () => void): Promise<void> {
    try {
      await this.#root.batch(write);
    } catch (error) {
      throw this.#explain(await causeOfCommitFailure(error));
    }
    this.#root.resetReadTxn();
  }

  close(): Promise<void> {
    return this.#root.close();
  }

  #explain(cause: unknown): KedgeError {
    const { ENOSPC, EDQUOT, EIO } = constants.errno;
    const code = cause instanceof Error && 'code' in cause ? Number(cause.code) : 0;
    // LMDB reports a short write, which is how a disk usually fills, as an I/O error.
    const advice = [ENOSPC, EDQUOT, EIO].includes(code)
      ? `no space is left on the disk of ${this.directory}, or that disk is failing; free some space and try again`
      : `cannot write to the store in ${this.directory}`;
    return new KedgeError('exhausted', `${advice} (${messageOf(cause)})`, { cause });
  }
}

/** lmdb hands over the real error through a second promise. */
async function causeOfCommitFailure(error: unknown): Promise<unknown> {
  if (!(error instanceof Error && 'commitError' in error)) return error;
  return Promise.resolve(error.commitError).then(
    () => error,
    (cause: unknown) => cause,
  );
}
