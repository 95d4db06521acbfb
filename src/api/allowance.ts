import { performance } from 'node:perf_hooks';
import type { Caller } from '../access/caller.js';
import { KedgeError } from '../errors.js';
import { LIMITS, mebibytes } from '../limits.js';
import { getOrAdd } from '../util/records.js';
import { formatDuration, monotonicNow } from '../util/time.js';

// The API shares one thread and one heap with the controllers, so no caller may have much of either.

/** Time on the thread that a caller may save up, and the most that one slow call can put it in debt. */
const SAVED_MS = 250;
const MOST_DEBT_MS = 1000;
/** A turn that lasts longer is waiting for the store, and need not hold the next one up. */
const TURN_MS = 20;

/** How long the thread has been at work, as opposed to waiting. */
const busyMs = (): number => performance.eventLoopUtilization().active;

/** A level that rises steadily up to a ceiling. */
class Bucket {
  #level: number;
  #filledAt = monotonicNow();

  constructor(
    private readonly ceiling: number,
    private readonly perMs: number,
  ) {
    this.#level = ceiling;
  }

  get level(): number {
    const now = monotonicNow();
    this.#level = Math.min(this.ceiling, this.#level + (now - this.#filledAt) * this.perMs);
    this.#filledAt = now;
    return this.#level;
  }

  take(amount: number, floor = 0): void {
    this.#level = Math.max(floor, this.level - amount);
  }
}

interface Waiter {
  since: number;
  admit(): void;
  refuse(error: unknown): void;
}

/** What one caller may take of the daemon. One with the role `root` is limited only in unread replies. */
export class Allowance {
  readonly #calls = new Bucket(LIMITS.callerCalls, LIMITS.callerCallsPerSecond / 1000);
  readonly #time = new Bucket(SAVED_MS, LIMITS.callerTimeShare);
  readonly #open = { calls: 0, streams: 0 };
  readonly #waiters = new Set<Waiter>();
  #unreadBytes = 0;
  #turns = 0;
  #turnBegunAt = 0;
  #chargedUpTo = 0;
  #cancelLook: (() => void) | undefined;

  constructor(private readonly caller: Pick<Caller, 'name' | 'isRoot'>) {}

  /** Counts a call until the result is called, or refuses it. `isLasting` is for a watch or a log. */
  open(isLasting: boolean): () => void {
    if (this.caller.isRoot) return () => {};
    const sort = isLasting ? 'streams' : 'calls';
    const most = isLasting ? LIMITS.callerStreams : LIMITS.callerCalls;
    if (this.#open[sort] >= most)
      throw this.#refusal(`${most} open ${isLasting ? 'watches and logs' : 'calls'}`);
    if (this.#calls.level < 1) throw this.#refusal(`${LIMITS.callerCallsPerSecond} calls a second`);
    this.#calls.take(1);
    this.#open[sort] += 1;
    return () => {
      this.#open[sort] -= 1;
    };
  }

  /** Counts bytes that the caller has yet to take, until the result is called. */
  hold(bytes: number): () => void {
    let held = bytes;
    this.#unreadBytes += held;
    return () => {
      this.#unreadBytes -= held;
      held = 0;
      this.#lookSoon();
    };
  }

  /**
   * Waits until the caller has time and room for more work, and gives the way to end that turn. At most one turn
   * begins in each round of the event loop, so the controllers get theirs in between.
   */
  turn(signal: AbortSignal): Promise<() => void> {
    return new Promise((resolve, reject) => {
      signal.throwIfAborted();
      const leaving = (settle: () => void): void => {
        this.#waiters.delete(waiter);
        signal.removeEventListener('abort', onAbort);
        settle();
      };
      const waiter: Waiter = {
        since: monotonicNow(),
        admit: () => leaving(() => resolve(this.#beginTurn())),
        refuse: (error) => leaving(() => reject(error)),
      };
      const onAbort = (): void => waiter.refuse(signal.reason);
      signal.addEventListener('abort', onAbort);
      this.#waiters.add(waiter);
      this.#lookSoon();
    });
  }

  #beginTurn(): () => void {
    this.#charge();
    this.#turns += 1;
    this.#turnBegunAt = monotonicNow();
    let isOver = false;
    return () => {
      if (isOver) return;
      isOver = true;
      this.#charge();
      this.#turns -= 1;
      this.#lookSoon();
    };
  }

  /** All that the thread does during a turn counts, so a busy daemon also gives a caller less. */
  #charge(): void {
    const now = busyMs();
    if (this.#turns > 0 && !this.caller.isRoot) this.#time.take(now - this.#chargedUpTo, -MOST_DEBT_MS);
    this.#chargedUpTo = now;
  }

  #lookSoon(): void {
    if (this.#waiters.size === 0) return;
    this.#cancelLook?.();
    const immediate = setImmediate(() => this.#look());
    this.#cancelLook = () => clearImmediate(immediate);
  }

  #look(): void {
    this.#charge();
    const now = monotonicNow();
    const room = this.caller.isRoot ? LIMITS.rootUnreadBytes : LIMITS.callerUnreadBytes;
    const isFull = this.#unreadBytes >= room;
    const isBusy = this.#turns > 0 && now - this.#turnBegunAt < TURN_MS;
    const [first] = this.#waiters;
    if (!isFull && !isBusy && this.#time.level > 0) first?.admit();
    for (const waiter of this.#waiters) {
      if (now - waiter.since < LIMITS.callerWaitMs || (this.caller.isRoot && !isFull)) break;
      const limit = isFull
        ? `${mebibytes(room)} of replies that it has not read`
        : "a third of the daemon's time";
      waiter.refuse(
        this.#refusal(`${limit}, and this call has waited ${formatDuration(LIMITS.callerWaitMs)}`),
      );
    }
    const timer = this.#waiters.size > 0 ? setTimeout(() => this.#look(), TURN_MS) : undefined;
    this.#cancelLook = () => clearTimeout(timer);
  }

  #refusal(limit: string): KedgeError {
    return new KedgeError(
      'exhausted',
      `${this.caller.name} has reached its limit of ${limit}; try again later`,
    );
  }
}

/** One for each user, whatever connections and credentials it comes by. */
export class Allowances {
  readonly #byCaller = new Map<string, Allowance>();

  of({ name, isRoot }: Caller): Allowance {
    return getOrAdd(this.#byCaller, `${name} ${isRoot}`, () => new Allowance({ name, isRoot }));
  }
}
