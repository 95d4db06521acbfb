import { expected } from '../language/converters.js';
import { DAY } from './clock.js';

// The day, week and month fields of a schedule.

interface Days {
  /** Monday is 1. */
  weekdays: number[];
  /** -1 is the month's last day. */
  monthdays: number[];
}

export interface Calendar {
  days: Days[];
  weeks: number[];
  months: number[];
}

export interface CalendarDate {
  weekday: number;
  monthday: number;
  /** -1 on the month's last day. */
  fromEnd: number;
  week: number;
  month: number;
}

/** Something counted from 1 to `size` and then from 1 again. */
interface Cycle {
  size: number;
  names: string[];
  what: string;
}

const WEEKDAY: Cycle = {
  size: 7,
  names: 'monday tuesday wednesday thursday friday saturday sunday'.split(' '),
  what: 'a weekday such as mon, monday or 1 to 7',
};
const MONTHDAY: Cycle = {
  size: 31,
  names: [],
  what: 'a day of the month such as 1 to 31, -2, first or last',
};
const WEEK: Cycle = { size: 53, names: [], what: 'a week from 1 to 53' };
const MONTH: Cycle = {
  size: 12,
  names: 'january february march april may june july august september october november december'.split(' '),
  what: 'a month such as jan, january or 1 to 12',
};
const ORDINALS = ['first 1st', 'second 2nd', 'third 3rd', 'fourth 4th', 'fifth 5th'];

function position(text: string, cycle: Cycle): number | undefined {
  const value = /^\d+$/.test(text)
    ? Number(text)
    : cycle.names.findIndex((name) => text === name || text === name.slice(0, 3)) + 1;
  return value >= 1 && value <= cycle.size ? value : undefined;
}

/** `*`, one value, or a range that may wrap. */
function parseRange(text: string, cycle: Cycle): number[] {
  const ends = text === '*' ? [1, cycle.size] : text.split('-').map((end) => position(end, cycle));
  const [first, last] = [ends[0], ends.at(-1)];
  if (first === undefined || last === undefined || ends.length > 2) throw expected(cycle.what, text);
  const length = ((last - first + cycle.size) % cycle.size) + 1;
  return Array.from({ length }, (_, step) => ((first - 1 + step) % cycle.size) + 1);
}

function parseMonthdays(text: string): number[] {
  if (text === 'last') return [-1];
  const ordinal = ORDINALS.findIndex((spellings) => spellings.split(' ').includes(text)) + 1;
  if (ordinal > 0) return [ordinal];
  if (/^[+-]\d+$/.test(text) && position(text.slice(1), MONTHDAY)) return [Number(text)];
  return parseRange(text, MONTHDAY);
}

function parseDays(text: string): Days {
  const [weekdays, monthdays = '*', extra] = text.split(':');
  if (text === '' || extra !== undefined) throw expected('a day such as mon, mon-fri or *:last', text);
  return { weekdays: parseRange(weekdays || '*', WEEKDAY), monthdays: parseMonthdays(monthdays) };
}

function parseMonths(text: string): number[] {
  if (!text.includes('%')) return parseRange(text, MONTH);
  const [, months, modulus, shift = '0'] = /^([^%]*)%([1-9]\d?)(?:\+(\d\d?))?$/.exec(text) ?? [];
  if (modulus === undefined) throw expected('a month filter such as %2 or jan-jun%2+1', text);
  return parseRange(months || '*', MONTH).filter((month) => (month + Number(shift)) % Number(modulus) === 0);
}

function items(field: string): string[] {
  return field.toLowerCase().split(',');
}

export function parseCalendar(days = '*', weeks = '*', months = '*'): Calendar {
  return {
    days: items(days).map(parseDays),
    weeks: [...new Set(items(weeks).flatMap((item) => parseRange(item, WEEK)))],
    months: [...new Set(items(months).flatMap(parseMonths))],
  };
}

/** The date that starts at the wall time `midnight`. */
export function dateAt(midnight: number): CalendarDate {
  const date = new Date(midnight);
  const weekday = date.getUTCDay() || 7;
  const month = date.getUTCMonth() + 1;
  // An ISO week belongs to the year of its Thursday.
  const thursday = midnight + (4 - weekday) * DAY;
  const newYear = Date.UTC(new Date(thursday).getUTCFullYear(), 0);
  return {
    weekday,
    monthday: date.getUTCDate(),
    fromEnd: (midnight - Date.UTC(date.getUTCFullYear(), month)) / DAY,
    week: Math.floor((thursday - newYear) / (7 * DAY)) + 1,
    month,
  };
}

export function includesDate(calendar: Calendar, date: CalendarDate): boolean {
  return (
    calendar.months.includes(date.month) &&
    calendar.weeks.includes(date.week) &&
    calendar.days.some(
      ({ weekdays, monthdays }) =>
        weekdays.includes(date.weekday) &&
        (monthdays.includes(date.monthday) || monthdays.includes(date.fromEnd)),
    )
  );
}
