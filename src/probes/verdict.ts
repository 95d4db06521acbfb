import type { Probe, ProbeFailure, ProbeResult } from './probe.js';

// What a run of results adds up to. Pure: times are passed in, on the monotonic clock.

/** A fault that keeps changing is quoted anew this many times, and then only once in a while. */
const FREE_QUOTES = 3;
const REQUOTE_MS = 60_000;

export interface Verdict {
  isPassing: boolean;
  /** Since when it has passed. Absent while the verdict is one that was taken over. */
  since?: number;
  /** The probe has reached a threshold, either way. */
  isOwn?: boolean;
  /** The failure that is shown, which is not always the last. */
  failure?: ProbeFailure;
  quotes?: { count: number; at: number };
  /** The passes in a row, or below zero the failures. */
  streak?: number;
}

export function quoting(verdict: Verdict, failure: ProbeFailure, now: number): Verdict {
  const { count = 0, at = now } = verdict.quotes ?? {};
  if (verdict.failure?.what === failure.what || (count >= FREE_QUOTES && now - at < REQUOTE_MS))
    return verdict;
  return { ...verdict, failure, quotes: { count: count + 1, at: now } };
}

export function judge(
  verdict: Verdict,
  result: ProbeResult,
  { failures, successes }: Pick<Probe, 'failures' | 'successes'>,
  now: number,
): Verdict {
  const { isPassing, since = now, streak: before = 0 } = verdict;
  if (result.outcome === 'passed') {
    const streak = Math.max(before, 0) + 1;
    return isPassing || streak >= successes
      ? { isPassing: true, isOwn: true, since, streak }
      : { ...verdict, streak };
  }
  const streak = Math.min(before, 0) - 1;
  if (!isPassing) return { ...quoting(verdict, result, now), isOwn: true, streak };
  if (-streak < failures) return { ...verdict, streak };
  return quoting({ isPassing: false, isOwn: true, streak }, result, now);
}
