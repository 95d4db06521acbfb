import { closeSync } from 'node:fs';
import { KedgeError } from '../../errors.js';
import { abortable, after, monotonicNow, sleep } from '../../util/time.js';
import type { Containment } from '../cgroup/containment.js';
import { branchMark, markFor } from '../system/marks.js';
import {
  identityOf,
  isAlive,
  type ProcessIdentity,
  readProcess,
  sameProcess,
  signalProcess,
} from '../system/procfs.js';
import type { ExitWatcher } from './exit-watcher.js';
import { type Command, type Exit, type Spawned, spawnCommand } from './spawn.js';
import type { MarkedProcess, ProcessTable } from './table.js';

/** How long killed processes get to vanish. One that takes longer is stuck in the kernel. */
const KILL_WAIT_MS = 15_000;
/** How long after its leader's exit a session id is trusted. Later, it could be a stranger's. */
const SESSION_TRUST_MS = 2000;

const EMPTY_TRUST_MS = 20;
const SPARED_POLL_MS = 10;

export interface Launched {
  identity: ProcessIdentity;
  exited: Promise<Exit>;
}

/** The file to which a member writes its output. */
export interface OutputFile {
  openForChild(uid?: number): number | 'ignore';
}

/** The member that was launched last. */
interface Latest extends Launched {
  exitedAt?: number;
  listeners: Set<() => void>;
}

/** The cgroups that a new member joins by itself. `admit` makes sure of it, and notes a failure. */
export interface LimitGroups {
  folders: string[];
  admit(pid: number): void;
}

export interface FamilyId {
  /** What its mark is made from. */
  name: string;
  /** Its group of the containment, such as `SERVICE/RID`. Kedge's own tools have none. */
  cgroup?: string;
  /** Set for a part of the family of that name, which can be ended by itself. */
  branch?: number;
}

/** What the families of a daemon share. */
export interface FamilyServices {
  table: ProcessTable;
  exits: ExitWatcher;
  containment: Containment | undefined;
}

/** All the processes that are in one cgroup, carry one mark or descend from one that does: a resource's whole tree. */
export class ProcessFamily {
  /** Asked before each launch. */
  prepareLimits: (() => Promise<LimitGroups | undefined>) | undefined;
  /** Members seen earlier, which stay members even if they shed the mark and lose their parent. */
  #known: ProcessIdentity[] = [];
  #seenEmptyAt = Number.NEGATIVE_INFINITY;
  #mark: string | undefined;
  #latest: Latest | undefined;

  constructor(
    private readonly id: FamilyId,
    private readonly services: FamilyServices,
  ) {}

  private get mark(): string {
    const { name, branch } = this.id;
    this.#mark ??= branch === undefined ? markFor(name) : branchMark(markFor(name), branch);
    return this.#mark;
  }

  get hasCgroup(): boolean {
    return this.#withCgroup((containment, group) => containment.exists(group)) ?? false;
  }

  branch(branch: number): ProcessFamily {
    const { name, cgroup } = this.id;
    return new ProcessFamily({ name, branch, cgroup: cgroup && `${cgroup}/${branch}` }, this.services);
  }

  /** Removes its cgroup, unless that holds a process. Returns whether none is left. */
  removeCgroup(): boolean {
    return this.#withCgroup((containment, group) => containment.remove(group)) ?? true;
  }

  /** Starts a member. Its output does not pass through the daemon, which it may outlive. */
  async launch(command: Command, output: OutputFile | 'ignore'): Promise<Launched> {
    const limitGroups = await this.prepareLimits?.();
    const sink = output === 'ignore' ? output : output.openForChild(command.runAs?.uid);
    try {
      return await this.#fork(command, sink, limitGroups);
    } finally {
      if (typeof sink === 'number') closeSync(sink);
    }
  }

  /** Starts a member whose output the caller reads. */
  async launchPiped(command: Command): Promise<Spawned> {
    return this.#fork(command, 'pipe', await this.prepareLimits?.());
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
    const snapshot = await this.services.table.snapshot();
    const latest = this.#latest;
    const trustsSession =
      latest && monotonicNow() - (latest.exitedAt ?? Number.POSITIVE_INFINITY) < SESSION_TRUST_MS;
    const members = snapshot.tree(this.mark, {
      known: this.#known,
      sessions: trustsSession ? [latest.identity.pid] : [],
      pids: this.#withCgroup((containment, group) => containment.pidsIn(group)) ?? [],
    });
    this.#known = members.map(identityOf);
    if (members.length === 0) this.#seenEmptyAt = monotonicNow();
    return members;
  }

