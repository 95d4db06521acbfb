import { actionKeywords } from '../../config/keywords/resource.js';
import { boolean, command, duration, integer, oneOf, timeLimit } from '../../config/language/converters.js';
import type { Keywords, Values } from '../../config/language/keyword.js';
import { schedule } from '../../config/schedule/parse.js';
import type { Observation, TaskState } from '../driver.js';
import { returnCodes } from '../process-keywords.js';

/** What every kind of task has. The lifecycle honours these, so a task's driver only runs its command. */
export const taskKeywords = {
  schedule: {
    type: schedule,
    inheritsFrom: 'run_schedule',
    example: '00:00-01:00 mon',
    text: 'When to run, while the service is started. Unset, only `run` does. In DEFAULT it is spelled `run_schedule`.',
  },
  max_delay: {
    type: timeLimit,
    default: '15m',
    inherit: 'never',
    feature: 'task-delays',
    text: 'How late a scheduled run may be before the task is overdue. 0 means that it never is.',
  },
  max_parallel: {
    type: integer(1),
    default: '1',
    inherit: 'never',
    text: 'How many runs may be under way at once. A further one is refused.',
  },
  retcodes: {
    type: returnCodes,
    default: '0:up 1:down',
    text: 'The status for each exit code; any other means warn. A run has succeeded if its status is up or n/a.',
  },
  check: {
    type: oneOf('last_run', 'last_run_warn'),
    inherit: 'never',
    text: "`last_run` makes the last run's result the status, and `last_run_warn` shows a failure as a warning. Unset, the status is n/a.",
  },
  on_error: { type: command, text: 'A command to run after a run that has failed.' },
  confirmation: {
    type: boolean,
    default: 'false',
    scopable: false,
    text: 'Ask before each run. Such a task is never run by its schedule.',
  },
  snooze: {
    type: duration,
    text: "For this long from the start of a run, the service's events are no warnings, and its status has `snoozedUntil`.",
  },
  log: { type: boolean, default: 'true', text: 'Keep what the task prints.' },
  timeout: {
    type: timeLimit,
    default: '0',
    text: 'How long a run may take before its whole process tree is killed. 0 means no limit.',
  },
  ...actionKeywords('run'),
} as const satisfies Keywords;

export type TaskValues = Values<typeof taskKeywords>;

export function taskStatus({ check, max_parallel }: TaskValues, task: TaskState | undefined): Observation {
  const log: Observation['log'] = [];
  if (task && task.running >= max_parallel && max_parallel > 1) {
    log.push({ level: 'info', message: `all ${max_parallel} runs that max_parallel allows are under way` });
  }
  const last = task?.last;
  if (!check || !last?.status) return { status: 'n/a', log };
  if (last.status !== 'up' && last.status !== 'n/a') {
    log.push({ level: check === 'last_run' ? 'info' : 'warn', message: `the last run ${last.result}` });
  }
  return { status: check === 'last_run' ? last.status : 'n/a', log };
}
