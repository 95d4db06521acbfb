import { createHash } from 'node:crypto';
import { contains, DAY, MINUTE, momentOf, momentsOf, SECOND, type Span, shift, wallTime } from './clock.js';
import type { Schedule, TimeRange } from './parse.js';
import { daysFrom, openMoments, type Window } from './windows.js';

interface Options {
  now: number;
  lastRun: number | undefined;
  /** Decides the moments that `~` picks. */
  seed: string;
}

/** A last run further ahead than this was dated by a wrong clock, and is not waited for. */
const MAX_STEP_BACK = 2 * DAY;

function isRandom({ random, interval, start, end }: TimeRange): boolean {
  return random && (interval === undefined || interval >= end - start - SECOND);
}

function runsOnce(range: TimeRange): boolean {
  return range.interval === undefined || range.interval >= range.end - range.start || isRandom(range);
}

/** Windows that fill the day follow each other at once, so only an interval keeps their runs apart. */
function intervalOf(range: TimeRange): number | undefined {
  const fillsDay = range.end - range.start > DAY - MINUTE;
  return range.interval ?? (fillsDay && !range.random ? DAY : undefined);
}

/** Whole days are counted on the wall clock, or a 23-hour day would push a run out of its window. */
function addInterval(moment: number, interval: number): number {
  return interval % DAY === 0 ? momentOf(wallTime(moment) + interval) : moment + interval;
}

/** The earliest moment that the time since the last run allows. */
function restedAt(range: TimeRange, { now, lastRun }: Options): number {
  const interval = intervalOf(range);
  if (lastRun === undefined || interval === undefined) return now;
  const ahead = lastRun - now;
  if (runsOnce(range)) {
    if (ahead > MAX_STEP_BACK) return now;
  } else if (ahead >= interval) {
    // Keeping the beat of the last run gives the same answer however often the caller asks.
    return now + (ahead % interval);
  }
  return Math.max(now, addInterval(lastRun, interval));
}

function hasRun(window: Span, { now, lastRun }: Options): boolean {
  if (lastRun === undefined) return false;
  const moments = momentsOf(window);
  if (lastRun - now > MAX_STEP_BACK) return moments.some((span) => contains(span, lastRun));
  return lastRun >= moments[0].start;
}

/** One of the spans' whole seconds, the same for the same key. */
function pickMoment(spans: Span[], key: string): number {
  const seconds = spans.reduce((sum, { start, end }) => sum + end - start, 0) / SECOND;
  let offset = (createHash('sha256').update(key).digest().readUInt32BE() % seconds) * SECOND;
  for (const { start, end } of spans) {
    if (offset < end - start) return start + offset;
    offset -= end - start;
  }
  return Infinity;
}

/** Infinity if the window has no run left. */
function runIn(window: Window, midnight: number, rested: number, options: Options): number {
  const whole = shift(window.range, midnight);
  if (whole.end + DAY < rested) return Infinity;
  if (runsOnce(window.range) && hasRun(whole, options)) return Infinity;
  const spans = openMoments(window, midnight);
  const earliest = isRandom(window.range)
    ? Math.max(rested, pickMoment(spans, `${options.seed} ${whole.start} ${whole.end}`))
    : rested;
  return Math.max(earliest, spans.find(({ end }) => end > earliest)?.start ?? Infinity);
}

/** The earliest moment from `now` on at which a run is allowed, or undefined if there is none. */
export function nextRun(schedule: Schedule, options: Options): number | undefined {
  const ranges = schedule.rules.flatMap((rule) => (rule.exclude ? [] : rule.times));
  if (ranges.length === 0) return undefined;
  const rested = new Map(ranges.map((range) => [range, restedAt(range, options)]));
  // Yesterday's windows may still be open, and a clock change may repeat the end of yesterday.
  const first = (Math.floor(wallTime(options.now) / DAY) - 2) * DAY;
  let best = Infinity;
  for (const [midnight, windows] of daysFrom(schedule.rules, first)) {
    // No time zone is a whole day ahead of UTC.
    if (midnight - DAY > best) break;
    for (const window of windows) {
      best = Math.min(best, runIn(window, midnight, rested.get(window.range) ?? options.now, options));
    }
  }
  return best === Infinity ? undefined : best;
}
