// Schedules, and the search for their next run around a change of the clocks.
import assert from 'node:assert/strict';
import fc from 'fast-check';
import { nextRun } from '../../../src/config/schedule/next-run.js';
import { schedule } from '../../../src/config/schedule/parse.js';
import { many, maybe, number, pick, seq, words } from '../inputs.js';
import { attempt, REFUSED } from '../oracle.js';

process.env.TZ = 'Europe/Paris';
const MOMENTS = ['2026-03-29T00:30:00Z', '2026-10-25T00:30:00Z', '2099-12-31T23:59:59Z'].map(Date.parse);

const time = seq(number(0, 23), ':', words('00 30 59'), pick('', '', ':59'));
const interval = seq('@', pick(number(0, 1500), words('1s 1ms 1ns 0.5 1h30m 1d 2w 10y')));
const range = seq(
  pick('', '', '~'),
  pick('*', time, seq(time, '-', time), seq(time, '-', time)),
  maybe(interval),
);
const span = (one) => pick('*', one, seq(one, '-', one));
const day = seq(
  span(pick(words('mon fri sunday'), number(1, 7))),
  maybe(':', pick(number(1, 31), words('last 1st fifth -2 +3'))),
);
const month = seq(
  span(pick(words('jan feb december'), number(1, 12))),
  maybe('%', number(1, 13), maybe('+', number(0, 3))),
);
const rule = seq(
  pick('', '', '!'),
  many(range, ',', 3),
  maybe(
    ' ',
    many(day, ',', 2),
    maybe(' ', many(span(number(1, 53)), ',', 2), maybe(' ', many(month, ',', 2))),
  ),
);
const grammar = pick(
  rule,
  fc.array(rule, { maxLength: 4 }).map((rules) => JSON.stringify(rules)),
);

function check(input) {
  const parsed = attempt(() => schedule.parse(input));
  if (parsed === REFUSED) return REFUSED;
  const now = MOMENTS[input.length % MOMENTS.length];
  const first = nextRun(parsed, { now, lastRun: undefined, seed: 'web' });
  if (first === undefined) return;
  assert.ok(Number.isFinite(first) && first >= now, `the first run is at ${first}`);
  const second = nextRun(parsed, { now: first, lastRun: first, seed: 'web' });
  assert.ok(second === undefined || second > first, `the run at ${first} is followed by one at ${second}`);
}

const extremes = [
  () => JSON.stringify(['*', ...Array.from({ length: 30 }, (_, at) => `!* *:${at + 1},last`)]),
  () => JSON.stringify([`${'@10y,'.repeat(32)}* mon:29 * feb`, `!${'1:00,'.repeat(30)}*`]),
  () => `${'~@1ms,'.repeat(63)}* ${'1:31,'.repeat(120)}1:31 * 2`,
];

export const target = { grammar, limit: 1000, check, extremes };
