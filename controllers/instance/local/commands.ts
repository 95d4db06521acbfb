import { randomInt } from 'node:crypto';
import type { ResourceAction } from '../../../src/config/keywords/resource.js';
import type { ResourceCommands } from '../../../src/drivers/driver.js';
import { ShuttingDown } from '../../../src/errors.js';
import type { FenceStep } from '../../../src/host/fence.js';
import type { OutputLog } from '../../../src/host/logs/output-log.js';
import type { ProcessFamily } from '../../../src/host/process/family.js';
import { type Captured, type Processes, TIMEOUT_GRACE_MS } from '../../../src/host/process/processes.js';
import type { Command, Exit } from '../../../src/host/process/spawn.js';
import { BRANCHES } from '../../../src/host/system/marks.js';
import { abortable, ifFinite, monotonicNow, settlesWithin } from '../../../src/util/time.js';
import type { FamilyNames } from '../model/family-names.js';
import type { CommandRecord } from '../model/records.js';
import type { Ledger } from '../state/ledger.js';

/** How long an action that is taken up again waits for a trigger that it does not depend on, and will run anew. */
const MAY_FAIL_WAIT_MS = 10_000;

export interface RunOptions {
  action?: ResourceAction;
  mayFail?: boolean;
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
  output(rid: string): OutputLog;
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
  #hasLookedBack = false;

  constructor(
    private readonly owner: Owner,
    private readonly processes: Processes,
  ) {
    this.#mayHaveLeftovers = new Set(Object.keys(owner.ledger.started));
  }

  /** As a driver sees them. */
  of(rid: string, options: Omit<RunOptions, 'signal'>): ResourceCommands {
    return {
      run: (command, signal) => this.run(rid, command, { ...options, signal }),
      capture: (command, signal) => this.#capture(rid, command, signal),
    };
  }

  /** Runs a command to its end, with its output in the resource's log. An abort ends its whole tree. */
  async run(
    rid: string,
    command: Command,
    { action, mayFail, signal, limitMs, assertLease }: RunOptions,
  ): Promise<Exit> {
    signal.throwIfAborted();
    const { ledger } = this.owner;
    const until = ifFinite(monotonicNow() + limitMs);
    const record: CommandRecord = {
      rid,
      action,
      branch: this.#nextBranch(),
      until,
      needsLease: assertLease && true,
      mayFail,
    };
    const family = this.#familyOf(record);
    this.#mayHaveLeftovers.add(rid);
    // In this order: a guard that fences now either sees the record, or has ended the lease before this.
    ledger.beginCommand(record);
    let isLeftRunning = false;
    try {
      assertLease?.();
      const { identity, exited } = await family.launch(command, this.owner.output(rid));
      ledger.noteCommandProcess(record, identity);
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

  get hasAdopted(): boolean {
    return this.#adopted.size > 0;
  }

  /** Holds the commands that an earlier daemon left to their deadlines, and ends its probes. */
  async adopt(shutdown: AbortSignal, onEnd: () => void): Promise<void> {
    if (this.#hasLookedBack) return;
    this.#hasLookedBack = true;
    const probes = [...this.#mayHaveLeftovers].map((rid) => this.#family(rid, 'probes'));
    for (const record of this.owner.ledger.commands) {
      this.#mayHaveLeftovers.add(record.rid);
      const ended = this.#supervise(record, shutdown).catch(() => {});
      const forget = (): void => {
        this.#adopted.delete(record);
        if (!shutdown.aborted) onEnd();
      };
      this.#adopted.set(record, ended.then(forget));
    }
    await Promise.allSettled(
      probes.filter(({ hasCgroup }) => hasCgroup).map((family) => family.terminate(0)),
    );
  }

  /** Ends those commands of an earlier daemon that are no longer wanted. */
  async endAdopted(isUnwanted: (record: CommandRecord) => boolean): Promise<void> {
    const endings = [...this.#adopted]
      .filter(([record]) => isUnwanted(record))
      .map(async ([record, ended]) => {
        await this.#familyOf(record).terminate(TIMEOUT_GRACE_MS);
        await ended;
      });
    await Promise.all(endings);
  }

  /** Call before an action, so that no command of an earlier daemon runs beside it. A stop calls a start off. */
  async makeWayFor(action: ResourceAction, rid: string, signal: AbortSignal): Promise<void> {
    if (!this.hasAdopted || action === 'run') return;
    await this.endAdopted((record) => record.rid === rid && action === 'stop' && record.action !== 'stop');
    for (const [record, ended] of this.#adopted) {
      if (record.rid !== rid) continue;
      if (record.mayFail && !(await settlesWithin(ended, MAY_FAIL_WAIT_MS, signal)))
        await this.endAdopted((other) => other === record);
      await abortable(ended, signal);
    }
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
    const family = this.#familyOf(record);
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
    this.owner.ledger.endCommand(record);
    family.removeCgroup();
  }

  #familyOf({ rid, branch, process }: CommandRecord): ProcessFamily {
    const family = this.#family(rid, 'commands').branch(branch);
    family.include(process);
    return family;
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
