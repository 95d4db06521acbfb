import { chmodSync, rmSync } from 'node:fs';
import { createServer, type Socket } from 'node:net';
import type { Logger } from 'pino';
import { messageOf } from '../../errors.js';
import { renice } from '../../host/process/companion.js';
import { spawnCommand } from '../../host/process/spawn.js';
import { type Paths, shortSocketPath } from '../../host/system/paths.js';
import { isAlive, signalProcess } from '../../host/system/procfs.js';
import { readState } from '../../host/system/state-file.js';
import {
  type DaemonMessage,
  type GuardMessage,
  guardSocket,
  type Ping,
  pingFile,
  receive,
  send,
} from './protocol.js';

/** Lets a service manager restart its daemon first. */
const RESTART_AFTER_MS = 2000;
/** After a start that has failed. */
const RESTART_AGAIN_MS = 5000;
/** After a start that is still under way, which another beside it would only slow down. */
const START_PATIENCE_MS = 60_000;
/** A daemon that is silent for this many dead times is frozen, and not just busy. */
const FROZEN_DEADTIMES = 5;

/** The guard's end of the socket. It replaces a daemon that has died or is frozen. */
export class DaemonWatch {
  #socket: Socket | undefined;
  /** Absent once a daemon has said goodbye. */
  #ping: Ping | undefined;
  /** Added up from the guard's own ticks, so that a pause of the guard is not held against the daemon. */
  #silentMs = 0;
  #restartAtMs = RESTART_AFTER_MS;
  #hasHeard = false;

  constructor(
    private readonly paths: Paths,
    onMessage: (message: DaemonMessage, isFirst: boolean) => void,
    private readonly log: Logger,
  ) {
    const path = guardSocket(paths);
    rmSync(path, { force: true });
    createServer((socket) =>
      receive<DaemonMessage>(socket, (message) => {
        const isFirst = socket !== this.#socket;
        [this.#socket, this.#hasHeard, this.#silentMs, this.#restartAtMs] = [
          socket,
          true,
          0,
          RESTART_AFTER_MS,
        ];
        if (message.type !== 'step-out') this.#ping = message.type === 'ping' ? message : undefined;
        onMessage(message, isFirst);
      }),
    ).listen(shortSocketPath(path), () => chmodSync(path, 0o600));
  }

  get wantsBeats(): boolean {
    return this.#ping?.wantsBeats ?? false;
  }

  get silentMs(): number {
    return this.#silentMs;
  }

  /** Nothing while the daemon that started this guard has yet to say. */
  isDown(deadtimeMs: number): boolean | undefined {
    if (this.#silentMs >= deadtimeMs) return true;
    return this.#hasHeard ? !this.#ping?.isReady || this.#socket?.destroyed : undefined;
  }

  send(message: GuardMessage): void {
    send(this.#socket, message);
  }

  tick(elapsedMs: number, deadtimeMs: number): void {
    this.#silentMs += elapsedMs;
    if (this.#silentMs < this.#restartAtMs) return;
    if (!this.#hasHeard) this.#ping = readState<Ping>(pingFile(this.paths));
    const ping = this.#ping;
    if (!ping) return;
    if (!isAlive(ping.process)) this.#restart(ping);
    else if (this.#silentMs >= FROZEN_DEADTIMES * deadtimeMs) this.kill('it is frozen');
  }

  /** Once this returns, the daemon starts nothing more. */
  kill(why: string): void {
    if (!this.#ping || !isAlive(this.#ping.process)) return;
    this.log.warn(`killing the daemon, as ${why}`);
    signalProcess(this.#ping.process, 'SIGKILL');
  }

  #restart({ restart }: Ping): void {
    const giveUpAtMs = this.#silentMs + START_PATIENCE_MS;
    this.#restartAtMs = giveUpAtMs;
    const onEnd = (): void => {
      if (this.#restartAtMs === giveUpAtMs) this.#restartAtMs = this.#silentMs + RESTART_AGAIN_MS;
    };
    this.log.warn('the daemon has died; starting another');
    try {
      const { child, exited } = spawnCommand({ argv: [process.execPath, ...restart] }, [
        'ignore',
        'ignore',
        'inherit',
      ]);
      exited.then(onEnd, onEnd);
      // Workloads must not inherit the guard's priority.
      if (child.pid) renice(child.pid, 0);
    } catch (error) {
      onEnd();
      this.log.error(`cannot start a daemon: ${messageOf(error)}`);
    }
  }
}
