import fc from 'fast-check';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { nextRun } from '../../src/config/schedule/next-run.js';
import { schedule } from '../../src/config/schedule/parse.js';
import { SEED } from '../support/config.js';

const MINUTE = 60_000;
const DAY = 1440 * MINUTE;

beforeEach(() => vi.stubEnv('TZ', 'Europe/Paris'));
afterEach(() => vi.unstubAllEnvs());

/** A local time, in 2026 unless it has a year. 5 January is a Monday. */
const at = (text) => new Date((/^\d{4}/.test(text) ? text : `2026-${text}`).replace(' ', 'T')).getTime();
const next = (text, now, lastRun, seed = 'task') => nextRun(schedule.parse(text), { now, lastRun, seed });

/** The runs of a scheduler on a fake clock. */
function runs(text, from, count, seed) {
  const moments = [];
  while (moments.length < count) moments.push(next(text, moments.at(-1) ?? from, moments.at(-1), seed));
  return moments;
}

test.each([
  ['@10', '01-05 00:30, 01-05 00:40'],
  ['*@10m', '01-05 00:30, 01-05 00:40'],
  ['@10s', '01-05 00:30, 01-05 00:30:10'],
  ['*', '01-05 00:30, 01-06 00:30, 01-07 00:30'],
  ['00:00-23:59', '01-05 00:30, 01-06 00:30'],
  ['09:00', '01-05 09:00, 01-06 09:00, 01-07 09:00'],
  ['04:00-06:00@60', '01-05 04:00, 01-05 05:00, 01-05 06:00, 01-06 04:00'],
  ['00:00-06:00@60', '01-05 00:30, 01-05 01:30'],
  ['~00:00-06:00@60', '01-05 00:30, 01-05 01:30'],
  ['00:00-02:00', '01-05 00:30, 01-06 00:00, 01-07 00:00'],
  ['00:00-02:00@121', '01-05 00:30, 01-06 00:00, 01-07 00:00'],
  ['01:00-02:00@1d', '01-05 01:00, 01-06 01:00'],
  ['23:00-00:59', '01-05 00:30, 01-05 23:00, 01-06 23:00'],
  ['23:00-00:59@60 mon', '01-05 23:00, 01-06 00:00, 01-12 23:00'],
  ['08:00-09:00,20:00-21:00', '01-05 08:00, 01-05 20:00, 01-06 08:00'],
  ['00:00-01:00 mon', '01-05 00:30, 01-12 00:00'],
  ['@60 mon-fri', '01-05 00:30, 01-05 01:30'],
  ['9:00 Saturday-1', '01-05 09:00, 01-10 09:00, 01-11 09:00, 01-12 09:00, 01-17 09:00'],
  ['* *:last', '01-31 00:00, 02-28 00:00'],
  ['* :-2', '01-30 00:00, 02-27 00:00'],
  ['* :5', '01-05 00:30, 02-05 00:00'],
  ['* :first,:2nd,:+3', '02-01 00:00, 02-02 00:00, 02-03 00:00, 03-01 00:00'],
  ['* fri:last', '07-31 00:00'],
  ['03:00 sun:1-7', '02-01 03:00, 03-01 03:00, 04-05 03:00'],
  ['* :1 1-10', '02-01 00:00, 03-01 00:00, 2027-02-01 00:00'],
  ['* fri 53', '2027-01-01 00:00'],
  ['* :1 * jan-feb', '02-01 00:00, 2027-01-01 00:00'],
  ['* :1 * %2+1', '03-01 00:00, 05-01 00:00'],
  ['* :1 * dec-mar%2', '02-01 00:00, 12-01 00:00'],
  ['* mon:29 * feb', '2044-02-29 00:00, 2072-02-29 00:00, 2112-02-29 00:00'],
  ['@10y', '01-05 00:30, 2036-01-03 00:30'],
])('%s runs at %s', (text, times) => {
  const moments = times.split(', ').map(at);
  expect(runs(text, at('01-05 00:30'), moments.length)).toEqual(moments);
});

test.each(['', '[]', '@0', '*@0', '!09:00', '* :31 * feb', '["@1s", "!*"]', '["09:00", "!08:00-10:00"]'])(
  '%j never runs',
  (text) => expect(next(text, at('01-05 00:00'))).toBeUndefined(),
);

