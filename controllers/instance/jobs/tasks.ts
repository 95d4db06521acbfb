import { randomUUID } from 'node:crypto';
import type { Resource } from '../../../src/drivers/driver.js';
import { commandFor, type processKeywords } from '../../../src/drivers/process-keywords.js';
import { KedgeError, messageOf, ShuttingDown } from '../../../src/errors.js';
import { describeExit } from '../../../src/host/process/spawn.js';
import { monotonicNow } from '../../../src/util/time.js';
import { type ActionContext, ActionFailed, perform, performBare } from '../actions/action.js';
import type { LocalInstance } from '../local/local-instance.js';
import { isTask, type Task } from '../model/jobs.js';

/** The command itself ran and failed, so its exit code has already given the status. */
class RunFailed extends Error {}

/** Resolves when the run has succeeded. `plannedAt` is for a run that its schedule asked for. */
export async function runTask(
  local: LocalInstance,
  task: Task,
  { environment = {}, plannedAt }: { environment?: Record<string, string>; plannedAt?: number },
): Promise<void> {
  const { rid } = task.config;
  const { max_parallel, snooze, retcodes } = task.values;
  const planned = plannedAt === undefined ? {} : { plannedAt };
  if (local.jobs.countOf(rid) >= max_parallel) {
    local.log(rid, `not run: max_parallel is ${max_parallel}, and that many runs are under way`, 'warning');
    await local.dataLedger.noteRun(rid, planned);
    throw new KedgeError(
      'precondition',
      `${rid} is already running, and its max_parallel is ${max_parallel}`,
    );
  }
  const id = randomUUID();
  local.ledger.beginTaskRun(id, rid, snooze);
  const recorded = local.dataLedger.noteRun(rid, { ...planned, at: Date.now() });
  await supervise(local, id, task, async (context) => {
    // On record first, so that a crash cannot make a scheduled run happen twice.
    await recorded;
    local.log(rid, 'running');
    await perform(context, 'run', task, async (view) => {
      const exit = await task.driver?.run?.(view, environment);
      if (!exit) return;
      const status = (exit.code === null ? undefined : retcodes[exit.code]) ?? 'warn';
      await local.dataLedger.noteRun(rid, { status, result: describeExit(exit) });
      if (status !== 'up' && status !== 'n/a') throw new RunFailed(`the command ${describeExit(exit)}`);
    });
    await local.dataLedger.noteOutcome(rid);
    local.log(rid, 'ran');
  });
}

/** Takes over the runs that an earlier daemon left under way. Their exit codes are lost to this one. */
export function adoptTaskRuns(local: LocalInstance): void {
  for (const [id, { rid, since }] of Object.entries(local.ledger.taskRuns)) {
    if (local.jobs.has(id)) continue;
    const task = local.running(rid) ?? local.declared?.resources.get(rid);
    if (!task || !isTask(task)) {
      local.ledger.endTaskRun(id);
      continue;
    }
    supervise(local, id, task, async (context) => {
      await performBare(
        context,
        'run',
        task,
        async (view) => task.driver?.awaitRun?.(view),
        monotonicNow() - since,
      );
      await local.dataLedger.noteRun(rid, {
        status: undefined,
        result: 'ended while no daemon could see how',
        failure: { at: Date.now(), cause: 'it ended while no daemon could see how', isUnsure: true },
      });
    }).catch(() => {});
  }
}

function supervise(
  local: LocalInstance,
  id: string,
  task: Task,
  work: (context: ActionContext) => Promise<void>,
): Promise<void> {
  const [{ rid }, { shutdown }] = [task.config, local.node];
  return local.jobs.run({ id, rid }, async (signal) => {
    const context = { local, shutdown, signal, sessionId: id, runId: id, isSelected: true, isLeader: true };
    try {
      await work(context);
    } catch (error) {
      if (error instanceof ActionFailed) await afterFailure(context, task, error);
      else if (!(error instanceof ShuttingDown))
        await local.dataLedger.noteRun(rid, { status: undefined, result: 'was stopped' });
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

async function afterFailure(
  context: ActionContext,
  task: Task,
  { failure, cause }: ActionFailed,
): Promise<void> {
  const { local } = context;
  const { rid } = task.config;
  if (!(cause instanceof RunFailed))
    await local.dataLedger.noteRun(rid, { status: 'down', result: `failed: ${failure.message}` });
  await local.dataLedger.noteOutcome(rid, failure.message);
  local.record({ type: 'Warning', reason: 'TaskFailed', message: `${rid} failed: ${failure.message}.` });
  const argv = task.values.on_error;
  if (!argv) return;
  local.log(rid, 'running on_error');
  await performBare(context, 'run', task, async (view) => {
    const inside = task.driver?.isContained ? { user: undefined, cwd: undefined } : {};
    const onHost: Resource = { ...view, values: { ...view.values, ...inside } };
    const exit = await view.commands.run(
      await commandFor(onHost as Resource<typeof processKeywords>, argv),
      view.signal,
    );
    if (exit.code !== 0) local.log(rid, `on_error ${describeExit(exit)}`, 'warning');
  }).catch((error: unknown) => local.log(rid, `on_error: ${messageOf(error)}`, 'warning'));
}
