import { describeExit, type Exit } from '../../host/process/spawn.js';
import type { Observation } from '../driver.js';
import type { OcfAction } from './ocf-metadata.js';

// What an agent's exit codes mean, by version 1.1 of the OCF resource agent API.

export const SUCCESS = 0;
export const NOT_RUNNING = 7;
export const EXIT_REASON_PREFIX = 'ocf-exit-reason:';
const NOT_INSTALLED = 5;
const RUNNING = [SUCCESS, 8];
const DEGRADED = [190, 191];
const PROMOTED = [8, 191];
export const FAILED_PROMOTED = 9;
export const UP_CODES = [...RUNNING, ...DEGRADED];
/** Faults of the set-up, which a stop would not mend. */
export const UNUSABLE = [2, 3, 4, NOT_INSTALLED, 6];

const MEANINGS: Record<number, string> = {
  1: 'an unspecified error',
  2: 'a parameter is not valid on this host',
  3: 'the agent does not implement the action',
  4: 'not enough privileges',
  5: 'something that it needs is not installed',
  6: 'the parameters are not valid',
  7: 'not running',
  8: 'running as promoted',
  9: 'failed as promoted',
  190: 'degraded',
  191: 'degraded as promoted',
};

export interface AgentResult extends Exit {
  action: OcfAction;
  output: string;
}

export const isRunning = ({ code }: Exit): boolean => UP_CODES.includes(code ?? -1);
export const isPromoted = ({ code }: Exit): boolean => PROMOTED.includes(code ?? -1);
export const isUnusable = ({ code }: Exit): boolean => UNUSABLE.includes(code ?? -1);

/** The last reason that the agent gave. Older agents give none, and only log an error. */
function reasonIn(output: string): string | undefined {
  const last = (pattern: RegExp) => [...output.matchAll(pattern)].at(-1)?.[1]?.trim().slice(0, 500);
  return last(new RegExp(`^${EXIT_REASON_PREFIX}(.+)`, 'gm')) ?? last(/\bERROR: (.+)/g);
}

export function describeResult(result: AgentResult): string {
  const meaning = MEANINGS[result.code ?? -1];
  const reason = reasonIn(result.output);
  return `the agent's ${result.action} ${describeExit(result)}${meaning ? ` (${meaning})` : ''}${reason ? `: ${reason}` : ''}`;
}

export function observationOf(result: AgentResult, isProbe: boolean): Observation {
  const saying = (level: 'info' | 'warn') => [{ level, message: describeResult(result) }];
  if (RUNNING.includes(result.code ?? -1)) return { status: 'up' };
  // It still serves, and a status of warn would have it restarted.
  if (isRunning(result)) return { status: 'up', log: saying('warn') };
  if (result.code === NOT_RUNNING) return { status: 'down', log: isProbe ? [] : saying('info') };
  return { status: isProbe && result.code === NOT_INSTALLED ? 'down' : 'warn', log: saying('warn') };
}
