import { formatDuration } from '../util/time.js';
import { failed, type ProbeFailure, type ProbeResult } from './probe.js';

const TICK_MS = 100;

export const timedOut = (ms: number): ProbeFailure => failed(`timed out after ${formatDuration(ms)}`);

/**
 * Calls back once this process has listened for `ms`. The time is counted in ticks, so a stall of the event loop
 * costs the app one tick however long it lasts, and an answer that came meanwhile is read first.
 */
export function afterListening(ms: number, callback: () => void): () => void {
  let timer: NodeJS.Timeout;
  const tick = (left: number): void => {
    timer = left > 0 ? setTimeout(tick, Math.min(left, TICK_MS), left - TICK_MS) : setTimeout(callback, 1);
  };
  tick(ms);
  return () => clearTimeout(timer);
}

/** For work that ends when its signal is aborted. Rejects with the reason of `parent`, if that is aborted. */
export async function withinTimeout(
  ms: number,
  parent: AbortSignal,
  work: (signal: AbortSignal) => Promise<ProbeResult>,
): Promise<ProbeResult> {
  parent.throwIfAborted();
  const controller = new AbortController();
  const abort = (): void => controller.abort(parent.reason);
  parent.addEventListener('abort', abort);
  const cancel = afterListening(ms, abort);
  try {
    return await work(controller.signal);
  } catch (error) {
    parent.throwIfAborted();
    if (controller.signal.aborted) return timedOut(ms);
    throw error;
  } finally {
    cancel();
    parent.removeEventListener('abort', abort);
  }
}
