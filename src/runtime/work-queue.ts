import PQueue from 'p-queue';
import { Notifier } from '../util/notifier.js';
import { after, settlesWithin } from '../util/time.js';
import type { Outcome } from './controller.js';

/** Passes that begin together. This bounds bursts, not slow work: see SLOW_PASS_MS. */
const CONCURRENCY = 128;
/** A pass that runs this long gives its slot away, so slow keys never hold up the others. */
const SLOW_PASS_MS = 50;
const FIRST_BACKOFF_MS = 100;
const LONGEST_BACKOFF_MS = 30_000;

export const KEY_PHASES = ['queued', 'running', 'waiting', 'backing-off'] as const;

/** From the least pressing to the most. All but `plain` cut a retry's backoff short. */
const URGENCIES = ['plain', 'newcomer', 'urgent', 'foremost', 'immediate'] as const;
export type Urgency = (typeof URGENCIES)[number];

/** New objects come by the thousand, so they go behind what already runs. `immediate` waits for no slot at all. */
const PRIORITIES: Record<Urgency, number> = { newcomer: 0, plain: 1, urgent: 1, foremost: 2, immediate: 3 };

const isUrgent = (urgency: Urgency = 'plain'): boolean => urgency !== 'plain';

interface KeyState {
  phase: (typeof KEY_PHASES)[number];
  /** Whether, and how, the key was added again while it ran. */
  rerun?: Urgency;
  /** Its place while it is queued. A place that it has left for a better one is passed over. */
  place?: { priority: number };
  failures: number;
  cancelTimer?: () => void;
}

function backoffMs(failures: number): number {
  return Math.min(FIRST_BACKOFF_MS * 2 ** (failures - 1), LONGEST_BACKOFF_MS);
}

/** Runs keys. Duplicates collapse, and one key never runs twice at once. */
export class WorkQueue {
  readonly #slots = new PQueue({ concurrency: CONCURRENCY });
  readonly #keys = new Map<string, KeyState>();
  readonly #progress = new Notifier();
  /** Keys that are queued or running. */
  #busy = 0;
  #closed = false;

  /**
   * `run` must not reject. A slow pass keeps its slot while `isPartOfBacklog` says that more passes would only
   * join the same wait.
   */
  constructor(
    private readonly run: (key: string) => Promise<Outcome>,
    private readonly isPartOfBacklog: (key: string) => boolean = () => false,
  ) {}

  add(key: string, urgency: Urgency = 'plain'): void {
    if (this.#closed) return;
    const state = this.#keys.get(key) ?? { phase: 'waiting', failures: 0 };
    this.#keys.set(key, state);
    if (state.phase === 'running') {
      if (URGENCIES.indexOf(urgency) >= URGENCIES.indexOf(state.rerun ?? 'plain')) state.rerun = urgency;
    } else if (state.phase === 'queued') {
      if (state.place && PRIORITIES[urgency] > state.place.priority) this.#takePlace(key, state, urgency);
    } else if (state.phase === 'waiting' || isUrgent(urgency)) {
      this.#enqueue(key, state, urgency);
    }
  }

  count(phase: KeyState['phase']): number {
    return [...this.#keys.values()].filter((state) => state.phase === phase).length;
  }

  get isIdle(): boolean {
    return this.#busy === 0;
  }

  idle(signal?: AbortSignal): Promise<void> {
    return this.#progress.until(() => this.isIdle, signal);
  }

  /** Starts nothing more, and waits for the passes that are running. */
  async close(): Promise<void> {
    this.#closed = true;
    for (const state of this.#keys.values()) state.cancelTimer?.();
    await this.idle();
  }

  #enqueue(key: string, state: KeyState, urgency: Urgency = 'plain'): void {
    state.cancelTimer?.();
    state.phase = 'queued';
    this.#busy += 1;
    this.#takePlace(key, state, urgency);
  }

  #takePlace(key: string, state: KeyState, urgency: Urgency): void {
    const place = { priority: PRIORITIES[urgency] };
    state.place = place;
    const begin = (): Promise<void> | undefined => {
      if (state.place !== place) return undefined;
      state.place = undefined;
      return this.#holdSlot(key, this.#pass(key, state));
    };
    void (urgency === 'immediate' ? begin() : this.#slots.add(async () => begin(), place));
  }

  async #holdSlot(key: string, pass: Promise<void>): Promise<void> {
    while (!(await settlesWithin(pass, SLOW_PASS_MS))) if (!this.isPartOfBacklog(key)) return;
  }

  async #pass(key: string, state: KeyState): Promise<void> {
    // Never run inside the caller of `add`, which may be half way through a batch of changes.
    await new Promise(setImmediate);
    if (!this.#closed) {
      state.phase = 'running';
      state.rerun = undefined;
      const outcome = await this.run(key);
      if (!this.#closed) this.#schedule(key, state, outcome);
    }
    this.#busy -= 1;
    if (this.isIdle) this.#progress.notify();
  }

  #schedule(key: string, state: KeyState, outcome: Outcome): void {
    state.failures = outcome.type === 'retry' ? state.failures + 1 : 0;
    const wait = (phase: KeyState['phase'], ms: number): void => {
      state.phase = phase;
      state.cancelTimer = after(ms, () => this.#enqueue(key, state));
    };
    if (outcome.type === 'retry' && !isUrgent(state.rerun)) wait('backing-off', backoffMs(state.failures));
    else if (state.rerun || (outcome.type === 'again' && outcome.afterMs <= 0))
      this.#enqueue(key, state, state.rerun);
    else if (outcome.type === 'again') wait('waiting', outcome.afterMs);
    else this.#keys.delete(key);
  }
}
