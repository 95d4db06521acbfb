import { closeSync } from 'node:fs';
import { devNull } from 'node:os';
import { KedgeError } from '../errors.js';
import { abortable, after, monotonicNow, sleep } from '../util/time.js';
import type { ExitWatcher } from './exit-watcher.js';
import type { LogFile } from './log-file.js';
import { markFor } from './marks.js';
import type { MarkedProcess, ProcessTable } from './process-table.js';
import {
  identityOf,
  isAlive,
  type ProcessIdentity,
  readProcess,
  sameProcess,
  signalProcess,
} from './procfs.js';
import { type Command, type Exit, type Spawned, spawnCommand } from './spawn.js';
import { Spawner, type Started } from './spawner.js';

/** How long killed processes get to vanish. One that takes longer is stuck in the kernel. */
const KILL_WAIT_MS = 15_000;
/** How long after its leader's exit a session id is trusted. Later, it could be a stranger's. */
const SESSION_TRUST_MS = 2000;

const EMPTY_TRUST_MS = 20;

export interface Launched {
  identity: ProcessIdentity;
  exited: Promise<Exit>;
}

/** The member that was launched last. */
interface Latest extends Launched {
  exitedAt?: number;
  listeners: Set<() => void>;
}

/** The cgroups that a new member joins by itself. `admit` makes sure of it, and notes a failure. */
export interface Enclosure {
  folders: string[];
  admit(pid: number): void;
}

/** All the processes that carry one mark or descend from one that does: a resource's whole tree. */
export class ProcessFamily {
  /** Asked before each launch. */
  enclose: (() => Promise<Enclosure | undefined>) | undefined;
  /**
   * Whether the spawner may start its members. Not those that a guard fences, as it relies on nothing
   * being started once it has killed the daemon.
   */
  mayDelegate = (): boolean => false;
  /** Members seen earlier, which stay members even if they shed the mark and lose their parent. */
  #known: ProcessIdentity[] = [];
  #seenEmptyAt = Number.NEGATIVE_INFINITY;
  #mark: string | undefined;
  #latest: Latest | undefined;

  constructor(
    private readonly name: string,
    private readonly table: ProcessTable,
    private readonly exits: ExitWatcher,
    private readonly spawner: Spawner,
  ) {}

  private get mark(): string {
    this.#mark ??= markFor(this.name);
    return this.#mark;
  }

  /** Whether `launch` leaves the fork to the spawner, and so does not block the daemon. */
  get delegates(): boolean {
    return this.mayDelegate() && Spawner.isPossible;
  }

  /** Starts a member. It writes straight to the log, so its output does not depend on the daemon. */
  async launch(command: Command, output: LogFile | 'ignore'): Promise<Launched> {
    const enclosure = await this.enclose?.();
    const enclosed = { ...command, cgroups: enclosure?.folders };
    const sink = output === 'ignore' ? output : output.openForChild(command.runAs?.uid);
    let starting: Promise<Started>;
    try {
      starting =
        this.delegates && command.input === undefined
          ? this.spawner.start(
              enclosed,
              output === 'ignore' || sink === 'ignore' ? devNull : output.path,
              this.mark,
            )
          : this.#fork(enclosed, sink);
    } finally {
      if (typeof sink === 'number') closeSync(sink);
    }
    return this.#welcome(await starting, enclosure);
  }

  /** Starts a member whose output the caller reads. */
  async launchPiped(command: Command): Promise<Spawned> {
    const enclosure = await this.enclose?.();
    const forked = await this.#fork({ ...command, cgroups: enclosure?.folders }, 'pipe');
    this.#welcome(forked, enclosure);
    return forked;
  }

  /** Counts a process that was recorded earlier as a member, if it is still that same process. */
  include(identity: ProcessIdentity | undefined): void {
    if (!identity || !isAlive(identity)) return;
    this.#known.push(identity);
    this.#seenEmptyAt = Number.NEGATIVE_INFINITY;
  }

