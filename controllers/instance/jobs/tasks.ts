import { randomUUID } from 'node:crypto';
import { KedgeError } from '../../../src/errors.js';
import { expectExit } from '../../../src/host/process/exit-record.js';
import { perform } from '../actions/action.js';
import type { LocalInstance } from '../local/local-instance.js';
import type { Task } from '../model/jobs.js';
import { TaskRun } from './task-run.js';

/** Resolves when the run has succeeded. `plannedAt` is for a run that its schedule asked for. */
export async function runTask(
  local: LocalInstance,
  task: Task,
  { environment = {}, plannedAt }: { environment?: Record<string, string>; plannedAt?: number },
): Promise<void> {
  const { rid } = task.config;
  const { max_parallel, snooze } = task.values;
  const planned = plannedAt === undefined ? {} : { plannedAt };
  if (local.jobs.countOf(rid) >= max_parallel) {
    local.log(rid, `not run: max_parallel is ${max_parallel}, and that many runs are under way`, 'warning');
    await local.dataLedger.noteRun(rid, planned);
    throw new KedgeError(
      'precondition',
      `${rid} is already running, and its max_parallel is ${max_parallel}`,
    );
  }
  const [id, startedAt] = [randomUUID(), Date.now()];
  local.ledger.beginTaskRun(id, rid, snooze);
  const rids = local.resources().map(({ config }) => config.rid);
  const recorded = Promise.all([
    local.dataLedger.noteRun(rid, { ...planned, at: startedAt }),
    local.history.begin({ id, rid, startedAt, isScheduled: plannedAt !== undefined }, rids),
  ]);
  const run = new TaskRun(local, id, task);
  await run.supervise(async (context) => {
    // On record first, so that a crash cannot make a scheduled run happen twice.
    await recorded;
    local.log(rid, 'running');
    await perform(context, 'run', task, async (view) => {
      // First, or a crash between the two would leave no sign that the command never started.
      expectExit(local.history.exitFileOf(id));
      local.ledger.advanceTaskRun(id, 'command');
      const exit = await task.driver?.run?.(view, environment);
      if (exit) await run.noteExit(exit);
      local.ledger.advanceTaskRun(id, 'post');
    });
    await run.noteSuccess();
  });
}
