import { randomInt } from 'node:crypto';
import type { ResourceCommands } from '../../src/drivers/driver.js';
import { ShuttingDown } from '../../src/errors.js';
import type { FenceStep } from '../../src/host/fence.js';
import type { LogFile } from '../../src/host/log-file.js';
import { BRANCHES } from '../../src/host/marks.js';
import type { ProcessFamily } from '../../src/host/process-family.js';
import { type Captured, type Processes, TIMEOUT_GRACE_MS } from '../../src/host/processes.js';
import type { Command, Exit } from '../../src/host/spawn.js';
import { isEmpty } from '../../src/util/records.js';
import { abortable, ifFinite, monotonicNow } from '../../src/util/time.js';
import type { FamilyNames } from './families.js';
import type { CommandRecord, Ledger } from './ledger.js';

export interface RunOptions {
  signal: AbortSignal;
  /** The time after which the signal is aborted, which the next daemon keeps to if this one dies. */
  limitMs: number;
  /** For a command that needs the node's lease: throws if it may not start at this very moment. */
  assertLease?: () => void;
}

/** What the commands need of their instance. */
interface Owner {
  names: FamilyNames;
  ledger: Ledger;
  output(rid: string): LogFile;
}

/**
 * The one way to run a user's command that is not the workload itself: a trigger, `stop`, `check`, `on_error`
 * or an OCF agent's action. Each is a branch of a family of its resource, so a timeout ends just that command,
 * and a stop or a fence ends all of them. They are outside the resource's limits.
 */
export class Commands {
  /** The resources whose commands may have left something running. */
  readonly #mayHaveLeftovers: Set<string>;
  /** The commands that an earlier daemon left under way, until they have ended. */
  readonly #adopted = new Map<CommandRecord, Promise<void>>();
  /** At random, so that it is unlikely to repeat a branch of the last daemon's. */
  #lastBranch = randomInt(BRANCHES);
  #hasAdopted = false;

  constructor(
    private readonly owner: Owner,
    private readonly processes: Processes,
  ) {
    this.#mayHaveLeftovers = new Set(Object.keys(owner.ledger.run.started));
  }

  /** As a driver sees them. */
  of(rid: string, options: Omit<RunOptions, 'signal'>): ResourceCommands {
    return {
      run: (command, signal) => this.run(rid, command, { ...options, signal }),
      capture: (command, signal) => this.#capture(rid, command, signal),
    };
  }

  /** Runs a command to its end, with its output in the resource's log. An abort ends its whole tree. */
  async run(rid: string, command: Command, { signal, limitMs, assertLease }: RunOptions): Promise<Exit> {
    signal.throwIfAborted();
    const { ledger } = this.owner;
    const until = ifFinite(monotonicNow() + limitMs);
    const record: CommandRecord = { rid, branch: this.#nextBranch(), until, needsLease: assertLease && true };
    const family = this.#family(rid, 'commands').branch(record.branch);
    this.#mayHaveLeftovers.add(rid);
    ledger.run.commands = [...(ledger.run.commands ?? []), record];
    // In this order: a guard that fences now either sees the record, or has ended the lease before this.
    ledger.trySave();
    let isLeftRunning = false;
    try {
      assertLease?.();
      const { identity, exited } = await family.launch(command, this.owner.output(rid));
      record.process = identity;
      ledger.trySave();
      return await abortable(exited, signal);
    } catch (error) {
      // Half a stop or half a trigger does more harm than one that ends with no daemon watching.
      isLeftRunning = error instanceof ShuttingDown;
      if (!isLeftRunning) await family.terminate(TIMEOUT_GRACE_MS);
      throw error;
    } finally {
      if (!isLeftRunning) this.#noteEnd(record, family);
    }
  }

  /** The resources for which a command of an earlier daemon still runs. */
  get adoptedRids(): string[] {
    return [...this.#adopted.keys()].map(({ rid }) => rid);
  }

  /** Holds the commands that an earlier daemon left to their deadlines, and ends its probes. */
  async adopt(shutdown: AbortSignal, onEnd: (rid: string) => void): Promise<void> {
    if (this.#hasAdopted) return;
    this.#hasAdopted = true;
    const probes = [...this.#mayHaveLeftovers].map((rid) => this.#family(rid, 'probes'));
    for (const record of this.owner.ledger.run.commands ?? []) {
      this.#mayHaveLeftovers.add(record.rid);
      const ended = this.#supervise(record, shutdown).catch(() => {});
      const forget = (): void => {
        this.#adopted.delete(record);
        if (!shutdown.aborted) onEnd(record.rid);
      };
      this.#adopted.set(record, ended.then(forget));
    }
    await Promise.allSettled(
      probes.filter(({ hasCgroup }) => hasCgroup).map((family) => family.terminate(0)),
    );
  }

  /** Resolves once no command of an earlier daemon runs for the resource, so that none runs beside its repeat. */
  async untilAdoptedEnd(rid: string, signal: AbortSignal): Promise<void> {
    for (const [record, ended] of this.#adopted) if (record.rid === rid) await abortable(ended, signal);
  }

  /** Ends the resource's commands, and whatever they have left running. */
  async end(rid: string, graceMs: number, signal?: AbortSignal): Promise<void> {
    if (!this.#mayHaveLeftovers.has(rid)) return;
    await this.#family(rid, 'commands').terminate(graceMs, signal);
    this.#mayHaveLeftovers.delete(rid);
  }

  fenceSteps(rid: string): FenceStep[] {
    return (['commands', 'probes'] as const).map((part) => {
      const { name, cgroup } = this.owner.names.beside(rid, part);
      return { kill: name, cgroup };
    });
  }

  /** A probe runs again and again, so it is not recorded, and what it leaves behind is ended. */
  async #capture(rid: string, command: Command, signal: AbortSignal): Promise<Captured> {
    const family = this.#family(rid, 'probes').branch(this.#nextBranch());
    try {
      return await this.processes.capture(command, signal, family);
    } finally {
      if (!family.removeCgroup()) await family.terminate(0);
    }
  }

  async #supervise(record: CommandRecord, shutdown: AbortSignal): Promise<void> {
    const family = this.#family(record.rid, 'commands').branch(record.branch);
    family.include(record.process);
    const main = record.process ?? (await family.members())[0];
    const leftMs = (record.until ?? Number.POSITIVE_INFINITY) - monotonicNow();
    try {
      if (main && !(await family.endsWithin(main, leftMs, shutdown)))
        await family.terminate(TIMEOUT_GRACE_MS);
    } finally {
      if (!shutdown.aborted) this.#noteEnd(record, family);
    }
  }

  #noteEnd(record: CommandRecord, family: ProcessFamily): void {
    const { ledger } = this.owner;
    const others = ledger.run.commands?.filter((other) => other !== record);
    ledger.run.commands = isEmpty(others) ? undefined : others;
    ledger.trySave();
    family.removeCgroup();
  }

  #family(rid: string, part: 'commands' | 'probes'): ProcessFamily {
    const { name, cgroup } = this.owner.names.beside(rid, part);
    return this.processes.family(name, cgroup);
  }

  #nextBranch(): number {
    this.#lastBranch = (this.#lastBranch + 1) % BRANCHES;
    return this.#lastBranch;
  }
}
