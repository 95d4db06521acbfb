import { randomUUID } from 'node:crypto';
import { KedgeError, messageOf } from '../errors.js';
import type { RelayRequest } from '../gen/kedge/peer/v1/relay_service.js';
import type { GroupMessage } from '../gen/kedge/v1/heartbeat_service.js';
import { LIMITS } from '../limits.js';
import { BACKLOG_LIMIT, fitsBacklog } from '../wire/heartbeat/backlog.js';
import { sizeOf } from '../wire/heartbeat/messages.js';

// The two ends of the way from one daemon to another. No call is repeated, so no message comes twice.

/** A batch lands in its readers' backlogs at once, so it must be far smaller than they are. */
const BATCH_MESSAGES = 256;
/** A series lasts as long as its daemon, so only long dead ones are forgotten. */
const REMEMBERED_SERIES = 1000;

interface Parcel {
  message: GroupMessage;
  bytes: number;
  settle(fault: string | undefined): void;
}

/** The messages for one node. One call is under way at a time, and what comes meanwhile shares the next. */
export class Outbox {
  readonly #series = randomUUID();
  readonly #queue: Parcel[] = [];
  #queuedBytes = 0;
  #sequence = 0;
  #isSending = false;

  constructor(private readonly call: (request: RelayRequest) => Promise<unknown>) {}

  /** Gives the reason if the node did not confirm the message. */
  async post(message: GroupMessage): Promise<string | undefined> {
    const bytes = sizeOf(message);
    if (!fitsBacklog(this.#queue.length + 1, this.#queuedBytes + bytes))
      return `the limit of ${BACKLOG_LIMIT} is already waiting for it`;
    return new Promise((settle) => {
      this.#queue.push({ message, bytes, settle });
      this.#queuedBytes += bytes;
      if (!this.#isSending) void this.#drain();
    });
  }

  async #drain(): Promise<void> {
    this.#isSending = true;
    while (this.#queue.length > 0) {
      const batch = this.#takeBatch();
      try {
        const messages = batch.map(({ message }) => message);
        await this.call({ series: this.#series, sequence: ++this.#sequence, messages });
        for (const { settle } of batch) settle(undefined);
      } catch (error) {
        // The queue goes too, or its last message would wait out a timeout for each batch before it.
        for (const { settle } of [...batch, ...this.#queue.splice(0)]) settle(messageOf(error));
        this.#queuedBytes = 0;
      }
    }
    this.#isSending = false;
  }

  #takeBatch(): Parcel[] {
    let [count, bytes] = [0, 0];
    for (const parcel of this.#queue) {
      if (count === BATCH_MESSAGES || bytes >= LIMITS.messageBytes) break;
      count += 1;
      bytes += parcel.bytes;
    }
    this.#queuedBytes -= bytes;
    return this.#queue.splice(0, count);
  }
}

/** Refuses a call that its sender gave up on, and that lands after a later one. */
export class Arrivals {
  readonly #latest = new Map<string, number>();

  admit({ series, sequence }: RelayRequest): void {
    if (sequence <= (this.#latest.get(series) ?? 0))
      throw new KedgeError('conflict', 'later messages have overtaken these');
    // A Map keeps the order of insertion, so the first key is then the longest unheard.
    this.#latest.delete(series);
    this.#latest.set(series, sequence);
    const [oldest = ''] = this.#latest.keys();
    if (this.#latest.size > REMEMBERED_SERIES) this.#latest.delete(oldest);
  }
}