test('the largest impossible schedule is searched to the end', () => {
  const days = Array.from({ length: 31 }, (_, day) => [`@1s :${day + 1}`, `!* :${day + 1}`]);
  expect(next(JSON.stringify(days.flat()), at('01-05 00:00'))).toBeUndefined();
});

test('exclusions win', () => {
  const text = '["@10", "!12:00-13:00", "! * sun"]';
  expect(runs(text, at('01-05 11:50'), 2)).toEqual(['01-05 11:50', '01-05 13:00:01'].map(at));
  expect(runs(text, at('01-10 23:55'), 2)).toEqual(['01-10 23:55', '01-12 00:00'].map(at));
});

test.each([
  ['24:00', 'a time from 00:00 to 23:59:59, not "24:00"'],
  ['09:00-', 'a window such as 08:00-17:30, not "09:00-"'],
  ['09:00,', 'a time range'],
  ['@soon', 'an interval such as'],
  ['@11y', 'at most 10y'],
  ['* mon-fry', 'a weekday such as mon, monday or 1 to 7, not "mon-fry"'],
  ['* :32', 'a day of the month'],
  ['* *:%2+1', 'a day of the month'],
  ['* * 54', 'a week from 1 to 53, not "54"'],
  ['* * * 13', 'a month such as'],
  ['* * * %0', 'a month filter'],
  ['* * * * *', 'times [days [weeks [months]]]'],
  ['!', 'times [days [weeks [months]]]'],
  ['["@10", 1]', 'a JSON array of strings'],
  ['[@10]', 'a JSON array of strings'],
])('refuses %j', (text, message) => expect(() => schedule.parse(text)).toThrow(message));

test('refuses long input', () => {
  expect(() => schedule.parse('['.repeat(1e6))).toThrow('at most 1000 characters');
  expect(() => schedule.parse(`${'*,'.repeat(64)}*`)).toThrow('at most 64 time ranges');
});

test('is plain JSON', () => {
  const parsed = schedule.parse('["~01:00-02:00,@5 :last", "! * sun"]');
  expect(JSON.parse(JSON.stringify(parsed))).toStrictEqual(parsed);
});

test.each([
  ['~00:00-06:00', 6],
  ['["~00:00-06:00", "!02:00-07:00"]', 2],
])('%s picks one stable moment a day', (text, hours) => {
  const from = at('01-05 00:00');
  const moments = runs(text, from, 30);
  const offsets = moments.map((moment, day) => moment - from - day * DAY);
  expect(offsets.filter((offset) => offset < 0 || offset > hours * 60 * MINUTE)).toEqual([]);
  expect(new Set(offsets).size).toBeGreaterThan(25);
  expect(next(text, moments[1] - 1, moments[0])).toBe(moments[1]);
  expect(runs(text, from, 30, 'other')).not.toEqual(moments);
});

test.each([
  ['Europe/Paris', '02:30', '03-28 02:30+01:00, 03-29 03:00+02:00, 03-30 02:30+02:00'],
  ['Europe/Paris', '02:30', '10-24 02:30+02:00, 10-25 02:30+02:00, 10-26 02:30+01:00'],
  ['Europe/Paris', '09:00@1d', '03-28 09:00+01:00, 03-29 09:00+02:00'],
  ['Europe/Paris', '*', '03-28 23:30+01:00, 03-29 23:30+02:00'],
  ['Europe/Paris', '@60', '10-25 02:30+02:00, 10-25 02:30+01:00, 10-25 03:30+01:00'],
  ['Europe/Paris', '["@30", "!02:00-02:29:59"]', '10-25 02:30+02:00, 10-25 02:30+01:00'],
  ['Europe/Paris', '["02:30", "!03:00-04:00"]', '03-28 02:30+01:00, 03-30 02:30+02:00'],
  ['Europe/Paris', '["02:30", "!02:00-02:45 sun"]', '03-28 02:30+01:00, 03-30 02:30+02:00'],
  ['Australia/Lord_Howe', '02:15', '10-03 02:15+10:30, 10-04 02:30+11:00, 10-05 02:15+11:00'],
  ['Australia/Lord_Howe', '01:45', '04-04 01:45+11:00, 04-05 01:45+11:00, 04-06 01:45+10:30'],
])('in %s, %s runs at %s, whenever another node takes over', (zone, text, times) => {
  vi.stubEnv('TZ', zone);
  const moments = times.split(', ').map(at);
  expect(runs(text, moments[0], moments.length)).toEqual(moments);
  for (let now = moments[0]; now <= moments.at(-1); now += 15 * MINUTE) {
    const lastRun = moments.findLast((moment) => moment < now);
    expect(next(text, now, lastRun)).toBe(moments.find((moment) => moment >= now));
  }
});

