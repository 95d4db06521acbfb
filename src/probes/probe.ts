import { describeExit, type Exit, hasRunToEnd } from '../host/process/spawn.js';
import { oneLine, shorten } from '../util/text.js';
import { formatAddress, type ProbeAddress } from './address.js';

// What a probe is, and what it answers.

const LONGEST_OUTPUT = 200;

/** An address, a command, or a container's own health check. */
export type ProbeTarget = ProbeAddress | string[] | 'healthcheck';

export const isAddress = (target: unknown): target is ProbeAddress =>
  typeof target === 'object' && target !== null && 'scheme' in target;

export interface Probe {
  target: ProbeTarget;
  /** What an HTTP or gRPC probe asks for, in place of the address's host. */
  hostName?: string;
  intervalMs: number;
  timeoutMs: number;
  /** How many results in a row turn the verdict. */
  failures: number;
  successes: number;
}

export interface ProbeFailure {
  /** `unknown` is for a probe that could not be made, which says nothing of the app. */
  outcome: 'failed' | 'unknown';
  /** Such as `answered 503`. Unlike the output, it is the same for as long as the fault is. */
  what: string;
  output?: string;
}

export type ProbeResult = { outcome: 'passed' } | ProbeFailure;

export const PASSED: ProbeResult = { outcome: 'passed' };
export const failed = (what: string, output?: string): ProbeFailure => ({ outcome: 'failed', what, output });
export const notMade = (why: string): ProbeFailure => ({
  outcome: 'unknown',
  what: `could not be probed: ${why}`,
});

export function resultOfExit(exit: Exit, output: string): ProbeResult {
  if (exit.code === 0) return PASSED;
  return {
    outcome: exit.signal || hasRunToEnd(exit) ? 'failed' : 'unknown',
    what: describeExit(exit),
    output,
  };
}

function printable(text: string): string {
  // biome-ignore lint/suspicious/noControlCharactersInRegex: these are a terminal's colours
  return oneLine(text.replace(/\x1b\[[\d;]*[a-z]/gi, '').replace(/\p{C}/gu, ' '));
}

/** A clause. Secrets are hidden before anything is cut, as half of one would not be recognized. */
export function describeFailure(
  target: ProbeTarget,
  { what, output = '' }: ProbeFailure,
  hide: (text: string) => string,
): string {
  let name = isAddress(target) ? hide(formatAddress(target)) : "the container's health check";
  if (Array.isArray(target))
    name = `\`${shorten(printable(hide(target.join(' ').replace(/^\/bin\/sh -c /, ''))), 80)}\``;
  const text = printable(hide(output)).replace(/\.$/, '');
  const end = text.length > LONGEST_OUTPUT ? `…${text.slice(-LONGEST_OUTPUT).replace(/^\p{Cs}/u, '')}` : text;
  return `${name} ${printable(hide(what))}${end ? `: ${end}` : ''}`;
}
