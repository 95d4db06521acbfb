import type { RunRecord } from '../../../crds/task-run.js';
import type { Resource } from '../../../src/drivers/driver.js';
import { type RecordedEnd, readRecordedEnd } from '../../../src/host/process/exit-record.js';
import { bootId } from '../../../src/host/system/procfs.js';
import { isEmpty } from '../../../src/util/records.js';
import { monotonicNow } from '../../../src/util/time.js';
import { type ActionContext, performBare, performPostTriggers } from '../actions/action.js';
import type { LocalInstance } from '../local/local-instance.js';
import { isTask, type Task } from '../model/jobs.js';
import type { TaskRunRecord } from '../model/records.js';
import { RunFailed, TaskRun } from './task-run.js';

// The runs of tasks that an earlier daemon has left without an end.

const REBOOTED = 'its node went down during the run';

function taskOf(local: LocalInstance, rid: string): Task | undefined {
  const resource = local.running(rid) ?? local.declared?.resources.get(rid);
  return resource && isTask(resource) ? resource : undefined;
}

export function adoptTaskRuns(local: LocalInstance): void {
  const { ledger, history, jobs } = local;
  for (const [id, record] of Object.entries(ledger.taskRuns)) {
    if (jobs.has(id)) continue;
    const task = taskOf(local, record.rid);
    const result = history.find(id)?.result ?? 'running';
    if (task && result === 'running') resume(local, id, task, record).catch(() => {});
    else if (task && result === 'failed' && record.stage !== 'on_error') {
      const run = new TaskRun(local, id, task);
      run.supervise((context) => run.runOnError(context)).catch(() => {});
    } else ledger.endTaskRun(id);
  }
  // Without the store, a task may only seem to be gone.
  if (isEmpty(local.dataLedger.state.lastRuns) || !local.link?.isStoreRead) return;
  for (const record of history.underWay)
    if (!jobs.has(record.id)) concludeLost(local, record).catch(() => {});
}

function resume(local: LocalInstance, id: string, task: Task, record: TaskRunRecord): Promise<void> {
  const { rid, since, stage } = record;
  const spentMs = monotonicNow() - since;
  // The first release kept no history.
  if (!local.history.find(id)) {
    const rids = local.resources().map(({ config }) => config.rid);
    const startedAt = Math.round(Date.now() - spentMs);
    const { plannedAt = 0 } = local.dataLedger.state.lastRuns[rid] ?? {};
    void local.history.begin(
      { id, rid, startedAt, isScheduled: Math.abs(startedAt - plannedAt) < 1000 },
      rids,
    );
  }
  const run = new TaskRun(local, id, task);
  let end: RecordedEnd = {};
  const awaitCommand = async (view: Resource): Promise<void> => {
    end = stage === 'pre' ? { exit: 'not started' } : ((await task.driver?.awaitRun?.(view)) ?? {});
    // The first release left no trace of a run that had ended, either.
    if (!stage && end.exit === 'not started') end = {};
    run.noteEndedAt(end.at);
    if (end.exit === 'not started') throw new Error('the daemon ended before it had started the command');
    if (end.exit === 'killed') throw new Error('it was killed, and no daemon saw by what');
    if (end.exit) await run.noteExit(end.exit);
  };
  return run.supervise(async (context: ActionContext) => {
    await performBare(context, 'run', task, awaitCommand, spentMs);
    if (!end.exit) return run.noteUnknownEnd();
    if (stage === 'post' && task.values.blocking_post_run)
      return run.noteUnknownEnd('no daemon saw how its blocking_post_run ended');
    if (stage !== 'post' && !local.isFenced(task)) {
      local.ledger.advanceTaskRun(id, 'post');
      await performPostTriggers(context, 'run', task);
    }
    await run.noteSuccess();
  });
}

/** For a run that the ledger has lost, as it does in a reboot. The service may have moved since, so no trigger runs. */
function concludeLost(local: LocalInstance, { id, rid, bootId: startedIn }: RunRecord): Promise<void> {
  const task = taskOf(local, rid);
  if (!task) return local.history.end(id, { result: 'unknown', cause: 'the task was removed' });
  const run = new TaskRun(local, id, task);
  const { exit, at } = readRecordedEnd(local.history.exitFileOf(id));
  run.noteEndedAt(at);
  return run.supervise(async () => {
    if (typeof exit === 'object') {
      try {
        await run.noteExit(exit);
        await run.noteSuccess();
      } catch (error) {
        if (!(error instanceof RunFailed)) throw error;
        await run.noteFailure(error.message);
      }
    } else if (startedIn === bootId()) await run.noteUnknownEnd();
    else {
      await run.noteDown(REBOOTED);
      await run.noteFailure(REBOOTED, 'interrupted');
    }
  });
}
