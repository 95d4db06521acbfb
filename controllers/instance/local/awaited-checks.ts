import { Listeners } from '../../../src/util/listeners.js';
import { monotonicNow } from '../../../src/util/time.js';

/** Most checks pass within moments of a start, which is worth no report. */
const QUIET_MS = 2000;
/** Its output may differ each time, and each report is a write to the store. */
const REQUOTE_MS = 10_000;

export interface AwaitedCheck {
  failure: string;
  /** It has failed for longer than most programs take to come up. */
  isLate: boolean;
}

/** The `check`s that starts are waiting for. */
export class AwaitedChecks {
  readonly changes = new Listeners<void>();
  readonly #waits = new Map<string, { quoteAt: number; shown?: AwaitedCheck }>();

  of(rid: string): AwaitedCheck | undefined {
    return this.#waits.get(rid)?.shown;
  }

  note(rid: string, failure: string): void {
    const [wait, now] = [this.#waits.get(rid), monotonicNow()];
    if (!wait) this.#waits.set(rid, { quoteAt: now + QUIET_MS });
    if (!wait || now < wait.quoteAt) return;
    this.#waits.set(rid, { quoteAt: now + REQUOTE_MS, shown: { failure, isLate: wait.shown !== undefined } });
    this.changes.call();
  }

  forget(rid: string): void {
    this.#waits.delete(rid);
  }
}