  /** The living members, oldest first. */
  async members(): Promise<MarkedProcess[]> {
    // A restart asks twice in a row, and an empty family cannot grow by itself.
    if (monotonicNow() - this.#seenEmptyAt < EMPTY_TRUST_MS) return [];
    const snapshot = await this.table.snapshot();
    const latest = this.#latest;
    const trustsSession =
      latest && monotonicNow() - (latest.exitedAt ?? Number.POSITIVE_INFINITY) < SESSION_TRUST_MS;
    const members = snapshot.tree(this.mark, this.#known, trustsSession ? [latest.identity.pid] : []);
    this.#known = members.map(identityOf);
    if (members.length === 0) this.#seenEmptyAt = monotonicNow();
    return members;
  }

  /** How a process that is no longer alive ended. Only known for one that this daemon started. */
  async exitOf(identity: ProcessIdentity): Promise<Exit | undefined> {
    return sameProcess(this.#latest?.identity, identity) ? this.#latest?.exited : undefined;
  }

  /** Calls back when the process ends. Returns the way to stop watching. */
  onExit(identity: ProcessIdentity, callback: () => void): () => void {
    const latest = this.#latest;
    if (!latest || !this.#isLivingChild(identity)) return this.exits.watch(identity, callback);
    latest.listeners.add(callback);
    return () => latest.listeners.delete(callback);
  }

  /** Whether the process ends within the time. */
  async endsWithin(identity: ProcessIdentity, ms: number, signal: AbortSignal): Promise<boolean> {
    const cancels: (() => void)[] = [];
    const ended = new Promise<void>((resolve) => {
      // A child's end is reported, which saves a look.
      if (!this.#isLivingChild(identity) && !isAlive(identity)) return resolve();
      cancels.push(this.onExit(identity, resolve));
      if (Number.isFinite(ms)) cancels.push(after(ms, resolve));
    });
    try {
      await abortable(ended, signal);
      return !isAlive(identity);
    } finally {
      for (const cancel of cancels) cancel();
    }
  }

  /**
   * Ends every member: SIGTERM, then SIGKILL after `graceMs`. Returns whether force was needed.
   * Aborting `signal` abandons the wait.
   */
  async terminate(graceMs: number, signal?: AbortSignal): Promise<{ forced: boolean }> {
    const patienceEnds = monotonicNow() + graceMs;
    let members = await this.members();
    // What members start while they wind down is left to finish until they have gone themselves.
    while (members.length > 0 && monotonicNow() < patienceEnds) {
      for (const member of members) signalProcess(member, 'SIGTERM');
      for (const member of members) signalProcess(member, 'SIGCONT');
      await untilGone(members, patienceEnds, signal);
      members = await this.members();
    }
    const forced = members.some(isAlive);
    const giveUpAt = monotonicNow() + KILL_WAIT_MS;
    while (members.length > 0) {
      if (monotonicNow() > giveUpAt) {
        throw new KedgeError(
          'timeout',
          `process ${members.map(({ pid }) => pid).join(', ')} is still there after SIGKILL`,
        );
      }
      for (const member of members) signalProcess(member, 'SIGKILL');
      await untilGone(members, giveUpAt, signal);
      members = await this.members();
    }
    return { forced };
  }

  /** As far as has been reported. */
  #isLivingChild(identity: ProcessIdentity): boolean {
    return sameProcess(this.#latest?.identity, identity) && this.#latest?.exitedAt === undefined;
  }

  async #fork(command: Command, sink: number | 'pipe' | 'ignore'): Promise<Started & Spawned> {
    const stdin = command.input === undefined ? 'ignore' : 'pipe';
    const { child, exited } = spawnCommand(command, [stdin, sink, sink], this.mark);
    const info = child.pid === undefined ? undefined : readProcess(child.pid);
    if (!info) {
      await exited;
      throw new KedgeError('internal', `cannot find the process of ${command.argv[0]} in /proc`);
    }
    child.stdin?.on('error', () => {}).end(command.input);
    child.unref();
    return { child, exited, info };
  }

  #welcome({ info, exited }: Started, enclosure: Enclosure | undefined): Launched {
    enclosure?.admit(info.pid);
    const latest: Latest = { identity: identityOf(info), exited, listeners: new Set() };
    this.#latest = latest;
    this.#seenEmptyAt = Number.NEGATIVE_INFINITY;
    this.table.addChild({ ...info, mark: this.mark }, exited);
    const onExit = (): void => {
      latest.exitedAt = monotonicNow();
      for (const listener of latest.listeners) listener();
    };
    exited.then(onExit, () => {});
    return latest;
  }
}

async function untilGone(members: ProcessIdentity[], deadline: number, signal?: AbortSignal): Promise<void> {
  let left = members;
  for (let pause = 1; left.length > 0 && monotonicNow() < deadline; pause = Math.min(pause * 2, 50)) {
    await sleep(Math.min(pause, deadline - monotonicNow()), signal);
    left = left.filter(isAlive);
  }
}