test.each([
  ['09:00-10:00', '01-05 08:00', '01-05 09:00', '01-06 09:00'],
  ['08:00,09:00', '01-05 07:00', '01-05 09:00', '01-06 08:00'],
  ['09:00', '01-05 08:00', '06-01 09:00', '01-05 09:00'],
  ['@10s', '01-05 08:00:03', '01-05 09:00', '01-05 08:00:10'],
  ['@10s', '01-05 08:59:59.999', '01-05 09:00', '01-05 09:00:10'],
])('%s, set back to %s after a run at %s, goes on at %s', (text, now, lastRun, moment) =>
  expect(next(text, at(now), at(lastRun))).toBe(at(moment)),
);

const minuteOfDay = fc.integer({ min: 0, max: 1439 });
const anyRule = fc.record({
  exclude: fc.boolean(),
  from: minuteOfDay,
  to: minuteOfDay,
  every: fc.integer({ min: 1, max: 600 }),
  weekdays: fc.subarray([1, 2, 3, 4, 5, 6, 7], { minLength: 1 }),
});
const clock = (minute) => new Date(minute * MINUTE).toISOString().slice(11, 16);
const spell = ({ exclude, from, to, every, weekdays }) =>
  `${exclude ? '!' : ''}${clock(from)}-${clock(to)}:59@${every} ${weekdays}`;

function covers({ from, to, weekdays }, moment) {
  const date = new Date(moment);
  const minute = date.getHours() * 60 + date.getMinutes();
  const today = weekdays.includes(date.getDay() || 7) && minute >= from;
  if (from <= to) return today && minute <= to;
  return today || (weekdays.includes((date.getDay() + 6) % 7 || 7) && minute <= to);
}

test('agrees with trying every minute', () => {
  const check = (rules, start, ago) => {
    const now = at('01-05 00:00') + start * MINUTE;
    const lastRun = now - ago * MINUTE;
    const isRested = ({ every }, moment) => moment - lastRun >= every * MINUTE;
    const isAllowed = (moment) =>
      rules.some((rule) => !rule.exclude && isRested(rule, moment) && covers(rule, moment)) &&
      !rules.some((rule) => rule.exclude && covers(rule, moment));
    const minutes = Array.from({ length: 8 * 1440 }, (_, minute) => now + minute * MINUTE);
    expect(next(JSON.stringify(rules.map(spell)), now, lastRun)).toBe(minutes.find(isAllowed));
  };
  const rules = fc.array(anyRule, { minLength: 1, maxLength: 4 });
  fc.assert(fc.property(rules, fc.nat(7 * 1440), fc.nat(700), check), { seed: SEED });
});

test('a window without an interval runs once a day across clock changes', () => {
  const change = fc.constantFrom(
    ['Europe/Paris', '03-26'],
    ['Europe/Paris', '10-22'],
    ['Australia/Lord_Howe', '04-02'],
    ['Australia/Lord_Howe', '10-01'],
  );
  const check = ([zone, date], from, length, prefix) => {
    vi.stubEnv('TZ', zone);
    const start = at(`${date} 00:00`);
    const moments = runs(`${prefix}${clock(from)}-${clock(from + length)}`, start, 6);
    const days = moments.map((moment) => new Date(moment).getDate() - new Date(start).getDate());
    expect(days).toEqual([0, 1, 2, 3, 4, 5]);
  };
  fc.assert(fc.property(change, fc.nat(200), fc.nat(200), fc.constantFrom('', '~'), check), { seed: SEED });
});
