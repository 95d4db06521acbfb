import type { Logger } from 'pino';
import type { EventSpec } from '../../crds/event.js';
import type { Kind } from '../../crds/kind.js';
import type { KedgeObject, Manifest } from '../../crds/meta.js';
import type { ObjectKey } from '../store/objects.js';
import type { Precondition } from '../store/store.js';

/** How a pass ended. The work queue alone turns this into scheduling. */
export type Outcome =
  /** Nothing is left to do until something changes. */
  | { type: 'done' }
  /** Look again after a delay, or sooner if something changes. */
  | { type: 'again'; afterMs: number }
  /** It failed and may work later. Only a new generation or a wake-up cuts the backoff short. */
  | { type: 'retry'; reason: string }
  /** Trying again cannot help until something changes. */
  | { type: 'stalled'; reason: string };

export const done: Outcome = { type: 'done' };
export const again = (afterMs: number): Outcome => ({ type: 'again', afterMs });
export const retry = (reason: string): Outcome => ({ type: 'retry', reason });
export const stalled = (reason: string): Outcome => ({ type: 'stalled', reason });

/** Each part of a kind has one writing controller. `object` is everything but the status. */
export interface WriteClaim {
  kind: Kind;
  part: 'object' | 'status';
  /** Where controllers share a kind: which of its objects are this one's. */
  among?: string;
}

/** Runs a key ahead of the queue. An immediate one does not even wait for another pass to make room. */
export type Wake = (key: string, options?: { isImmediate?: boolean }) => void;

export interface Controller<P = Pass> {
  name: string;
  /** Each object of this kind is a key to reconcile. */
  kind: Kind;
  /** The other kinds that it reads. Reading or writing an undeclared kind fails the pass. */
  reads: readonly Kind[];
  /** It may also read every kind that a user defines. */
  readsCustomKinds?: boolean;
  writes: readonly WriteClaim[];
  /** A pass that takes longer has its signal aborted. */
  passTimeoutMs: number;
  /** Maps an object to its key, for a controller that handles many objects in one pass. */
  keyFor?(object: KedgeObject): string;
  /** Spares it a pass for each object of its kind that is another's to handle. */
  handles?(object: KedgeObject): boolean;
  /**
   * For a controller that starts without a store that is down: which objects it needs for that, and what tells
   * their versions apart.
   */
  versionToKeep?(object: KedgeObject): string | undefined;
  /** Called before the first pass, with the way to report events from outside the store. */
  start?(wake: Wake): void;
  /** Called after the last pass. */
  stop?(): void;
  /** For metrics: when each replica or source that it keeps current last was, on the wall clock. */
  syncTimes?(): number[];
  /** Is handed a key, never an event: it reads the present state and acts on that. */
  reconcile(key: string, pass: P): Promise<Outcome>;
}

export type EventNote = Pick<EventSpec, 'type' | 'reason' | 'message'>;
export type EventSubject = Pick<Manifest, 'kind' | 'metadata'>;

/** Reads from the mirror of the store. The objects are shared: never change one in place. */
export interface Reader {
  get<T extends KedgeObject>(kind: Kind<T>, key: ObjectKey): T | undefined;
  list<T extends KedgeObject>(kind: Kind<T>): T[];
}

/**
 * One run of `reconcile`. Whatever it reads becomes an input of the key: a later change to that
 * object (or, after `list`, to any object of that kind) runs the key again.
 */
export interface Pass extends Reader {
  readonly signal: AbortSignal;
  readonly log: Logger;
  /** False while it sees only what the last daemon kept, and an object that it cannot find may still exist. */
  readonly isStoreRead: boolean;
  /**
   * Writes objects if they are still at their `resourceVersion`, and throws `conflict` otherwise.
   * The next read sees the write. More than the store takes at once is written in several transactions.
   */
  write(...objects: KedgeObject[]): Promise<void>;
  /** Like `write`, and each transaction also needs the preconditions to hold. See `preconditionOn`. */
  writeIf(preconditions: readonly Precondition[], objects: readonly KedgeObject[]): Promise<void>;
  /** Like `write`, for the status alone. Writes nothing if the status is the same. */
  writeStatus<T extends KedgeObject>(object: T, status: NonNullable<T['status']>): Promise<void>;
  /** Records an event. It never fails or delays the pass. */
  record(subject: EventSubject, note: EventNote): void;
  /** Calls back, for the rest of this pass, whenever one of its inputs changes. */
  onInputChange(listener: () => void): void;
}
