import type { Notice, NotifierStatus } from '../../crds/notifier.js';
import { messageOf, ShuttingDown } from '../../src/errors.js';
import type { NotifierSettings } from '../../src/notices/settings.js';
import { monotonicNow } from '../../src/util/time.js';

const MOST_IN_A_BATCH = 20;
const [FIRST_RETRY_MS, LONGEST_RETRY_MS] = [1000, 60_000];
/** Alertmanager keeps alerts in memory alone, and expects to hear of open ones again. */
const REFRESH_MS = 60_000;

type Work = Pick<NotifierStatus, 'outbox' | 'topics'>;
export type Send = (notices: readonly Notice[], signal: AbortSignal) => Promise<void>;

/**
 * Makes one Notifier's deliveries, one at a time. They run beside the passes, which go on collecting however slow the
 * receiver is. Times are on the monotonic clock.
 */
export class Courier {
  readonly #ending = new AbortController();
  #isAway = false;
  #failures = 0;
  #retryAt = 0;
  #refreshAt = 0;
  /** Of the last delivery. */
  #result: { taken: ReadonlySet<string>; at?: string; failure?: string } | undefined;

  constructor(
    readonly settings: NotifierSettings,
    private readonly onReturn: () => void,
  ) {}

  /** The status as the last delivery leaves it. */
  settle(status: NotifierStatus): NotifierStatus {
    if (!this.#result) return status;
    const { taken, at = status.lastDeliveryAt, failure } = this.#result;
    return {
      ...status,
      outbox: status.outbox.filter(({ id }) => !taken.has(id)),
      lastDeliveryAt: at,
      failure,
    };
  }

  hasWork({ outbox, topics }: Work): boolean {
    const refreshes = this.settings.format === 'alertmanager';
    return outbox.length > 0 || (refreshes && topics.some(({ state }) => state === 'firing'));
  }

  /** Call with what is stored. Begins a delivery if one is due, and else gives how long until one is. */
  dispatch(work: Work, send: Send): number {
    if (this.#isAway || !this.hasWork(work)) return Number.POSITIVE_INFINITY;
    const waitMs = Math.max(this.#retryAt, work.outbox.length > 0 ? 0 : this.#refreshAt) - monotonicNow();
    if (waitMs > 0) return waitMs;
    void this.#deliver(work, send);
    return Number.POSITIVE_INFINITY;
  }

  close(): void {
    this.#ending.abort(new ShuttingDown());
  }

  /** The oldest notices, or with none the open alerts. */
  async #deliver({ outbox, topics }: Work, send: Send): Promise<void> {
    const batch = outbox.slice(0, MOST_IN_A_BATCH);
    const open = topics
      .filter(({ state }) => state === 'firing')
      .map((one) => ({ ...one, id: '', time: one.toldAt }));
    const isRefresh = batch.length === 0;
    this.#isAway = true;
    try {
      await send(isRefresh ? open : batch, this.#ending.signal);
      this.#failures = 0;
      if (isRefresh) this.#refreshAt = monotonicNow() + REFRESH_MS;
      this.#result = {
        taken: new Set(batch.map(({ id }) => id)),
        at: isRefresh ? undefined : new Date().toISOString(),
      };
    } catch (error) {
      this.#retryAt = monotonicNow() + Math.min(FIRST_RETRY_MS * 2 ** this.#failures++, LONGEST_RETRY_MS);
      this.#result = { taken: new Set(), failure: messageOf(error) };
    }
    this.#isAway = false;
    if (!this.#ending.signal.aborted) this.onReturn();
  }
}
