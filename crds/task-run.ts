/** A run that is `interrupted` was cut short by a reboot. One that is `stopped` was ended by Kedge, and has not failed. */
export type RunResult = 'running' | 'succeeded' | 'failed' | 'stopped' | 'interrupted' | 'unknown';

/** One run of a task, as its node keeps it. It is stored, so its keys never change. Times are in milliseconds. */
export interface RunRecord {
  id: string;
  rid: string;
  isScheduled: boolean;
  bootId: string;
  startedAt: number;
  /** Absent while it runs, and if nobody saw the end. */
  endedAt?: number;
  result: RunResult;
  exitCode?: number;
  signal?: string;
  /** Why it has not succeeded. */
  cause?: string;
  isOutputCut?: boolean;
}

export interface RunOutput {
  text: string;
  /** This is only the end of it. */
  isCut: boolean;
}

export const RUNS_KEPT = 20;
export const RUN_OUTPUT_BYTES = 64 * 1024;

export const isFailure = (result: string): boolean => ['failed', 'interrupted', 'unknown'].includes(result);

export const shortRunId = (id: string): string => id.slice(0, 8);

/** Of one task's runs, oldest first: the latest, those under way, and the latest that has failed however old it is. */
export function runsToKeep(runs: readonly RunRecord[]): RunRecord[] {
  const lastFailure = runs.findLast(({ result }) => isFailure(result));
  return runs.filter(
    (run, index) => index >= runs.length - RUNS_KEPT || run === lastFailure || run.result === 'running',
  );
}
