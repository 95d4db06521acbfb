import { closeSync, existsSync, readSync, rmSync } from 'node:fs';
import { createServer, Socket } from 'node:net';
import { createInterface } from 'node:readline';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { hasCode } from '../../errors.js';
import { type Paths, shortSocketPath } from '../system/paths.js';
import { type CollectorRequest, collectorSocket } from './collector-protocol.js';
import { LogWriter } from './log-writer.js';
import { type Destination, PipeFolder } from './pipes.js';
import { NEWLINE, type Output } from './records.js';

/** How long the start of a line waits for its end, and how large it may grow meanwhile. */
const LINE_WAIT_MS = 200;
const LINE_WAIT_BYTES = 16 * 1024;
/** The daemon that starts a collector needs a moment to connect. */
const IDLE_MS = 2000;

/** One pipe's way into its log. */
class Stream {
  readonly #log: LogWriter;
  readonly #copy: LogWriter | undefined;
  #rest: Output | undefined;
  #timer: NodeJS.Timeout | undefined;
  #isInLine = false;

  constructor(readonly destination: Destination) {
    this.#log = new LogWriter(destination.log);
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
    if (this.#rest || this.#isInLine) this.add(Buffer.of(NEWLINE));
  }

  #stopWaiting(): void {
    clearTimeout(this.#timer);
    [this.#rest, this.#timer] = [undefined, undefined];
  }

  #write(output: Output): void {
    this.#isInLine = output.data.at(-1) !== NEWLINE;
    this.#log.write([output]);
    if (this.#copy && existsSync(this.#copy.path)) this.#copy.write([output]);
  }
}

/**
 * Copies what workloads print from their pipes to their logs. It is a process of its own, so that output
 * flows while no daemon runs. It exits once it has neither a pipe nor a daemon.
 */
export class Collector {
  readonly #pipes: PipeFolder;
  readonly #streams = new Map<string, Stream>();
  readonly #buffer = Buffer.allocUnsafe(64 * 1024);
  #daemons = 0;
  #idleTimer: NodeJS.Timeout | undefined;

  constructor(
    private readonly paths: Paths,
    private readonly build: string,
  ) {
    this.#pipes = new PipeFolder(paths);
  }

  start(): void {
    const path = collectorSocket(this.paths);
    rmSync(path, { force: true });
    createServer((socket) => this.#serve(socket))
      // As on a full disk. The pipes that it has found still need a reader.
      .on('error', (error) => console.error(`cannot listen at ${path}: ${error.message}`))
      .listen(shortSocketPath(path));
    this.#takeAll();
  }

  /** Loses nothing: what is still in a pipe waits there for the next collector. */
  exit(code: number): never {
    this.#flush('');
    process.exit(code);
  }

  #serve(socket: Socket): void {
    this.#daemons += 1;
    socket.on('close', () => {
      this.#daemons -= 1;
      // The daemon may have died before it told of a pipe.
      this.#takeAll();
    });
    socket.on('error', () => {}).write(`${this.build}\n`);
    let answered: Promise<unknown> = Promise.resolve();
    createInterface(socket)
      .on('error', () => {})
      .on('line', (line) => {
        const done = this.#carryOut(JSON.parse(line));
        answered = Promise.all([answered, done]).then(() => socket.write('\n'));
      });
  }

  async #carryOut({ take, flush, end }: CollectorRequest): Promise<void> {
    if (take) this.#take(take);
    if (end) this.exit(0);
    if (flush === undefined) return;
    // A whole turn of the event loop lies between these two, in which every pipe with content is read.
    await nextTurn();
    await nextTurn();
    this.#flush(flush);
  }

  #flush(prefix: string): void {
    for (const stream of this.#streams.values())
      if (stream.destination.log.startsWith(prefix)) stream.flush();
  }

  #takeAll(): void {
    for (const id of this.#pipes.inUse()) this.#take(id);
    this.#exitIfIdle();
  }

  #take(id: string): void {
    const destination = this.#streams.has(id) ? undefined : this.#pipes.destinationOf(id);
    if (!destination) return;
    const stream = new Stream(destination);
    const forget = (): void => {
      stream.end();
      this.#streams.delete(id);
      this.#pipes.remove(id);
      this.#exitIfIdle();
    };
    const fd = this.#pipes.openToRead(id);
    if (fd === undefined || !this.#readBacklog(fd, stream)) {
      if (fd !== undefined) closeSync(fd);
      forget();
      return;
    }
    this.#streams.set(id, stream);
    const callback = (length: number): boolean => {
      stream.add(this.#buffer.subarray(0, length));
      return true;
    };
    const options = { fd, readable: true, writable: false, onread: { buffer: this.#buffer, callback } };
    new Socket(options)
      .on('error', () => {})
      .on('close', forget)
      .resume();
  }

  /** Whether the pipe has a writer. The kernel announces no end of one whose writers left before it was opened. */
  #readBacklog(fd: number, stream: Stream): boolean {
    try {
      for (let round = 0; round < 32; round++) {
        const length = readSync(fd, this.#buffer);
        if (length === 0) return false;
        stream.add(this.#buffer.subarray(0, length));
      }
    } catch (error) {
      if (!hasCode(error, 'EAGAIN')) throw error;
    }
    return true;
  }

  #exitIfIdle(): void {
    const isIdle = (): boolean => this.#daemons === 0 && this.#streams.size === 0;
    if (!isIdle()) return;
    clearTimeout(this.#idleTimer);
    this.#idleTimer = setTimeout(() => {
      for (const id of this.#pipes.inUse()) this.#take(id);
      if (isIdle()) this.exit(0);
    }, IDLE_MS);
  }
}
