/** Milliseconds on a clock that never steps, and that all processes of one boot share. */
export function monotonicNow(): number {
  return Number(process.hrtime.bigint() / 1000n) / 1000;
}

const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** Like setTimeout, but a delay of more than 24 days does not fire at once. Returns its canceller. */
export function after(ms: number, callback: () => void): () => void {
  let timer: NodeJS.Timeout;
  const arm = (left: number): void => {
    const next = left > LONGEST_TIMER_MS ? () => arm(left - LONGEST_TIMER_MS) : callback;
    timer = setTimeout(next, Math.min(Math.max(0, Math.ceil(left)), LONGEST_TIMER_MS));
  };
  arm(ms);
  return () => clearTimeout(timer);
}

/** Settles as `work` does, or rejects with the signal's reason. The work itself goes on. */
export function abortable<T>(work: Promise<T>, signal: AbortSignal | undefined): Promise<T> {
  if (!signal) return work;
  return new Promise((resolve, reject) => {
    const onAbort = (): void => reject(signal.reason);
    signal.addEventListener('abort', onAbort, { once: true });
    if (signal.aborted) onAbort();
    work.then(resolve, reject).finally(() => signal.removeEventListener('abort', onAbort));
  });
}

/** Whether `work` settles within the time. */
export async function settlesWithin(
  work: Promise<unknown>,
  ms: number,
  signal?: AbortSignal,
): Promise<boolean> {
  let cancel = (): void => {};
  const late = new Promise<boolean>((resolve) => {
    cancel = after(ms, () => resolve(false));
  });
  try {
    return await abortable(Promise.race([work.then(() => true), late]), signal);
  } finally {
    cancel();
  }
}

export async function sleep(ms: number, signal?: AbortSignal): Promise<void> {
  await settlesWithin(new Promise(() => {}), ms, signal);
}

/** The reason of a signal that was aborted by its deadline. */
export class TimedOut extends Error {
  constructor(ms: number) {
    super(`timed out after ${formatDuration(ms)}`);
  }
}

/** Runs `work` with a signal that follows `parent` and is aborted with TimedOut after `ms`, less `spentMs`. */
export async function withDeadline<T>(
  ms: number,
  parent: AbortSignal | undefined,
  work: (signal: AbortSignal) => Promise<T>,
  spentMs = 0,
): Promise<T> {
  // Not AbortSignal.any: on Node 20 it leaks for as long as a parent lives.
  const controller = new AbortController();
  const follow = (): void => controller.abort(parent?.reason);
  if (parent?.aborted) follow();
  parent?.addEventListener('abort', follow, { once: true });
  const leftMs = Math.max(ms - spentMs, 0);
  const cancel = Number.isFinite(ms) ? after(leftMs, () => controller.abort(new TimedOut(ms))) : undefined;
  try {
    return await work(controller.signal);
  } finally {
    cancel?.();
    parent?.removeEventListener('abort', follow);
  }
}

export function formatDuration(ms: number): string {
  if (ms < 1000) return `${Math.round(ms)}ms`;
  if (ms < 120_000) return `${Number((ms / 1000).toFixed(1))}s`;
  if (ms < 7_200_000) return `${Math.round(ms / 60_000)}m`;
  return `${Number((ms / 3_600_000).toFixed(1))}h`;
}

/** JSON has no infinity, so a time without a limit is left out of it. */
export const ifFinite = (ms: number): number | undefined => (Number.isFinite(ms) ? ms : undefined);
