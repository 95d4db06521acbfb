import type { RunResult } from '../../../crds/task-run.js';
import type { Resource } from '../../../src/drivers/driver.js';
import { commandFor, type processKeywords } from '../../../src/drivers/process-keywords.js';
import { messageOf, ShuttingDown } from '../../../src/errors.js';
import { readExitOnceCutShort } from '../../../src/host/process/exit-record.js';
import { describeExit, type Exit } from '../../../src/host/process/spawn.js';
import { type ActionContext, ActionFailed, performBare } from '../actions/action.js';
import type { LocalInstance } from '../local/local-instance.js';
import type { Task } from '../model/jobs.js';

/** The command itself ran and failed, so its exit code has already given the status. */
export class RunFailed extends Error {}

/** One run of a task, and the one place that records how it went. */
export class TaskRun {
  #exit: Exit | undefined;
  /** Set if the end was not just now. */
  #earlierEnd: { at: number | undefined } | undefined;

  constructor(
    private readonly local: LocalInstance,
    private readonly id: string,
    private readonly task: Task,
  ) {}

  get #rid(): string {
    return this.task.config.rid;
  }

  /** `work` throws ActionFailed if the run has failed, and records any other end itself. */
  supervise(work: (context: ActionContext) => Promise<void>): Promise<void> {
    const { local, id } = this;
    const [rid, { shutdown }] = [this.#rid, local.node];
    return local.jobs.run({ id, rid }, async (signal) => {
      const context = { local, shutdown, signal, sessionId: id, runId: id, isSelected: true, isLeader: true };
      try {
        await work(context);
      } catch (error) {
        if (error instanceof ActionFailed) await this.#afterFailure(context, error);
        else if (!(error instanceof ShuttingDown)) await this.#noteStop();
        throw error;
      } finally {
        // The run outlives a daemon that is ending, and stays on record for the next.
        if (!shutdown.aborted) {
          local.family(rid, id).removeCgroup();
          local.ledger.endTaskRun(id);
        }
      }
    });
  }

  /** For a run that ended while no daemon watched. Without a time, nobody knows when. */
  noteEndedAt(at: number | undefined): void {
    this.#earlierEnd = { at };
  }

  /** Throws RunFailed unless `retcodes` makes this a success. */
  async noteExit(exit: Exit): Promise<void> {
    this.#exit = exit;
    const status = (exit.code === null ? undefined : this.task.values.retcodes[exit.code]) ?? 'warn';
    await this.local.dataLedger.noteRun(this.#rid, { status, result: describeExit(exit) });
    if (status !== 'up' && status !== 'n/a') throw new RunFailed(`the command ${describeExit(exit)}`);
  }

  async noteSuccess(): Promise<void> {
    await this.local.dataLedger.noteOutcome(this.#rid, undefined, this.#earlierTime());
    await this.#end('succeeded');
    this.local.log(this.#rid, 'ran');
  }

  async noteFailure(cause: string, result: 'failed' | 'interrupted' = 'failed'): Promise<void> {
    const [{ local }, rid] = [this, this.#rid];
    await local.dataLedger.noteOutcome(rid, { cause }, this.#earlierTime());
    local.record({ type: 'Warning', reason: 'TaskFailed', message: `${rid} failed: ${cause}.` });
    await this.#end(result, cause);
  }

  /** For a failure that no exit code has given a status. */
  noteDown(cause: string): Promise<void> {
    return this.local.dataLedger.noteRun(this.#rid, { status: 'down', result: `failed: ${cause}` });
  }

  async noteUnknownEnd(cause = 'it ended while no daemon could see how'): Promise<void> {
    const { dataLedger } = this.local;
    await dataLedger.noteRun(this.#rid, { status: undefined, result: 'ended while no daemon could see how' });
    await dataLedger.noteOutcome(this.#rid, { cause, isUnsure: true }, this.#earlierTime());
    await this.#end('unknown', cause);
  }

  async #noteStop(): Promise<void> {
    await this.local.dataLedger.noteRun(this.#rid, { status: undefined, result: 'was stopped' });
    await this.#end('stopped');
  }

  /** An end that nobody saw counts from the start, so that it cannot pass for later than a success elsewhere. */
  #earlierTime(): number | undefined {
    const startedAt = this.local.history.find(this.id)?.startedAt;
    // A file's time is a little behind the clock.
    return this.#earlierEnd && startedAt ? Math.max(this.#earlierEnd.at ?? 0, startedAt) : undefined;
  }

  #end(result: RunResult, cause?: string): Promise<void> {
    const exit = this.#exit ?? readExitOnceCutShort(this.local.history.exitFileOf(this.id));
    return this.local.history.end(this.id, {
      result,
      cause,
      endedAt:
        this.#earlierEnd && this.#earlierEnd.at === undefined
          ? undefined
          : (this.#earlierTime() ?? Date.now()),
      exitCode: exit?.code ?? undefined,
      signal: exit?.signal ?? undefined,
    });
  }

  async #afterFailure(context: ActionContext, { failure, cause }: ActionFailed): Promise<void> {
    if (!(cause instanceof RunFailed)) await this.noteDown(failure.message);
    await this.noteFailure(failure.message);
    await this.runOnError(context);
  }

  async runOnError(context: ActionContext): Promise<void> {
    const [{ local, task }, rid] = [this, this.#rid];
    const argv = task.values.on_error;
    if (!argv) return;
    // The service may be running elsewhere by now.
    if (local.isFenced(task)) return local.log(rid, 'on_error is not run, as this node is fenced', 'warning');
    local.log(rid, 'running on_error');
    await performBare(context, 'run', task, async (view) => {
      const inside = task.driver?.isContained ? { user: undefined, cwd: undefined } : {};
      const onHost: Resource = { ...view, values: { ...view.values, ...inside } };
      const command = await commandFor(onHost as Resource<typeof processKeywords>, argv);
      local.ledger.advanceTaskRun(this.id, 'on_error');
      const exit = await view.commands.run(command, view.signal);
      if (exit.code !== 0) local.log(rid, `on_error ${describeExit(exit)}`, 'warning');
    }).catch((error: unknown) => local.log(rid, `on_error: ${messageOf(error)}`, 'warning'));
  }
}
