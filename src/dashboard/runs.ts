import { isFailure, shortRunId } from '../../crds/task-run.js';
import type { TaskRun } from '../gen/kedge/v1/task_service.js';
import { formatDuration } from '../util/time.js';
import { logTargetOf } from './logs.js';
import type { RunList, RunOutputView, RunView, Tone } from './protocol.js';
import type { Reader } from './reader.js';

const TONES: Record<string, Tone> = { running: 'busy', succeeded: 'good', unknown: 'warn' };

function runView(run: TaskRun): RunView {
  const { id, rid, node, startedAt, durationMs, result, exitCode, signal, cause, isScheduled } = run;
  const isRunning = result === 'running';
  return {
    id,
    shortId: shortRunId(id),
    rid,
    node,
    startedAt,
    duration: durationMs === undefined || isRunning ? undefined : formatDuration(durationMs),
    state: { word: result, tone: TONES[result] ?? (isFailure(result) ? 'bad' : 'idle') },
    isRunning,
    isScheduled,
    exit: signal || (exitCode === undefined ? undefined : `exit ${exitCode}`),
    cause,
  };
}

export async function listRuns(reader: Reader, query: URLSearchParams): Promise<RunList> {
  const { runs, unheard } = await reader.tasks.listRuns({ ref: logTargetOf(query).ref });
  return { runs: runs.map(runView).reverse(), unheard: Object.entries(unheard) };
}

export const readRunOutput = (reader: Reader, query: URLSearchParams): Promise<RunOutputView> =>
  reader.tasks.readOutput({ ...logTargetOf(query), id: query.get('id') ?? '' });
