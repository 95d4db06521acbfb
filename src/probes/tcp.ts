import { connect } from 'node:net';
import { hasCode, messageOf } from '../errors.js';
import type { ProbeAddress } from './address.js';
import { failed, notMade, PASSED, type ProbeFailure, type ProbeResult } from './probe.js';
import { afterListening, timedOut } from './timeout.js';

/** Begins a probe, and returns the way to close what it has opened. Only the first answer counts. */
export type Exchange = (answer: (result: ProbeResult) => void) => () => void;

type Listener = Pick<ProbeAddress, 'host' | 'port'>;

const REFUSED = failed('refused the connection');

export function failureOf(error: Error): ProbeFailure {
  // A name with several addresses gives an error for each.
  const errors: unknown[] = error instanceof AggregateError ? error.errors : [error];
  // A host without IPv6 may still have ::1 for localhost, and nothing can listen there.
  const fault = errors.find((one) => !hasCode(one, 'ECONNREFUSED', 'EADDRNOTAVAIL', 'EAFNOSUPPORT'));
  if (!fault && errors.some((one) => hasCode(one, 'ECONNREFUSED'))) return REFUSED;
  const cause = fault ?? errors[0];
  if (hasCode(cause, 'EMFILE', 'ENFILE', 'ENOMEM', 'ENOBUFS'))
    return notMade('the daemon is out of files or memory');
  return failed('gave no answer', messageOf(cause));
}

/** Rejects only with the signal's reason. */
export function carryOut(exchange: Exchange, timeoutMs: number, signal: AbortSignal): Promise<ProbeResult> {
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const end = (): void => {
      signal.removeEventListener('abort', onAbort);
      cancel();
      close();
    };
    const answer = (result: ProbeResult): void => {
      resolve(result);
      end();
    };
    const onAbort = (): void => {
      reject(signal.reason);
      end();
    };
    const close = exchange(answer);
    const cancel = afterListening(timeoutMs, () => answer(timedOut(timeoutMs)));
    signal.addEventListener('abort', onAbort);
  });
}

export const overTcp =
  ({ host, port }: Listener): Exchange =>
  (answer) => {
    const socket = connect({ host, port }, () => answer(PASSED));
    socket.on('error', (error) => answer(failureOf(error)));
    return () => socket.destroy();
  };

/** Only a refusal shows that an app is down. One that hangs, or answers with an error, may still write. */
export async function presenceAt(
  listener: Listener,
  timeoutMs: number,
  signal: AbortSignal,
): Promise<'up' | 'down' | 'unknown'> {
  const result = await carryOut(overTcp(listener), timeoutMs, signal);
  if (result === REFUSED) return 'down';
  return result.outcome === 'passed' ? 'up' : 'unknown';
}
