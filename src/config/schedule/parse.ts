import { expected, parseDuration } from '../language/converters.js';
import type { KeywordType } from '../language/keyword.js';
import { splitOnSpace } from '../language/words.js';
import { type Calendar, parseCalendar } from './calendar.js';
import { DAY, SECOND } from './clock.js';

/** A window of the day. All amounts are milliseconds. */
export interface TimeRange {
  /** Since midnight. */
  start: number;
  /** Just past the last second. More than a day if the window crosses midnight. */
  end: number;
  interval?: number;
  random: boolean;
}

export interface Rule extends Calendar {
  exclude: boolean;
  times: TimeRange[];
}

export interface Schedule {
  rules: Rule[];
}

// These bound the work of the search for the next run.
const MAX_LENGTH = 1000;
const MAX_RANGES = 64;
const MAX_INTERVAL = 3650 * DAY;

function parseTime(text: string): number {
  const [, hours, minutes, seconds = '0'] = /^([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?$/.exec(text) ?? [];
  if (hours === undefined) throw expected('a time from 00:00 to 23:59:59', text);
  return ((Number(hours) * 60 + Number(minutes)) * 60 + Number(seconds)) * SECOND;
}

function parseWindow(text: string): { start: number; end: number } {
  if (text === '' || text === '*') return { start: 0, end: DAY };
  const [from = '', to = from, extra] = text.split('-');
  if (!from || !to || extra !== undefined) throw expected('a window such as 08:00-17:30', text);
  const start = parseTime(from);
  const last = parseTime(to);
  return { start, end: last + SECOND + (last < start ? DAY : 0) };
}

function parseInterval(text: string): number {
  let interval: number;
  try {
    interval = Math.ceil(parseDuration(text, 'm'));
  } catch {
    throw expected('an interval such as @10 (minutes), @30s or @1d', `@${text}`);
  }
  if (interval > MAX_INTERVAL) throw expected('an interval of at most 10y', `@${text}`);
  return interval;
}

function parseTimeRange(text: string): TimeRange {
  const random = text.startsWith('~');
  const [window = '', interval, extra] = text.slice(random ? 1 : 0).split('@');
  if (text === '' || extra !== undefined) throw expected('a time range such as 08:00-17:30@10', text);
  return {
    ...parseWindow(window),
    ...(interval === undefined ? {} : { interval: parseInterval(interval) }),
    random,
  };
}

function parseRule(text: string): Rule {
  const exclude = text.startsWith('!');
  const [times, days, weeks, months, extra] = splitOnSpace(text.slice(exclude ? 1 : 0));
  if (times === undefined || extra !== undefined) throw expected('times [days [weeks [months]]]', text);
  return {
    exclude,
    times: times
      .split(',')
      .map(parseTimeRange)
      .filter((range) => range.interval !== 0),
    ...parseCalendar(days, weeks, months),
  };
}

function parseArray(text: string): string[] {
  try {
    const items: unknown = JSON.parse(text);
    if (Array.isArray(items) && items.every((item) => typeof item === 'string')) return items;
  } catch {
    // The message below helps more than that of JSON.parse.
  }
  throw expected('a JSON array of strings such as ["@10", "!12:00-13:00"]', text);
}

function parseSchedule(text: string): Schedule {
  if (text.length > MAX_LENGTH) throw expected(`a schedule of at most ${MAX_LENGTH} characters`, text);
  const rules = (text.trimStart().startsWith('[') ? parseArray(text) : [text])
    .map((item) => item.trim())
    .filter((item) => item !== '')
    .map(parseRule)
    .filter((rule) => rule.times.length > 0);
  if (rules.flatMap((rule) => rule.times).length > MAX_RANGES) {
    throw expected(`at most ${MAX_RANGES} time ranges`, text);
  }
  return { rules };
}

export const schedule: KeywordType<Schedule> = { name: 'schedule', acceptsEmpty: true, parse: parseSchedule };
