import { pino } from 'pino';
import { expect, onTestFinished, test, vi } from 'vitest';
import { compactPeriodically } from '../../src/store/compactor.js';

test('a node compacts only while it leads, and then at once, keeping five minutes', async () => {
  vi.useFakeTimers();
  const ending = new AbortController();
  onTestFinished(() => {
    ending.abort();
    vi.useRealTimers();
  });
  let [minute, leads] = [0, false];
  const compacted = [];
  const store = { revision: async () => ++minute, compact: async (revision) => compacted.push(revision) };
  void compactPeriodically(store, { log: pino({ level: 'silent' }), isLeading: () => leads }, ending.signal);
  await vi.advanceTimersByTimeAsync(10 * 60_000);
  expect(compacted).toEqual([]);
  leads = true;
  await vi.advanceTimersByTimeAsync(60_000);
  expect(compacted).toEqual([6]);
});
