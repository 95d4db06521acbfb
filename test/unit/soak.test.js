import { expect, test } from 'vitest';
import { isSound, judge } from '../soak/rule.js';

const MiB = 1024 * 1024;
/** Half an hour of samples, from a function of the minute. */
const series = (valueAt) => Array.from({ length: 120 }, (_, at) => valueAt(at / 4, at));
const noise = (at) => Math.sin(at * 12.9898) * 0.3 * MiB + (at % 17 === 0 ? 8 * MiB : 0);
const warmHeap = (minute, at) => 40 * MiB + Math.min(minute, 9) * MiB + noise(at);
const verdictOf = (valueAt, measure) => judge(series(valueAt), measure).verdict;

test('a heap that warms up and then only wavers is level, and a slow leak beneath that is caught', () => {
  expect(verdictOf(warmHeap, { unit: 'heap' })).toBe('level');
  // A seventh of a percent of the heap a minute, and far less than the noise from one sample to the next.
  const leaking = (minute, at) => warmHeap(minute, at) + minute * 70 * 1024;
  expect(verdictOf(leaking, { unit: 'heap' })).toBe('grows');
});

test.each([
  ['descriptors', 30, 0.3],
  ['count', 400, 1.5],
  ['bytes', 10 * MiB, 0.1 * MiB],
  ['resident', 150 * MiB, 2 * MiB],
])('%s that rise steadily from %d grow', (unit, start, perMinute) => {
  expect(verdictOf((_, at) => start + (at % 3), { unit })).toBe('level');
  expect(verdictOf((minute, at) => start + (at % 3) + minute * perMinute, { unit })).toBe('grows');
});

test('a log may fill up to its ceiling, and never past it', () => {
  const measure = { unit: 'bytes', ceiling: 33 * MiB };
  expect(verdictOf((minute) => minute * MiB, measure)).toBe('capped');
  expect(verdictOf((minute) => minute * 2 * MiB, measure)).toBe('grows');
  expect(verdictOf(() => 34 * MiB, measure)).toBe('grows');
});

test('too few samples, or one that could not be taken, do not pass', () => {
  expect(isSound(judge([1, 1, 1], { unit: 'count' }))).toBe(false);
  expect(isSound(judge(series(() => 1).with(50, Number.NaN), { unit: 'count' }))).toBe(false);
  expect(
    isSound(
      judge(
        series(() => 1),
        { unit: 'count' },
      ),
    ),
  ).toBe(true);
});
