import { closeSync, readFileSync, readSync, rmSync } from 'node:fs';
import { createServer, Socket } from 'node:net';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { hasCode } from '../../errors.js';
import { sleep } from '../../util/time.js';
import { replaceFile } from '../system/files.js';
import { shortSocketPath } from '../system/paths.js';
import { isAlive, type ProcessIdentity, readProcess, signalProcess } from '../system/procfs.js';
import { type CollectorRequest, collectorSocket } from './collector-protocol.js';
import { PipeStream, SharedLogs } from './pipe-stream.js';
import { PipeFolder } from './pipes.js';

/** The daemon that starts a collector needs a moment to connect. */
const IDLE_MS = 2000;

const GRACE_MS = 1000;

/** Two would share each pipe's lines between them. The last may have outlived its shell, and may hang. */
async function succeedLastCollector(folder: string): Promise<void> {
  const file = join(folder, 'collector.process');
  try {
    const last: ProcessIdentity = JSON.parse(readFileSync(file, 'utf8'));
    signalProcess(last, 'SIGTERM');
    for (let waitedMs = 0; isAlive(last) && waitedMs < GRACE_MS; waitedMs += 10) await sleep(10);
    signalProcess(last, 'SIGKILL');
  } catch {
    // None has been started since the boot.
  }
  try {
    replaceFile(file, JSON.stringify(readProcess(process.pid)));
  } catch {
    // Even on a full disk, the pipes need a reader.
  }
}

/**
 * Copies what workloads print from their pipes to their logs. It is a process of its own, so that output
 * flows while no daemon runs. It exits once it has neither a pipe nor a daemon.
 */
export class Collector {
  readonly #pipes: PipeFolder;
  readonly #streams = new Map<string, PipeStream>();
  readonly #buffer = Buffer.allocUnsafe(64 * 1024);
  readonly #logs = new SharedLogs();
  #endedCount = 0;
  #daemons = 0;
  #idleTimer: NodeJS.Timeout | undefined;

  constructor(
    private readonly folder: string,
    private readonly build: string,
  ) {
    this.#pipes = new PipeFolder(folder);
  }

  async start(): Promise<void> {
    await succeedLastCollector(this.folder);
    const path = collectorSocket(this.folder);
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
        answered = Promise.all([answered, done]).then(() => socket.write(`${this.#endedCount}\n`));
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
    const stream = new PipeStream(destination, this.#logs);
    const forget = (): void => {
      stream.end();
      this.#streams.delete(id);
      this.#pipes.remove(id);
      this.#endedCount += 1;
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
  #readBacklog(fd: number, stream: PipeStream): boolean {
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