  /** An empty family cannot grow by itself, so many starts in a row can share one scan of the host. */
  async isEmpty(): Promise<boolean> {
    const recent = this.#latest ? undefined : this.services.table.recentFor(this.mark);
    const pids = recent && (this.#withCgroup((containment, group) => containment.pidsIn(group)) ?? []);
    if (
      pids?.length === 0 &&
      this.#known.length === 0 &&
      recent?.tree(this.mark, { known: [], sessions: [], pids }).length === 0
    )
      return true;
    return (await this.members()).length === 0;
  }

  /** How a process that is no longer alive ended. Only known for one that this daemon started. */
  async exitOf(identity: ProcessIdentity): Promise<Exit | undefined> {
    return sameProcess(this.#latest?.identity, identity) ? this.#latest?.exited : undefined;
  }

  /** Calls back when the process ends. Returns the way to stop watching. */
  onExit(identity: ProcessIdentity, callback: () => void): () => void {
    const latest = this.#latest;
    if (!latest || !this.#isLivingChild(identity)) return this.services.exits.watch(identity, callback);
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
   * Aborting `signal` abandons the wait. Those that `endsByItself` picks get no SIGTERM.
   */
  async terminate(
    graceMs: number,
    signal?: AbortSignal,
    endsByItself?: (pid: number) => boolean,
  ): Promise<{ forced: boolean }> {
    const patienceEnds = monotonicNow() + graceMs;
    let members = await this.members();
    // What members start while they wind down is left to finish until they have gone themselves.
    while (members.length > 0 && monotonicNow() < patienceEnds) {
      const told = members.filter(({ pid }) => !endsByItself?.(pid));
      for (const member of told) signalProcess(member, 'SIGTERM');
      for (const member of members) signalProcess(member, 'SIGCONT');
      await (told.length > 0 ? untilGone(told, patienceEnds, signal) : sleep(SPARED_POLL_MS, signal));
      members = await this.members();
    }
    const forced = members.some(isAlive);
    const giveUpAt = monotonicNow() + KILL_WAIT_MS;
    // A process that keeps forking and exiting may be in no list, but its cgroup then refuses to go.
    while (members.length > 0 || !this.removeCgroup()) {
      if (monotonicNow() > giveUpAt) {
        const which = members.map(({ pid }) => pid).join(', ') || `in the cgroup ${this.id.cgroup}`;
        throw new KedgeError('timeout', `process ${which} is still there after SIGKILL`);
      }
      this.#withCgroup((containment, group) => containment.kill(group));
      for (const member of members) signalProcess(member, 'SIGKILL');
      await (members.length > 0 ? untilGone(members, giveUpAt, signal) : sleep(1, signal));
      members = await this.members();
    }
    return { forced };
  }

  #withCgroup<T>(work: (containment: Containment, group: string) => T): T | undefined {
    const [{ containment }, { cgroup }] = [this.services, this.id];
    return containment && cgroup ? work(containment, cgroup) : undefined;
  }

  /** As far as has been reported. */
  #isLivingChild(identity: ProcessIdentity): boolean {
    return sameProcess(this.#latest?.identity, identity) && this.#latest?.exitedAt === undefined;
  }

  async #fork(
    command: Command,
    sink: number | 'pipe' | 'ignore',
    limitGroups: LimitGroups | undefined,
  ): Promise<Launched & Spawned> {
    const containing = this.#withCgroup((containment, group) => containment.open(group));
    const cgroups = { containing, limiting: limitGroups?.folders };
    const stdin = command.input === undefined ? 'ignore' : 'pipe';
    const { child, exited } = spawnCommand({ ...command, cgroups }, [stdin, sink, sink], this.mark);
    const info = child.pid === undefined ? undefined : readProcess(child.pid);
    if (!info) {
      await exited;
      throw new KedgeError('internal', `cannot find the process of ${command.argv[0]} in /proc`);
    }
    child.stdin?.on('error', () => {}).end(command.input);
    child.unref();
    limitGroups?.admit(info.pid);
    const latest: Latest = { identity: identityOf(info), exited, listeners: new Set() };
    this.#latest = latest;
    this.#seenEmptyAt = Number.NEGATIVE_INFINITY;
    this.services.table.addChild({ ...info, mark: this.mark }, exited);
    const onExit = (): void => {
      latest.exitedAt = monotonicNow();
      for (const listener of latest.listeners) listener();
    };
    exited.then(onExit, () => {});
    return { child, exited, identity: latest.identity };
  }
}

async function untilGone(members: ProcessIdentity[], deadline: number, signal?: AbortSignal): Promise<void> {
  let left = members;
  for (let pause = 1; left.length > 0 && monotonicNow() < deadline; pause = Math.min(pause * 2, 50)) {
    await sleep(Math.min(pause, deadline - monotonicNow()), signal);
    left = left.filter(isAlive);
  }
}
