import { PassThrough, type Readable, type Writable } from 'node:stream';
import { abortable } from '../util/time.js';

/** A note in JSON, or a piece of a stream. With neither, the stream has ended. */
export interface Frame {
  note?: string;
  data?: Buffer;
}

/** Waits until the chunk has been taken, which is what keeps memory constant. */
async function put(sink: Writable, chunk: unknown, signal: AbortSignal): Promise<void> {
  signal.throwIfAborted();
  if (sink.destroyed) throw new Error('the other end has stopped reading');
  if (sink.write(chunk)) return;
  const taken = new Promise<void>((resolve) => {
    const go = (): void => {
      sink.off('drain', go).off('close', go);
      resolve();
    };
    sink.on('drain', go).on('close', go);
  });
  await abortable(taken, signal);
}

/** The line between the two halves of a sync resource: notes and byte streams, in order. */
export class Link {
  /** Bytes of streams sent so far. */
  sent = 0;
  readonly #frames: AsyncIterator<Frame>;
  readonly #broken = new AbortController();

  constructor(
    input: Readable,
    private readonly output: Writable,
    private readonly onClose: () => void = () => {},
  ) {
    this.#frames = input.iterator({ destroyOnReturn: false });
  }

  /** Two ends within one daemon. */
  static pair(): [Link, Link] {
    const [there, back] = [new PassThrough({ objectMode: true }), new PassThrough({ objectMode: true })];
    return [new Link(back, there), new Link(there, back)];
  }

  /** Aborted once the link is of no more use. */
  get signal(): AbortSignal {
    return this.#broken.signal;
  }

  /** Whatever waits on the link fails with the first reason given. */
  close(reason: unknown = new Error('the link is closed')): void {
    if (this.signal.aborted) return;
    this.#broken.abort(reason);
    this.onClose();
  }

  say(note: object): Promise<void> {
    return this.#write({ note: JSON.stringify(note) });
  }

  async hear(): Promise<unknown> {
    const { note } = await this.#read();
    if (!note) throw new Error('the other node sent data out of turn');
    return JSON.parse(note);
  }

  /** Sends a whole stream. */
  async pour(source: Readable): Promise<void> {
    for await (const data of source.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
      await this.#write({ data });
      this.sent += data.length;
    }
    await this.#write({});
  }

  /** Takes a whole stream, and ends the sink. With `discardsRest`, the sink may close early. */
  async drain(sink: Writable, { discardsRest = false } = {}): Promise<void> {
    for (let { data } = await this.#read(); data?.length; { data } = await this.#read()) {
      if (!discardsRest || !sink.destroyed) await put(sink, data, this.signal);
    }
    sink.end();
  }

  #write(frame: Frame): Promise<void> {
    return put(this.output, frame, this.signal);
  }

  async #read(): Promise<Frame> {
    const { done, value } = await abortable(this.#frames.next(), this.signal);
    if (!done) return value;
    throw new Error('the other node has hung up');
  }
}
