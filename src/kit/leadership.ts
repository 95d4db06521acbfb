import type { Logger } from 'pino';
import type { KedgeClient } from '../client/client.js';
import { hasCode, Interrupted, messageOf } from '../errors.js';
import type { LeaseHold } from '../gen/kedge/v1/object.js';
import { after, monotonicNow, sleep } from '../util/time.js';

const RENEWALS_A_DURATION = 4;
const RETRY_MS = 500;
const RELEASE_MS = 2000;

export interface Candidacy {
  client: KedgeClient;
  log: Logger;
  lease: Omit<LeaseHold, 'term'>;
  holder: string;
  durationMs: number;
}

/** These end by themselves, as when the daemon restarts or etcd has no leader. */
export const isPassing = (error: unknown): boolean =>
  hasCode(error, 'unavailable', 'timeout', 'exhausted', 'cancelled', 'conflict');

/** One replica's part in choosing which of them works. */
export class Leadership {
  /** Kept through a lapse, so that a lease which nobody else has taken is had back at once. */
  #term = '';

  constructor(private readonly candidacy: Candidacy) {}

  /** Runs the work each time that this replica leads, until the signal. Its own signal ends with the leadership. */
  async run(
    work: (hold: LeaseHold, signal: AbortSignal) => Promise<void>,
    signal: AbortSignal,
  ): Promise<void> {
    try {
      for (;;) {
        const askedAt = await this.#untilHeld(signal);
        const hold = { ...this.candidacy.lease, term: this.#term };
        const ending = new AbortController();
        const end = (reason: unknown): void => ending.abort(reason);
        const stop = (): void => end(signal.reason);
        signal.addEventListener('abort', stop, { signal: ending.signal });
        if (signal.aborted) stop();
        this.candidacy.log.info('this replica leads');
        await Promise.all([
          this.#keep(hold.term, askedAt, ending).catch(end),
          work(hold, ending.signal).catch(end),
        ]);
        const { reason } = ending.signal;
        if (signal.aborted || !(reason instanceof Interrupted || isPassing(reason))) throw reason;
        this.candidacy.log.warn(`this replica has stopped its work: ${messageOf(reason)}`);
        await sleep(RETRY_MS, signal);
      }
    } finally {
      await this.#release();
    }
  }

  /** Gives who holds the lease, if the daemon has answered. */
  async #ask(signal: AbortSignal): Promise<{ isHeld: boolean; holder: string } | undefined> {
    const { client, lease, holder, durationMs } = this.candidacy;
    try {
      const request = { lease: { ...lease, term: this.#term }, holder, durationMs };
      const reply = await client.controllers.acquireLease(request, { signal, timeoutMs: durationMs / 2 });
      this.#term = reply.lease?.term ?? '';
      return { isHeld: reply.lease !== undefined, holder: reply.holder };
    } catch (error) {
      signal.throwIfAborted();
      if (isPassing(error)) return undefined;
      throw error;
    }
  }

  /** Gives when it asked, as the lease's time may have run since then. */
  async #untilHeld(signal: AbortSignal): Promise<number> {
    for (let told: string | undefined; ; await sleep(RETRY_MS, signal)) {
      const askedAt = monotonicNow();
      const answer = await this.#ask(signal);
      if (answer?.isHeld) return askedAt;
      const news = answer ? `${answer.holder} leads, and this replica waits` : 'the daemon does not answer';
      if (news !== told) this.candidacy.log.info(news);
      told = news;
    }
  }

  async #keep(term: string, firstAskedAt: number, ending: AbortController): Promise<never> {
    const { durationMs } = this.candidacy;
    const lapseAfter = (askedAt: number) =>
      after(askedAt + durationMs - monotonicNow(), () =>
        ending.abort(new Interrupted('its lease could not be renewed')),
      );
    let cancelLapse = lapseAfter(firstAskedAt);
    try {
      for (let isAnswered = true; ; ) {
        await sleep(
          Math.min(durationMs / RENEWALS_A_DURATION, isAnswered ? durationMs : RETRY_MS),
          ending.signal,
        );
        const askedAt = monotonicNow();
        const answer = await this.#ask(ending.signal);
        isAnswered = answer !== undefined;
        if (!answer) continue;
        if (this.#term !== term)
          throw new Interrupted(answer.isHeld ? 'its lease had ended' : `${answer.holder} has taken over`);
        cancelLapse();
        cancelLapse = lapseAfter(askedAt);
      }
    } finally {
      cancelLapse();
    }
  }

  /** If this fails, the next replica only has to wait for the lease's time. */
  async #release(): Promise<void> {
    const { client, lease } = this.candidacy;
    if (this.#term)
      await client.controllers
        .releaseLease({ lease: { ...lease, term: this.#term } }, { timeoutMs: RELEASE_MS })
        .catch(() => {});
  }
}
