import { after, monotonicNow } from '../util/time.js';

const SHORTEST_PAUSE_MS = 50;
/** Probes are spread over this many moments of their interval. Those that share one share a wake-up, which is cheaper. */
const SLOTS = 20;

/** The pause of one who has waited this long for a first pass: a start is seen at most a quarter late. */
export const eagerPauseMs = (waitedMs: number): number => Math.max(SHORTEST_PAUSE_MS, waitedMs / 4);

/** Runs a probe again and again, and never twice at once. */
export class ProbeTimer {
  readonly #stopper = new AbortController();
  readonly #beganAt = monotonicNow();
  readonly #slot = Math.floor(Math.random() * SLOTS);
  #cancel: () => void;
  #isRunning = false;

  /** `run` does not reject, and says whether it is eager to run again before its interval is over. */
  constructor(
    private readonly intervalMs: number,
    private readonly run: (signal: AbortSignal) => Promise<boolean>,
    { atOnce }: { atOnce: boolean },
  ) {
    this.#cancel = after(atOnce ? 0 : this.#untilSlot(), () => void this.#turn());
  }

  stop(): void {
    this.#cancel();
    this.#stopper.abort();
  }

  /** Runs it now, unless it is running. */
  hurry(): void {
    if (this.#isRunning || this.#stopper.signal.aborted) return;
    this.#cancel();
    this.#cancel = after(0, () => void this.#turn());
  }

  async #turn(): Promise<void> {
    this.#isRunning = true;
    const isEager = await this.run(this.#stopper.signal);
    this.#isRunning = false;
    if (this.#stopper.signal.aborted) return;
    const eagerMs = isEager ? eagerPauseMs(monotonicNow() - this.#beganAt) : Number.POSITIVE_INFINITY;
    this.#cancel = after(Math.min(eagerMs, this.#untilSlot()), () => void this.#turn());
  }

  #untilSlot(): number {
    const period = Math.max(this.intervalMs, SHORTEST_PAUSE_MS);
    const left = period - ((monotonicNow() + (period * this.#slot) / SLOTS) % period);
    // A timer may fire a little early, and its slot must not come twice.
    return left < period / SLOTS ? left + period : left;
  }
}
