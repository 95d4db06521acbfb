import { getOrAdd } from '../../util/records.js';
import { monotonicNow, sleep } from '../../util/time.js';

export const REFUSAL_WINDOW_MS = 10_000;
const MOST_REFUSALS = 20;
/** Further addresses share one count. */
const MOST_ADDRESSES = 1000;
const ORDER_GAP_MS = 1000;

/** Counts the refused deliveries of each address, so that nobody can try tokens quickly. */
export class Refusals {
  readonly #counts = new Map<string, number>();
  #since = monotonicNow();

  isBarred(address: string): boolean {
    return (this.#counts.get(this.#keyOf(address)) ?? 0) >= MOST_REFUSALS;
  }

  note(address: string): void {
    const key = this.#keyOf(address);
    this.#counts.set(key, (this.#counts.get(key) ?? 0) + 1);
  }

  #keyOf(address: string): string {
    if (monotonicNow() - this.#since > REFUSAL_WINDOW_MS) {
      this.#counts.clear();
      this.#since = monotonicNow();
    }
    return this.#counts.has(address) || this.#counts.size < MOST_ADDRESSES ? address : '';
  }
}

/** Runs the work of one key at most once a second. Calls in between share the next run, so no push is lost. */
export class OrderPacer<T> {
  readonly #waiting = new Map<string, Promise<T>>();
  readonly #gaps = new Map<string, Promise<void>>();

  run(key: string, work: () => Promise<T>): Promise<T> {
    return getOrAdd(this.#waiting, key, async () => {
      await this.#gaps.get(key);
      this.#waiting.delete(key);
      this.#gaps.set(
        key,
        sleep(ORDER_GAP_MS).then(() => void this.#gaps.delete(key)),
      );
      return work();
    });
  }
}
