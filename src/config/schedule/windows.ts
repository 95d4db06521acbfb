import { dateAt, includesDate } from './calendar.js';
import { contains, DAY, momentsOf, type Span, shift, subtract, wallTime } from './clock.js';
import type { Rule, TimeRange } from './parse.js';

/** A time range on a day that it applies to. Spans are wall times counted from that day's midnight. */
export interface Window {
  range: TimeRange;
  /** What the exclusions leave of the range. Never empty. */
  open: Span[];
  excluded: Span[];
}

// Dates, weekdays and week numbers line up again after 28 years, or 40 across 2100. An interval adds 10.
const SEARCH_DAYS = 51 * 366;

function rulesOn(rules: Rule[], midnight: number): boolean[] {
  const date = dateAt(midnight);
  return rules.map((rule) => includesDate(rule, date));
}

/** `applying` tells which rules apply on the day before, the day itself and the day after. */
function windowsOf(rules: Rule[], applying: boolean[][]): Window[] {
  const rangesOn = (day: number, exclude: boolean): TimeRange[] =>
    rules.flatMap((rule, index) =>
      rule.exclude === exclude && applying[day + 1]?.[index] ? rule.times : [],
    );
  const excluded = [-1, 0, 1].flatMap((day) => rangesOn(day, true).map((range) => shift(range, day * DAY)));
  return rangesOn(0, false)
    .map((range) => ({ range, excluded, open: excluded.reduce<Span[]>(subtract, [range]) }))
    .filter(({ open }) => open.length > 0);
}

/** Each day's midnight and windows, from the wall time `first` until no new kind of day can come. */
export function* daysFrom(rules: Rule[], first: number): Generator<[number, Window[]]> {
  // A schedule that never runs is searched to the end, but has few kinds of day.
  const known = new Map<string, Window[]>();
  const applying = [rulesOn(rules, first - DAY), rulesOn(rules, first)];
  for (let midnight = first; midnight < first + SEARCH_DAYS * DAY; midnight += DAY) {
    applying.push(rulesOn(rules, midnight + DAY));
    const kind = JSON.stringify(applying);
    const windows = known.get(kind) ?? windowsOf(rules, applying);
    known.set(kind, windows);
    yield [midnight, windows];
    applying.shift();
  }
}

/** The moments at which a window is open, in order. */
export function openMoments({ open, excluded }: Window, midnight: number): Span[] {
  return (
    open
      .flatMap((span) => momentsOf(shift(span, midnight)))
      // A span moved out of a skipped hour may have landed on an exclusion.
      .filter(({ start }) => !excluded.some((span) => contains(span, wallTime(start) - midnight)))
      .sort((a, b) => a.start - b.start)
  );
}
