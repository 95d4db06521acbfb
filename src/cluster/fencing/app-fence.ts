import { createHash } from 'node:crypto';
import { closeSync, constants, existsSync, openSync, readFileSync, rmSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import type { FenceCommands } from '../../host/fence.js';
import { LogFile } from '../../host/logs/log-file.js';
import type { ProcessFamily } from '../../host/process/family.js';
import type { Processes } from '../../host/process/processes.js';
import { describeExit, type Exit, hasRunToEnd } from '../../host/process/spawn.js';
import { makePrivateFolder, replaceFile } from '../../host/system/files.js';
import { bootFolder, type Paths } from '../../host/system/paths.js';
import {
  identityOf,
  isAlive,
  isStopped,
  type ProcessIdentity,
  readProcess,
} from '../../host/system/procfs.js';
import { presenceAt } from '../../probes/tcp.js';
import { abortable, monotonicNow, sleep, TimedOut, withDeadline } from '../../util/time.js';
import type { FenceVault } from './fence-vault.js';

// Killing an app's processes does not reach what its start handed to another program, such as systemd or
// Docker. Its own `check` and `stop` do, and whoever fences runs them from plain data: the guard, or the daemon.
//
// A `stop` may well name the service's address, and would stop the next owner once that has the address. So it
// is run while the address is still on this node, and the attempt is noted so that nobody repeats it later.

/** An app of an exclusive instance, as its ledger tells the guard. */
export interface FencedApp {
  /** The name of its process family, and that family's cgroup. */
  name: string;
  cgroup: string;
  /** Tells this start of it from the others. */
  startId: string;
  /** Its start has left no process that Kedge can see, or has not ended. */
  mayHaveEscaped: boolean;
  /** Its start has worked and left no process, so only its `stop` can end it. */
  isDetached?: boolean;
  /** The instance has an address, which moves to the next owner. */
  hasAddress: boolean;
  /** Where its commands write. */
  log: string;
}

/** What has been done about one start of an app. */
interface Attempt {
  startId: string;
  /** Who is at work on it. */
  by?: ProcessIdentity;
  /** A digest of the last `stop` that was run. */
  stoppedWith?: string;
  /** That `stop` exited with 0. */
  hasStopWorked?: boolean;
  isDown?: boolean;
}

/** `unclear` is an exit code that means neither up nor down. */
type CheckResult = 'up' | 'down' | 'unclear' | 'unknown';

const POLL_MS = 20;
/** More than any attempt takes, so that each is written over the last. */
const ATTEMPT_BYTES = 512;
const digest = (text: string): string => createHash('sha256').update(text).digest('hex').slice(0, 32);

export class AppFence {
  readonly #folder: string;

  constructor(
    paths: Paths,
    private readonly vault: FenceVault,
    private readonly processes: Processes,
  ) {
    this.#folder = join(bootFolder(paths), 'fence');
  }

  /** Leaves an app's commands for the guard. They are sealed, as their environment may hold secrets. */
  keep(name: string, commands: FenceCommands): void {
    makePrivateFolder(this.#folder);
    replaceFile(this.#file(name, 'commands'), this.vault.seal(JSON.stringify(commands), name));
  }

  /** Call before each start. It also sets the room aside that a fence on a full disk needs for its notes. */
  clearAttempt(name: string): void {
    makePrivateFolder(this.#folder);
    this.#note(name, { startId: '' });
  }

  hasCommands(name: string): boolean {
    return existsSync(this.#file(name, 'commands'));
  }

  /** Whether a fence has had to run the app's `stop`, and has yet to see it down. */
  isStopPending(name: string): boolean {
    const attempt = this.#attemptOn(name);
    return attempt?.stoppedWith !== undefined && !attempt.isDown;
  }

  forget(name: string): void {
    for (const part of ['commands', 'attempt'] as const) rmSync(this.#file(name, part), { force: true });
  }

  /** Resolves once nobody is running the app's commands, which would undo a new start. */
  async untilIdle(name: string, signal: AbortSignal): Promise<void> {
    while (this.#isAtWork(name)) await sleep(POLL_MS, signal);
  }

  /**
   * For an app whose processes have been killed. Resolves once nothing says that it is still up, and throws
   * otherwise. `marginMs` is the time that the node has before another may start the service.
   */
  async takeDown(app: FencedApp, marginMs: number, signal: AbortSignal): Promise<void> {
    while (this.#isAtWork(app.name)) await sleep(POLL_MS, signal);
    const commands = this.#commandsOf(app.name);
    const earlier = this.#attemptOn(app.name);
    const attempt = earlier?.startId === app.startId ? earlier : { startId: app.startId };
    if (!commands || attempt.isDown) return;
    const self = identityOf(readProcess(process.pid) as ProcessIdentity);
    const note = (change: Partial<Attempt>): void => this.#note(app.name, Object.assign(attempt, change));
    note({ by: self });
    try {
      const runner = new CommandRunner(app, commands, this.processes, signal);
      if (attempt.stoppedWith) await runner.again(attempt, note);
      else await runner.first(marginMs, note);
      attempt.isDown = true;
    } finally {
      note({ by: undefined });
    }
  }

  /** One that is frozen is not waited for, as the other would then never fence in its place. */
  #isAtWork(name: string): boolean {
    const by = this.#attemptOn(name)?.by;
    return by !== undefined && isAlive(by) && !isStopped(by.pid);
  }

  #file(name: string, part: 'commands' | 'attempt'): string {
    return join(this.#folder, `${digest(name)}.${part}`);
  }

  #commandsOf(name: string): FenceCommands | undefined {
    if (!this.hasCommands(name)) return undefined;
    return JSON.parse(this.vault.unseal(readFileSync(this.#file(name, 'commands'), 'utf8'), name));
  }

  #attemptOn(name: string): Attempt | undefined {
    try {
      return JSON.parse(readFileSync(this.#file(name, 'attempt'), 'utf8'));
    } catch {
      return undefined;
    }
  }

  #note(name: string, attempt: Attempt): void {
    try {
      const flag = constants.O_WRONLY | constants.O_CREAT;
      const descriptor = openSync(this.#file(name, 'attempt'), flag, 0o600);
      try {
        writeSync(descriptor, JSON.stringify(attempt).padEnd(ATTEMPT_BYTES));
      } finally {
        closeSync(descriptor);
      }
    } catch {
      // A disk that cannot be written must not keep an app up.
    }
  }
}

type Note = (change: Partial<Attempt>) => void;

/** One attempt on one app. */
class CommandRunner {
  /** Apart from the families that a fence kills. */
  readonly #family: ProcessFamily;
  readonly #stopDigest: string;

  constructor(
    private readonly app: FencedApp,
    private readonly commands: FenceCommands,
    private readonly processes: Processes,
    private readonly signal: AbortSignal,
  ) {
    this.#family = processes.family(`${app.name}\nfence`, `${app.cgroup}@fence`);
    this.#stopDigest = digest(JSON.stringify(commands.stop?.argv ?? null));
  }

  async first(marginMs: number, note: Note): Promise<void> {
    // An app that has escaped gets its `stop` at once, as `check` also says down of one that hangs.
    const seen = this.app.mayHaveEscaped ? 'up' : await this.#check(marginMs / 4);
    if (seen === 'down' || seen === 'unclear') return;
    if (seen === 'up') return this.#stopAndVerify(note);
    // Its processes are gone and nothing shows more of it, so `stop` is a precaution that must end in time.
    await this.#stop(Math.min(marginMs / 2, this.commands.stopTimeoutMs ?? marginMs), note).catch(() => {});
  }

  /** By now the address may be another node's, so only a `stop` that an operator has changed since is run there. */
  async again({ stoppedWith, hasStopWorked = false }: Attempt, note: Note): Promise<void> {
    await this.#family.terminate(0, this.signal);
    if (this.#showsDown(await this.#check(), hasStopWorked)) return;
    if (!this.app.hasAddress || stoppedWith !== this.#stopDigest) return this.#stopAndVerify(note);
    const why = this.commands.check
      ? 'check does not say down after the stop'
      : 'the stop command did not work';
    throw new Error(`${why}, which is not run again, as it might reach the service's next owner`);
  }

  async #stopAndVerify(note: Note): Promise<void> {
    const { check, stopTimeoutMs, patienceMs } = this.commands;
    const exit = await this.#stop(stopTimeoutMs, note).catch((error: unknown) => error as Error);
    if (!check && exit instanceof Error) throw exit;
    const hasWorked = !(exit instanceof Error) && (exit?.code ?? 0) === 0 && !exit?.signal;
    if (!check && !hasWorked && this.app.isDetached)
      throw new Error(`the stop command ${describeExit(exit as Exit)}`);
    note({ hasStopWorked: hasWorked });
    const patienceEnds = monotonicNow() + patienceMs;
    for (let pause = POLL_MS; check; pause = Math.min(pause * 2, 500)) {
      const result = await this.#check();
      if (this.#showsDown(result, hasWorked)) return;
      if (monotonicNow() > patienceEnds)
        throw new Error(`check ${result === 'up' ? 'still says up' : 'does not say down'} after the stop`);
      await sleep(pause, this.signal);
    }
  }

  /** Many a `stop` fails when there is nothing to stop, so that counts only where nothing else could end the app. */
  #showsDown(result: CheckResult, hasStopWorked: boolean): boolean {
    return result === 'down' || (result === 'unclear' && (hasStopWorked || !this.app.isDetached));
  }

  async #stop(limitMs: number | undefined, note: Note): Promise<Exit | undefined> {
    const { stop } = this.commands;
    await this.processes.turn();
    note({ stoppedWith: this.#stopDigest, hasStopWorked: false });
    if (!stop) return undefined;
    try {
      const { exited } = await this.#family.launch(stop, new LogFile(this.app.log));
      return await withDeadline(limitMs ?? Number.POSITIVE_INFINITY, this.signal, (limited) =>
        abortable(exited, limited),
      );
    } catch (error) {
      throw error instanceof TimedOut ? new Error(`the stop command ${error.message}`) : error;
    } finally {
      if (!this.signal.aborted) await this.#family.terminate(0);
    }
  }

  async #check(limitMs = Number.POSITIVE_INFINITY): Promise<CheckResult> {
    const { check } = this.commands;
    if (!check) return 'unknown';
    if ('port' in check) return presenceAt(check, Math.min(limitMs, check.timeoutMs ?? limitMs), this.signal);
    await this.processes.turn();
    try {
      const exit = await withDeadline(Math.min(limitMs, check.timeoutMs ?? limitMs), this.signal, (limited) =>
        this.processes.capture(check.command, limited, this.#family),
      );
      if (!hasRunToEnd(exit)) return 'unknown';
      const code = exit.code as number;
      if (check.downCodes.includes(code)) return 'down';
      return (check.upCodes?.includes(code) ?? true) ? 'up' : 'unclear';
    } catch {
      this.signal.throwIfAborted();
      return 'unknown';
    } finally {
      if (!this.#family.removeCgroup()) await this.#family.terminate(0);
    }
  }
}
