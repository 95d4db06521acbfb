import { KedgeError } from '../../errors.js';
import { LIMITS, mebibytes } from '../../limits.js';
import { Notifier } from '../../util/notifier.js';

export const BACKLOG_LIMIT = `${LIMITS.heartbeatBacklog} events or ${mebibytes(LIMITS.heartbeatBacklogBytes)}`;

export const fitsBacklog = (count: number, bytes: number): boolean =>
  count <= LIMITS.heartbeatBacklog && bytes <= LIMITS.heartbeatBacklogBytes;

export const fellBehind = (): KedgeError =>
  new KedgeError(
    'exhausted',
    `the client was signed off, as it left more than the limit of ${BACKLOG_LIMIT} unread`,
  );

/** The events that one reader has yet to take. The daemon and the typed client each keep one. */
export class Backlog<T> {
  readonly #entries: { event: T; bytes: number }[] = [];
  readonly #changed = new Notifier();
  #bytes = 0;
  #end: { error: Error | undefined } | undefined;

  /** Whether `next` would not wait. */
  get isReady(): boolean {
    return this.#entries.length > 0 || this.#end !== undefined;
  }

  /** Says whether there was room. */
  add(event: T, bytes: number): boolean {
    if (!fitsBacklog(this.#entries.length + 1, this.#bytes + bytes)) return false;
    this.#entries.push({ event, bytes });
    this.#bytes += bytes;
    this.#changed.notify();
    return true;
  }

  /** The reader meets the end after the events that are left. */
  end(error?: Error): void {
    this.#end ??= { error };
    this.#changed.notify();
  }

  take(): T | undefined {
    const entry = this.#entries.shift();
    if (!entry && this.#end?.error) throw this.#end.error;
    this.#bytes -= entry?.bytes ?? 0;
    return entry?.event;
  }

  /** Gives nothing only at the end. */
  async next(signal?: AbortSignal): Promise<T | undefined> {
    // Not `until`, after which another reader could take the event first.
    while (!this.isReady) await this.#changed.next(signal);
    return this.take();
  }
}
