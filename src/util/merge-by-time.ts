import { Notifier } from './notifier.js';
import { monotonicNow } from './time.js';

/** How long a fresh item waits for a slightly older one from a feed that has nothing just now. */
const STRAGGLER_MS = 250;

/** A part of a feed whose items are in the order of their times. */
export interface Batch<T> {
  entries: readonly T[];
  /** The feed has no more for now, so the others need not wait for it. */
  caughtUp?: boolean;
}

interface Feed<T> {
  batches: AsyncIterator<Batch<T>>;
  /** Newest first. */
  queue: T[];
  arrivedAt: number;
  isCaughtUp: boolean;
  isReading: boolean;
}

/** Merges feeds, of which some may never end, in the order of their items' times on the wall clock. */
export class TimeMerge<T extends { timeMs: number }> {
  readonly #feeds = new Set<Feed<T>>();
  readonly #changed = new Notifier();
  #failure: { error: unknown } | undefined;

  constructor(feeds: Iterable<AsyncIterable<Batch<T>>> = []) {
    for (const feed of feeds) this.add(feed);
  }

  add(batches: AsyncIterable<Batch<T>>): void {
    const feed = { queue: [], arrivedAt: 0, isCaughtUp: false, isReading: false };
    this.#feeds.add({ ...feed, batches: batches[Symbol.asyncIterator]() });
    this.#changed.notify();
  }

  /** Ends when all feeds have, and fails with the first that fails. It says once that it has caught up, also with no items. */
  async *batches(): AsyncGenerator<Required<Batch<T>>> {
    let wasCaughtUp = false;
    try {
      while (this.#feeds.size > 0) {
        for (const feed of this.#feeds) if (feed.queue.length === 0 && !feed.isReading) void this.#read(feed);
        const { entries, waitMs } = this.#takeDue();
        const caughtUp = [...this.#feeds].every((feed) => feed.isCaughtUp && feed.queue.length === 0);
        if (entries.length > 0 || (caughtUp && !wasCaughtUp)) {
          wasCaughtUp = caughtUp;
          yield { entries, caughtUp };
        } else if (!this.#failure) await this.#changed.within(waitMs);
        if (this.#failure) throw this.#failure.error;
      }
    } finally {
      for (const { batches } of this.#feeds) batches.return?.().catch(() => {});
    }
  }

  async #read(feed: Feed<T>): Promise<void> {
    feed.isReading = true;
    try {
      const { done, value } = await feed.batches.next();
      if (done) this.#feeds.delete(feed);
      else {
        feed.queue = value.entries.toReversed();
        feed.arrivedAt = monotonicNow();
        feed.isCaughtUp = value.caughtUp ?? false;
      }
      feed.isReading = false;
    } catch (error) {
      this.#failure ??= { error };
    }
    this.#changed.notify();
  }

  /** Until a feed runs dry. Among items of one time, those of the feed that was added first come first. */
  #takeDue(): { entries: T[]; waitMs: number } {
    const feeds = [...this.#feeds];
    const filled = feeds.filter(({ queue }) => queue.length > 0);
    const entries: T[] = [];
    const timeAt = ({ queue }: Feed<T>): number => queue.at(-1)?.timeMs ?? 0;
    if (filled.length > 0 && feeds.every(({ queue, isCaughtUp }) => queue.length > 0 || isCaughtUp)) {
      const [now, wallNow] = [monotonicNow(), Date.now()];
      for (let isDry = false; !isDry; ) {
        const first = filled.reduce((a, b) => (timeAt(b) < timeAt(a) ? b : a));
        // By its arrival too, since the clock of its node may be ahead.
        const waitMs = STRAGGLER_MS - Math.max(wallNow - timeAt(first), now - first.arrivedAt);
        if (waitMs > 0 && filled.length < feeds.length) return { entries, waitMs };
        entries.push(first.queue.pop() as T);
        isDry = first.queue.length === 0;
      }
    }
    return { entries, waitMs: Number.POSITIVE_INFINITY };
  }
}
