import PQueue from 'p-queue';
import { abortable } from '../../../src/util/time.js';

/** Lets the services of one apply all arrive, so that priority decides and not the order of arrival. */
const GATHER_MS = 100;

/** Holds the node to its `max_parallel`. */
export class ActionSlots {
  readonly #queue = new PQueue();

  set limit(limit: number | undefined) {
    this.#queue.concurrency = limit ?? Number.POSITIVE_INFINITY;
  }

  get isLimited(): boolean {
    return Number.isFinite(this.#queue.concurrency);
  }

  /** Waits for a slot, lower priorities first, and returns the way to give it back. */
  async take(priority: number, signal: AbortSignal): Promise<() => void> {
    if (this.#queue.size + this.#queue.pending === 0) {
      this.#queue.pause();
      setTimeout(() => this.#queue.start(), GATHER_MS);
    }
    const granted = new Promise<() => void>((grant) => {
      void this.#queue.add(() => new Promise<void>((release) => grant(release)), { priority: -priority });
    });
    try {
      return await abortable(granted, signal);
    } catch (error) {
      void granted.then((release) => release());
      throw error;
    }
  }
}
