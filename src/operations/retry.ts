import { hasCode } from '../errors.js';
import { sleep } from '../util/time.js';

const MOST_ATTEMPTS = 50;

/** Marks the conflicts that only the caller can resolve, as the version that it gave is stale. */
export const STALE_VERSION = Symbol('stale version');

/** Repeats a read-then-write while other writers, mostly controllers with statuses, get in between. */
export async function retryingConflicts<T>(signal: AbortSignal, attempt: () => Promise<T>): Promise<T> {
  for (let count = 1; ; count++) {
    try {
      return await attempt();
    } catch (error) {
      const isRace = hasCode(error, 'conflict') && (error as Error).cause !== STALE_VERSION;
      if (!isRace || count === MOST_ATTEMPTS) throw error;
      await sleep(Math.random() * count * 5, signal);
    }
  }
}
