import type { ChildProcess } from 'node:child_process';
import { closeSync, existsSync, readFileSync, writeFileSync } from 'node:fs';
import { setPriority } from 'node:os';
import { join } from 'node:path';
import { sleep } from '../util/time.js';
import type { LogFile } from './logs/log-file.js';
import { type Command, spawnCommand } from './process/spawn.js';
import { replaceFile } from './system/files.js';
import { bootFolder, type Paths } from './system/paths.js';
import { identityOf, isAlive, type ProcessIdentity, readProcess, signalProcess } from './system/procfs.js';

/** Above workloads, so that a busy host does not look like a dead one. */
const NICENESS = -10;
/** More than any identity takes, so that each record covers the one before it. */
const RECORD_BYTES = 160;
/** The program runs only once it is on record. If the daemon dies before that, the pipe ends with no line. */
const AWAIT_GO_AHEAD = 'read -r _ && exec "$@" </dev/null';

/** A process that works beside the daemon and outlives it, which the next daemon finds by a file. */
export class Companion {
  readonly #file: string;
  #identity: ProcessIdentity | undefined;

  constructor(
    paths: Paths,
    name: string,
    readonly log: LogFile,
    private readonly niceness = NICENESS,
  ) {
    this.#file = join(bootFolder(paths), `${name}.pid`);
    try {
      this.#identity = JSON.parse(readFileSync(this.#file, 'utf8'));
    } catch {
      // None has been started since the boot.
    }
  }

  get pid(): number | undefined {
    return isAlive(this.#identity) ? this.#identity?.pid : undefined;
  }

  start(command: Command): void {
    const argv = ['/bin/sh', '-c', AWAIT_GO_AHEAD, 'kedge', ...command.argv];
    const output = this.log.openForChild();
    let child: ChildProcess | undefined;
    try {
      const spawned = spawnCommand({ ...command, argv }, ['pipe', output, output]);
      child = spawned.child;
      spawned.exited.catch(() => {});
      child.unref();
      const info = child.pid === undefined ? undefined : readProcess(child.pid);
      this.#identity = info && identityOf(info);
      if (!this.#identity) return;
      if (process.getuid?.() === 0) renice(this.#identity.pid, this.niceness);
      this.#record();
    } finally {
      child?.stdin?.on('error', () => {}).end('\n');
      if (typeof output === 'number') closeSync(output);
    }
  }

  /** Without this record the next daemon could not end the process, so a full disk must not prevent it. */
  #record(): void {
    const text = JSON.stringify(this.#identity).padEnd(RECORD_BYTES);
    try {
      replaceFile(this.#file, text);
    } catch (error) {
      if (!existsSync(this.#file)) throw error;
      // Writing over the last one needs no new block.
      writeFileSync(this.#file, text, { flag: 'r+' });
    }
  }

  /** Resolves once it has gone. */
  async stop(graceMs: number): Promise<void> {
    const identity = this.#identity;
    if (identity && graceMs > 0) signalProcess(identity, 'SIGTERM');
    for (let waited = 0; identity && isAlive(identity); waited += 5) {
      if (waited >= graceMs) signalProcess(identity, 'SIGKILL');
      await sleep(5);
    }
  }
}

export function renice(pid: number, niceness: number): void {
  try {
    setPriority(pid, niceness);
    // Where the kernel shares the processors out by session, a process's own priority counts only within its own.
    writeFileSync(`/proc/${pid}/autogroup`, String(niceness));
  } catch {
    // It has exited, or the kernel or the container allows no such thing.
  }
}
