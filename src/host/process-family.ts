import { closeSync } from 'node:fs';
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

/** How long killed processes get to vanish. One that takes longer is stuck in the kernel. */
const KILL_WAIT_MS = 15_000;
/** How long after its leader's exit a session id is trusted. Later, it could be a stranger's. */
const SESSION_TRUST_MS = 2000;

const EMPTY_TRUST_MS = 20;

export interface Launched extends Spawned {
  identity: ProcessIdentity;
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
  /** Members seen earlier, which stay members even if they shed the mark and lose their parent. */
  #known: ProcessIdentity[] = [];
  #seenEmptyAt = Number.NEGATIVE_INFINITY;
  #mark: string | undefined;
  #latest: (Launched & { exit?: Exit; exitedAt?: number }) | undefined;

  constructor(
    private readonly name: string,
    private readonly table: ProcessTable,
    private readonly exits: ExitWatcher,
  ) {}

  private get mark(): string {
    this.#mark ??= markFor(this.name);
    return this.#mark;
  }

  /** Starts a member. It writes straight to the log, so its output does not depend on the daemon. */
  async launch(command: Command, output: LogFile | 'pipe' | 'ignore'): Promise<Launched> {
    const enclosure = await this.enclose?.();
    const sink = typeof output === 'string' ? output : output.openForChild(command.runAs?.uid);
    let spawned: Spawned;
    try {
      spawned = spawnCommand(
        { ...command, cgroups: enclosure?.folders },
        [command.input === undefined ? 'ignore' : 'pipe', sink, sink],
        this.mark,
      );
    } finally {
      if (typeof sink === 'number') closeSync(sink);
    }
    const info = spawned.child.pid === undefined ? undefined : readProcess(spawned.child.pid);
    if (!info) {
      await spawned.exited;
      throw new KedgeError('internal', `cannot find the process of ${command.argv[0]} in /proc`);
    }
    enclosure?.admit(info.pid);
    spawned.child.stdin?.on('error', () => {}).end(command.input);
    spawned.child.unref();
    const launched = { ...spawned, identity: identityOf(info) };
    const latest: Launched & { exit?: Exit; exitedAt?: number } = launched;
    this.#latest = latest;
    this.#seenEmptyAt = Number.NEGATIVE_INFINITY;
    void spawned.exited.then(
      (exit) => Object.assign(latest, { exit, exitedAt: monotonicNow() }),
      () => {},
    );
    this.table.addChild({ ...info, mark: this.mark }, spawned.exited);
    return launched;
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
    if (!latest || !sameProcess(latest.identity, identity) || latest.exit)
      return this.exits.watch(identity, callback);
    latest.child.once('exit', callback);
    return () => latest.child.off('exit', callback);
  }

  /** Whether the process ends within the time. */
  async endsWithin(identity: ProcessIdentity, ms: number, signal: AbortSignal): Promise<boolean> {
    const cancels: (() => void)[] = [];
    const ended = new Promise<void>((resolve) => {
      if (!isAlive(identity)) return resolve();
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
}

async function untilGone(members: ProcessIdentity[], deadline: number, signal?: AbortSignal): Promise<void> {
  let left = members;
  for (let pause = 1; left.length > 0 && monotonicNow() < deadline; pause = Math.min(pause * 2, 50)) {
    await sleep(Math.min(pause, deadline - monotonicNow()), signal);
    left = left.filter(isAlive);
  }
}
