import { command } from '../../config/language/converters.js';
import { allLive, type Keywords } from '../../config/language/keyword.js';
import { ShuttingDown } from '../../errors.js';
import { isExitRecorder, noteCutShort, readRecordedEnd } from '../../host/process/exit-record.js';
import { TIMEOUT_GRACE_MS } from '../../host/process/processes.js';
import { abortable, TimedOut } from '../../util/time.js';
import type { Driver, Resource } from '../driver.js';
import { commandFor, commandLabel, DEFAULT_STOP_GRACE_MS, processKeywords } from '../process-keywords.js';
import { taskKeywords, taskStatus } from './keywords.js';

// Each run reads the keywords afresh, so no change needs a restart.
const keywords = allLive({
  command: {
    type: command,
    required: true,
    inherit: 'never',
    aliases: ['run_command'],
    example: 'pg_dumpall -f /srv/dump.sql',
    text: 'What to run.',
  },
  stop: {
    type: command,
    inherit: 'never',
    text: 'A command that ends the runs that are under way when the service stops. What remains is signalled.',
  },
  ...taskKeywords,
  ...processKeywords,
} as const satisfies Keywords);

type Task = Resource<typeof keywords>;

/** Ends the run's whole tree if its time is up or it is stopped. It outlives the daemon. */
async function supervised<T>(task: Task, work: Promise<T>): Promise<T> {
  try {
    return await abortable(work, task.signal);
  } catch (error) {
    const graceMs =
      error instanceof TimedOut ? TIMEOUT_GRACE_MS : (task.values.stop_timeout ?? DEFAULT_STOP_GRACE_MS);
    if (error instanceof ShuttingDown) throw error;
    noteCutShort(task.exitFile ?? '');
    await task.processes.terminate(graceMs, task.shutdown, isExitRecorder);
    throw error;
  }
}

export const taskHost: Driver<typeof keywords> = {
  id: 'task.host',
  summary: 'A command that runs on the host, by its schedule or by `run`.',
  keywords,
  isFoundation: false,
  isOnBlockDevice: false,
  label: (values) => commandLabel(values.command),

  status: async ({ values, task }) => taskStatus(values, task),

  async start() {
    // Being started only puts the schedule into effect.
  },

  async stop(task) {
    if (!task.values.stop || !task.task?.running) return;
    await task.commands.run(await commandFor(task, task.values.stop), task.signal);
  },

  async run(task, environment) {
    const { exitFile = '' } = task;
    const base = await commandFor(task, task.values.command);
    const launched = await task.processes.launch(
      { ...base, env: { ...base.env, ...environment }, exitFile },
      task.values.log ? task.output : 'ignore',
    );
    const exit = await supervised(task, launched.exited);
    const recorded = readRecordedEnd(exitFile).exit;
    // Someone has killed the shell above the command, which must not go on with nothing to watch it.
    if (exit.signal && recorded === 'killed') await task.processes.terminate(TIMEOUT_GRACE_MS, task.shutdown);
    // Node has no name for a real-time signal, and reports a death by one as code 0.
    return typeof recorded === 'object' && recorded.signal ? recorded : exit;
  },

  async awaitRun(task) {
    const { exitFile = '' } = task;
    const [main] = await task.processes.members();
    // Once the end is on record, a member is only something that the run has left behind.
    const early = readRecordedEnd(exitFile);
    if (!main || early.at !== undefined) return early;
    await supervised(task, task.processes.endsWithin(main, Number.POSITIVE_INFINITY, task.shutdown));
    const end = readRecordedEnd(exitFile);
    if (end.exit === 'killed') await task.processes.terminate(TIMEOUT_GRACE_MS, task.shutdown);
    return { at: Date.now(), ...end };
  },
};
