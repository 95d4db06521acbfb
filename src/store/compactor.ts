import type { Logger } from 'pino';
import { sleep } from '../util/time.js';
import type { Store } from './store.js';

const PERIOD_MS = 60_000;
/** History lasts this many periods, which is how long a watcher can stay away and still resume. */
const PERIODS_KEPT = 5;

/**
 * Keeps the store's history, and so its size, bounded until the signal is aborted. Only the leader compacts,
 * but every node takes marks, or each new leader would wait all the periods again.
 */
export async function compactPeriodically(
  store: Pick<Store, 'revision' | 'compact'>,
  { log, isLeading }: { log: Logger; isLeading(): boolean },
  signal: AbortSignal,
): Promise<void> {
  const marks: number[] = [];
  while (!signal.aborted) {
    try {
      await sleep(PERIOD_MS, signal);
      marks.push(await store.revision());
      const oldest = marks.length > PERIODS_KEPT ? marks.shift() : undefined;
      if (oldest !== undefined && isLeading()) await store.compact(oldest);
    } catch (error) {
      if (!signal.aborted && isLeading()) log.warn({ err: error }, 'cannot compact the store');
    }
  }
}
