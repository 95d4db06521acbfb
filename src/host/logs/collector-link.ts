import { closeSync } from 'node:fs';
import { connect, type Socket } from 'node:net';
import { createInterface } from 'node:readline';
import type { Logger } from 'pino';
import { messageOf } from '../../errors.js';
import { monotonicNow, settlesWithin, sleep } from '../../util/time.js';
import { Companion } from '../companion.js';
import { buildOf } from '../process/programs.js';
import { type Paths, shortSocketPath } from '../system/paths.js';
import { type CollectorRequest, collectorSocket } from './collector-protocol.js';
import type { LogFile } from './log-file.js';
import { type Destination, PipeFolder } from './pipes.js';
import { unlessMissing } from './rotation.js';

/** The shell starts a collector that was killed, with no need of a daemon, for as long as it is installed. */
const KEEP_RUNNING = 'until "$@"; do [ -e "$3" ] || exit; sleep 0.2; done';
/** A failure's report goes without the last lines rather than wait longer. */
const FLUSH_MS = 2000;
/** A collector that does not answer for this long is replaced, as workloads would soon wait for it. */
const SILENCE_MS = 15_000;
const [FIRST_RETRY_MS, LAST_RETRY_MS] = [10, 1000];

interface LinkSetting {
  paths: Paths;
  program: string;
  /** For the collector's own complaints. */
  ownLog: LogFile;
  log: Logger;
}

interface Pending {
  request: CollectorRequest;
  done(): void;
}

/** The daemon's side of the collector. It starts one when there is work for it, and keeps it running. */
export class CollectorLink {
  readonly #pipes: PipeFolder;
  readonly #companion: Companion;
  /** Not answered yet, and so sent again to the next collector. */
  readonly #pending: Pending[] = [];
  readonly #closing = new AbortController();
  #socket: Socket | undefined;
  #heardAt = monotonicNow();
  #isWanted = false;

  constructor(private readonly setting: LinkSetting) {
    const { paths, ownLog } = setting;
    this.#pipes = new PipeFolder(paths);
    this.#companion = new Companion(paths, 'collector', ownLog, 0);
    this.#pipes.removeSpares();
    if (this.#pipes.inUse().length > 0) this.start();
  }

  start(): void {
    if (this.#isWanted) return;
    this.#isWanted = true;
    this.#heardAt = monotonicNow();
    void this.#stayConnected();
  }

  /** A descriptor for a child's output, which the caller closes. Nothing if no pipe can be had. */
  openPipe(destination: Destination): number | undefined {
    this.start();
    try {
      const { id, fd } = this.#pipes.open(destination);
      this.#handOver(id);
      return fd;
    } catch (error) {
      this.setting.log.warn(`output goes to ${destination.log} without a pipe: ${messageOf(error)}`);
      return undefined;
    }
  }

  /** Waits until the logs whose paths begin with `prefix` hold all that has been printed. */
  async flush(prefix: string): Promise<void> {
    const isStuck = this.#pending.length > 0 && monotonicNow() - this.#heardAt > FLUSH_MS;
    if (this.#isWanted && !isStuck) await settlesWithin(this.#ask({ flush: prefix }), FLUSH_MS);
  }

  /** Call it every few seconds. */
  async supervise(): Promise<void> {
    if (!this.#isWanted) return;
    if (this.#pending.length === 0) void this.#ask({});
    const { pid } = this.#companion;
    if (!pid || monotonicNow() - this.#heardAt < SILENCE_MS) return;
    this.setting.log.warn('the collector of logs does not answer, and is replaced');
    this.#heardAt = monotonicNow();
    for (const id of this.#pipes.inUse()) this.#handOver(id);
    process.kill(-pid, 'SIGKILL');
  }

  /** The collector goes on only if a workload does. */
  async close(): Promise<void> {
    await this.flush('');
    this.#closing.abort();
    if (this.#socket && this.#pipes.inUse().length === 0) {
      this.#socket.write(lineOf({ end: true }));
      for (const giveUpAt = monotonicNow() + FLUSH_MS; this.#companion.pid && monotonicNow() < giveUpAt; )
        await sleep(5);
    }
    this.#socket?.destroy();
    for (const { done } of this.#pending.splice(0)) done();
  }

  /** Holds the pipe open until a collector has it, or it would lose the output of a command that has ended. */
  #handOver(id: string): void {
    const fd = this.#pipes.openToRead(id);
    if (fd !== undefined) void this.#ask({ take: id }).then(() => closeSync(fd));
  }

  #ask(request: CollectorRequest): Promise<void> {
    if (this.#closing.signal.aborted) return Promise.resolve();
    if (this.#pending.length === 0) this.#heardAt = monotonicNow();
    this.#socket?.write(lineOf(request));
    return new Promise((done) => this.#pending.push({ request, done }));
  }

  async #stayConnected(): Promise<void> {
    const [{ paths, log }, { signal }] = [this.setting, this.#closing];
    const path = shortSocketPath(collectorSocket(paths));
    // A collector that has outlived its shell still answers, so one is started only when none does.
    let mayRun = this.#pipes.inUse().length > 0;
    for (let pauseMs = FIRST_RETRY_MS; !signal.aborted; ) {
      try {
        if (!mayRun && !this.#companion.pid) this.#launch();
      } catch (error) {
        log.error(`cannot start the collector of logs: ${messageOf(error)}`);
      }
      mayRun = false;
      const hasAnswered = await this.#converse(connect(path));
      pauseMs = hasAnswered ? FIRST_RETRY_MS : Math.min(pauseMs * 1.2, LAST_RETRY_MS);
      await sleep(pauseMs, signal).catch(() => {});
    }
  }

  #launch(): void {
    const { paths, program } = this.setting;
    const argv = [process.execPath, '--max-semi-space-size=1', program];
    this.#companion.start({ argv: ['/bin/sh', '-c', KEEP_RUNNING, 'kedge', ...argv, paths.run] });
  }

  /** Until the connection ends. Resolves with whether there was a collector. */
  #converse(socket: Socket): Promise<boolean> {
    let isGreeted = false;
    createInterface(socket.unref())
      .on('error', () => {})
      .on('line', (line) => {
        this.#heardAt = monotonicNow();
        if (isGreeted) this.#pending.shift()?.done();
        else this.#greet(socket, line);
        isGreeted = true;
      });
    return new Promise((resolve) => {
      socket.on('error', () => {});
      socket.on('close', () => {
        this.#socket = undefined;
        resolve(isGreeted);
      });
    });
  }

  /** A collector of another build than the one that is installed is told to make way. */
  #greet(socket: Socket, build: string): void {
    if (build !== (unlessMissing(() => buildOf(this.setting.program)) ?? build)) {
      for (const id of this.#pipes.inUse()) this.#handOver(id);
      socket.write(lineOf({ end: true }));
      return;
    }
    this.#socket = socket;
    socket.write(this.#pending.map(({ request }) => lineOf(request)).join(''));
  }
}

const lineOf = (request: CollectorRequest): string => `${JSON.stringify(request)}\n`;
