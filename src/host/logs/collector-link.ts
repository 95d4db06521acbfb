import { rmSync } from 'node:fs';
import { connect, type Socket } from 'node:net';
import { createInterface } from 'node:readline';
import type { Logger } from 'pino';
import { messageOf } from '../../errors.js';
import { monotonicNow, settlesWithin, sleep } from '../../util/time.js';
import { Companion } from '../process/companion.js';
import { buildOf } from '../process/programs.js';
import { makePrivateFolder } from '../system/files.js';
import { type Paths, shortSocketPath } from '../system/paths.js';
import { type CollectorRequest, collectorFolder, collectorSocket } from './collector-protocol.js';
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
  readonly #folder: string;
  readonly #pipes: PipeFolder;
  readonly #companion: Companion;
  /** Not answered yet, and so sent again to the next collector. */
  readonly #pending: Pending[] = [];
  readonly #closing = new AbortController();
  #connection: Socket | undefined;
  /** The connection, once a collector has answered on it. */
  #socket: Socket | undefined;
  #heardAt = monotonicNow();
  #isWanted = false;
  #endedCount = '';
  #mayHoldEnded = false;

  constructor(private readonly setting: LinkSetting) {
    const { paths, ownLog } = setting;
    this.#folder = collectorFolder(paths);
    this.#pipes = new PipeFolder(this.#folder);
    this.#companion = new Companion(paths, 'collector', ownLog, 0);
    this.#pipes.removeSpares();
    const inUse = this.#pipes.inUse();
    for (const id of inUse) this.#pipes.hold(id);
    if (inUse.length > 0) this.start();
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
      void this.#ask({ take: id });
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
    if (this.#mayHoldEnded) this.#pipes.releaseEnded();
    this.#mayHoldEnded = false;
    if (this.#pending.length === 0) void this.#ask({});
    if (monotonicNow() - this.#heardAt > SILENCE_MS) {
      this.setting.log.warn('the collector of logs does not answer, and is replaced');
      this.#heardAt = monotonicNow();
      await this.#companion.stop(0);
    }
    // This starts a new shell, whose collector ends the one that was left.
    if (!this.#companion.pid) this.#connection?.destroy();
  }

  /** The collector goes on only if a workload does. */
  async close(): Promise<void> {
    await this.flush('');
    this.#closing.abort();
    if (this.#socket && this.#pipes.inUse().length === 0) {
      this.#socket.write(lineOf({ end: true }));
      for (const giveUpAt = monotonicNow() + FLUSH_MS; this.#companion.pid && monotonicNow() < giveUpAt; )
        await sleep(5);
      rmSync(this.#folder, { recursive: true, force: true });
    }
    this.#connection?.destroy();
    for (const { done } of this.#pending.splice(0)) done();
  }

  #ask(request: CollectorRequest): Promise<void> {
    if (this.#closing.signal.aborted) return Promise.resolve();
    if (this.#pending.length === 0) this.#heardAt = monotonicNow();
    this.#socket?.write(lineOf(request));
    return new Promise((done) => this.#pending.push({ request, done }));
  }

  async #stayConnected(): Promise<void> {
    const [{ log }, { signal }] = [this.setting, this.#closing];
    let path: string | undefined;
    for (let pauseMs = FIRST_RETRY_MS; !signal.aborted; ) {
      try {
        makePrivateFolder(this.#folder);
        path ??= shortSocketPath(collectorSocket(this.#folder));
        if (!this.#companion.pid) this.#launch();
      } catch (error) {
        log.error(`cannot start the collector of logs: ${messageOf(error)}`);
      }
      const hasAnswered = path !== undefined && (await this.#converse(connect(path)));
      pauseMs = hasAnswered ? FIRST_RETRY_MS : Math.min(pauseMs * 1.2, LAST_RETRY_MS);
      await sleep(pauseMs, signal).catch(() => {});
    }
  }

  #launch(): void {
    const argv = [process.execPath, '--max-semi-space-size=1', this.setting.program, this.#folder];
    this.#companion.start({ argv: ['/bin/sh', '-c', KEEP_RUNNING, 'kedge', ...argv] });
  }

  /** Until the connection ends. Resolves with whether there was a collector. */
  #converse(socket: Socket): Promise<boolean> {
    let isGreeted = false;
    this.#connection = socket;
    createInterface(socket.unref())
      .on('error', () => {})
      .on('line', (line) => {
        this.#heardAt = monotonicNow();
        if (isGreeted) this.#takeAnswer(line);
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

  #takeAnswer(endedCount: string): void {
    this.#pending.shift()?.done();
    if (endedCount !== this.#endedCount) this.#mayHoldEnded = true;
    this.#endedCount = endedCount;
  }

  /** A collector of another build than the one that is installed is told to make way. */
  #greet(socket: Socket, build: string): void {
    if (build !== (unlessMissing(() => buildOf(this.setting.program)) ?? build)) {
      socket.write(lineOf({ end: true }));
      return;
    }
    [this.#socket, this.#endedCount] = [socket, ''];
    socket.write(this.#pending.map(({ request }) => lineOf(request)).join(''));
  }
}

const lineOf = (request: CollectorRequest): string => `${JSON.stringify(request)}\n`;
