import { existsSync } from 'node:fs';
import { getOrAdd } from '../../util/records.js';
import { LogWriter } from './log-writer.js';
import type { Destination } from './pipes.js';
import { NEWLINE, type Output } from './records.js';

/** How long the start of a line waits for its end, and how large it may grow meanwhile. */
const LINE_WAIT_MS = 200;
const LINE_WAIT_BYTES = 16 * 1024;

/** The logs that pipes lead to. An app, its triggers and its `stop` each have a pipe to the same one. */
export class SharedLogs {
  /** Only those that have something to remember: a loss to tell of, or whose line is unfinished. */
  readonly #logs = new Map<string, { writer: LogWriter; inLineOf?: object }>();

  write(path: string, author: object, output: Output): void {
    const log = getOrAdd(this.#logs, path, () => ({ writer: new LogWriter(path) }));
    const interrupts = log.inLineOf !== undefined && log.inLineOf !== author;
    log.writer.write(interrupts ? [{ ...output, data: Buffer.of(NEWLINE) }, output] : [output]);
    log.inLineOf = output.data.at(-1) === NEWLINE ? undefined : author;
    if (!log.inLineOf && !log.writer.hasLost) this.#logs.delete(path);
  }

  isInLineOf(path: string, author: object): boolean {
    return this.#logs.get(path)?.inLineOf === author;
  }
}

/** One pipe's way into its log. */
export class PipeStream {
  readonly #copy: LogWriter | undefined;
  #rest: Output | undefined;
  #timer: NodeJS.Timeout | undefined;

  constructor(
    readonly destination: Destination,
    private readonly logs: SharedLogs,
  ) {
    this.#copy = destination.copy ? new LogWriter(destination.copy) : undefined;
  }

  add(chunk: Buffer): void {
    const time = Date.now();
    const data = this.#rest ? Buffer.concat([this.#rest.data, chunk]) : chunk;
    const end = data.lastIndexOf(NEWLINE) + 1;
    const cut = data.length - end > LINE_WAIT_BYTES ? data.length : end;
    if (cut > 0) {
      this.#write({ time, data: data.subarray(0, cut) });
      this.#stopWaiting();
    }
    if (cut === data.length) return;
    this.#rest = { time, data: Buffer.from(data.subarray(cut)) };
    this.#timer ??= setTimeout(() => this.flush(), LINE_WAIT_MS);
  }

  flush(): void {
    if (this.#rest) this.#write(this.#rest);
    this.#stopWaiting();
  }

  /** The next command's output then begins on a line of its own. */
  end(): void {
    if (this.#rest || this.logs.isInLineOf(this.destination.log, this)) this.add(Buffer.of(NEWLINE));
  }

  #stopWaiting(): void {
    clearTimeout(this.#timer);
    [this.#rest, this.#timer] = [undefined, undefined];
  }

  #write(output: Output): void {
    this.logs.write(this.destination.log, this, output);
    if (this.#copy && existsSync(this.#copy.path)) this.#copy.write([output]);
  }
}
