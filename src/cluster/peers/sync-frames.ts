import type { Socket } from 'node:net';
import { Readable, Writable } from 'node:stream';
import type { Frame } from '../../drivers/sync-link.js';

// Frames on a byte stream: a type, a length in four bytes, and that many bytes.

const HEADER_BYTES = 5;
const [END, NOTE, DATA] = [0, 1, 2];
const MOST_NOTE_BYTES = 64 * 2 ** 20;
/** TLS delivers 16 KiB at a time, and a write to the next process costs more than that many bytes. */
const BATCH_BYTES = 256 * 1024;
const BATCHES_AHEAD = 4;

export function frameWriter(socket: Socket): Writable {
  return new Writable({
    objectMode: true,
    highWaterMark: BATCHES_AHEAD,
    writev(frames, done) {
      socket.cork();
      for (const [index, { chunk }] of frames.entries()) {
        const { note, data } = chunk as Frame;
        const payload = data ?? Buffer.from(note ?? '');
        const header = Buffer.of(data ? DATA : note ? NOTE : END, 0, 0, 0, 0);
        header.writeUInt32BE(payload.length, 1);
        socket.write(header);
        // A broken socket is reported by the reading side.
        socket.write(payload, index === frames.length - 1 ? () => done() : undefined);
      }
      socket.uncork();
    },
  });
}

/** Turns bytes into frames. Data is passed on in batches, wherever the sender's frames began and ended. */
export class FrameReader extends Readable {
  /** To be called with false while the frames are not being read, and with true once they are. */
  onDemand: (isWanted: boolean) => void = () => {};
  readonly #header = Buffer.alloc(HEADER_BYTES);
  #headerBytes = 0;
  #left = 0;
  #note: Buffer[] = [];
  #batch = Buffer.alloc(0);
  #batched = 0;
  #flushing: NodeJS.Immediate | undefined;

  constructor() {
    super({ objectMode: true, highWaterMark: BATCHES_AHEAD });
  }

  override _read(): void {
    this.onDemand(true);
  }

  /** The caller may use `bytes` again afterwards. */
  feed(bytes: Buffer): void {
    for (let at = 0; at < bytes.length && !this.destroyed; ) {
      at += this.#headerBytes < HEADER_BYTES ? this.#takeHeader(bytes, at) : this.#takePayload(bytes, at);
      if (this.#headerBytes === HEADER_BYTES && this.#left === 0) this.#endFrame();
    }
    this.#flushing ??= setImmediate(() => {
      this.#flushing = undefined;
      this.#flush();
    });
  }

  #takeHeader(bytes: Buffer, at: number): number {
    const count = bytes.copy(this.#header, this.#headerBytes, at);
    this.#headerBytes += count;
    this.#left = this.#header.readUInt32BE(1);
    if (this.#headerBytes === HEADER_BYTES && this.#header[0] !== DATA && this.#left > MOST_NOTE_BYTES)
      this.destroy(new Error('the other node sent a note that is too long'));
    return count;
  }

  #takePayload(bytes: Buffer, at: number): number {
    let count = Math.min(this.#left, bytes.length - at);
    if (this.#header[0] === DATA) {
      if (this.#batch.length === 0) this.#batch = Buffer.allocUnsafeSlow(BATCH_BYTES);
      count = bytes.copy(this.#batch, this.#batched, at, at + count);
      this.#batched += count;
      if (this.#batched === this.#batch.length) this.#flush();
    } else this.#note.push(Buffer.from(bytes.subarray(at, at + count)));
    this.#left -= count;
    return count;
  }

  #endFrame(): void {
    this.#headerBytes = 0;
    if (this.#header[0] === DATA) return;
    this.#flush();
    this.#pass({ note: Buffer.concat(this.#note.splice(0)).toString() });
  }

  #flush(): void {
    if (this.#batched === 0) return;
    const data = this.#batch.subarray(0, this.#batched);
    [this.#batch, this.#batched] = [this.#batch.subarray(this.#batched), 0];
    this.#pass({ data });
  }

  #pass(frame: Frame): void {
    if (!this.destroyed && !this.push(frame)) this.onDemand(false);
  }
}
