import { randomUUID } from 'node:crypto';
import type { LastRun, Resource } from '../../../src/drivers/driver.js';
import { commandFor, type processKeywords } from '../../../src/drivers/process-keywords.js';
import type { TaskValues } from '../../../src/drivers/task/keywords.js';
import { Interrupted, KedgeError, messageOf, ShuttingDown } from '../../../src/errors.js';
import { describeExit } from '../../../src/host/process/spawn.js';
import { monotonicNow } from '../../../src/util/time.js';
import { Action, ActionFailed } from '../actions/action.js';
import type { LocalInstance } from '../local/local-instance.js';
import type { Observer } from '../local/observations.js';
import type { BoundResource } from '../model/declared.js';

export type Task = BoundResource & { values: TaskValues };

interface ActiveRun {
  rid: string;
  aborter: AbortController;
  ended: Promise<unknown>;
}

export function isTask(resource: BoundResource): resource is Task {
  return resource.driver?.run !== undefined;
}

/** Runs an instance's tasks. Runs go on beside its passes, so a long one holds up no repair. */
export class Tasks {
  readonly #active = new Map<string, ActiveRun>();

  constructor(
    private readonly local: LocalInstance,
    private readonly observer: Observer,
    private readonly shutdown: AbortSignal,
  ) {}

  get isIdle(): boolean {
    return this.#active.size === 0;
  }

  /** Takes over the runs that an earlier daemon left under way. Their exit codes are lost to it. */
  adopt(): void {
    for (const [id, { rid, since }] of Object.entries(this.local.ledger.run.runs)) {
      if (this.#active.has(id)) continue;
      const task = this.local.running(rid) ?? this.local.declared?.resources.get(rid);
      const awaitRun = async (action: Action): Promise<void> => {
        await action.performBare(
          (view) => task?.driver?.awaitRun?.(view) ?? Promise.resolve(),
          monotonicNow() - since,
        );
        this.#noteResult(rid, undefined, 'ended while no daemon could see how');
      };
      if (task && isTask(task)) this.#track(id, task, awaitRun).catch(() => {});
      else delete this.local.ledger.run.runs[id];
    }
  }

  /** Resolves when the run has succeeded. `plannedAt` is for a run that its schedule asked for. */
  async run(
    task: Task,
    { environment = {}, plannedAt }: { environment?: Record<string, string>; plannedAt?: number },
  ): Promise<void> {
    const { ledger } = this.local;
    const { rid } = task.config;
    const { max_parallel, snooze } = task.values;
    if (plannedAt !== undefined) ledger.lastRuns[rid] = { ...ledger.lastRuns[rid], plannedAt };
    if (this.local.runsOf(rid) >= max_parallel) {
      this.local.log(
        rid,
        `not run: max_parallel is ${max_parallel}, and that many runs are under way`,
        'warning',
      );
      throw new KedgeError(
        'precondition',
        `${rid} is already running, and its max_parallel is ${max_parallel}`,
      );
    }
    const id = randomUUID();
    ledger.run.runs[id] = { rid, since: monotonicNow() };
    ledger.lastRuns[rid] = { ...ledger.lastRuns[rid], at: Date.now() };
    if (snooze) ledger.run.snoozedUntil = Math.max(ledger.run.snoozedUntil ?? 0, Date.now() + snooze);
    ledger.trySave();
    await this.#track(id, task, async (action) => {
      // On record first, so that a crash cannot make a scheduled run happen twice. A full disk must
      // not keep from running the very task that would clean it.
      await ledger.saveDurable().catch(() => {});
      this.local.log(rid, 'running');
      await action.perform((view) => this.#runDriver(task, view, environment));
      this.local.log(rid, 'ran');
    });
  }

  async stop(rid: string): Promise<void> {
    const runs = [...this.#active.values()].filter((run) => run.rid === rid);
    for (const { aborter } of runs) aborter.abort(new Interrupted(`${rid} was stopped`));
    await Promise.all(runs.map(({ ended }) => ended));
  }

  async #runDriver(
    { driver, config, values }: Task,
    view: Resource,
    environment: Record<string, string>,
  ): Promise<void> {
    const exit = await driver?.run?.(view, environment);
    if (!exit) return;
    const status = (exit.code === null ? undefined : values.retcodes[exit.code]) ?? 'warn';
    this.#noteResult(config.rid, status, describeExit(exit));
    if (status !== 'up' && status !== 'n/a') throw new RunFailed(`the command ${describeExit(exit)}`);
  }

  #track(id: string, task: Task, work: (action: Action) => Promise<void>): Promise<void> {
    const { local, observer, shutdown } = this;
    const { rid } = task.config;
    const aborter = new AbortController();
    const onShutdown = (): void => aborter.abort(shutdown.reason);
    shutdown.addEventListener('abort', onShutdown);
    const setting = {
      local,
      observer,
      shutdown,
      signal: aborter.signal,
      sessionId: id,
      runId: id,
      isSelected: true,
      isLeader: true,
    };
    const run = (async () => {
      try {
        await work(new Action('run', task, setting));
      } catch (error) {
        if (error instanceof ActionFailed)
          await this.#afterFailure(task, error, new Action('run', task, setting));
        else if (!(error instanceof ShuttingDown)) this.#noteResult(rid, undefined, 'was stopped');
        throw error;
      } finally {
        shutdown.removeEventListener('abort', onShutdown);
        if (!shutdown.aborted) await this.#noteEnd(id, rid);
      }
    })();
    this.#active.set(id, { rid, aborter, ended: run.catch(() => {}) });
    observer.markStale(rid);
    return run;
  }

  async #noteEnd(id: string, rid: string): Promise<void> {
    const { ledger } = this.local;
    this.#active.delete(id);
    delete ledger.run.runs[id];
    this.local.family(rid, id).removeCgroup();
    ledger.trySave();
    this.observer.markStale(rid);
    await ledger.saveDurable().catch(() => {});
  }

  async #afterFailure(
    { config: { rid }, values, driver }: Task,
    { failure, cause }: ActionFailed,
    action: Action,
  ): Promise<void> {
    if (!(cause instanceof RunFailed)) this.#noteResult(rid, 'down', `failed: ${failure.message}`);
    this.local.record({
      type: 'Warning',
      reason: 'TaskFailed',
      message: `${rid} failed: ${failure.message}.`,
    });
    const argv = values.on_error;
    if (!argv) return;
    this.local.log(rid, 'running on_error');
    await action
      .performBare(async (view) => {
        const inside = driver?.isContained ? { user: undefined, cwd: undefined } : {};
        const onHost: Resource = { ...view, values: { ...view.values, ...inside } };
        const command = await commandFor(onHost as Resource<typeof processKeywords>, argv);
        const exit = await view.commands.run(command, view.signal);
        if (exit.code !== 0) this.local.log(rid, `on_error ${describeExit(exit)}`, 'warning');
      })
      .catch((error: unknown) => this.local.log(rid, `on_error: ${messageOf(error)}`, 'warning'));
  }

  #noteResult(rid: string, status: LastRun['status'], result: string): void {
    const { lastRuns } = this.local.ledger;
    lastRuns[rid] = { ...lastRuns[rid], status, result };
  }
}

/** The command itself ran and failed, so its exit code has already given the status. */
class RunFailed extends Error {}
