import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { again, done, retry, stalled } from '../../src/runtime/controller.js';
import { WorkQueue } from '../../src/runtime/work-queue.js';

beforeEach(() => vi.useFakeTimers({ now: 0 }));
afterEach(() => vi.useRealTimers());

function queueOf(reconcile, isPartOfBacklog) {
  const runs = [];
  const queue = new WorkQueue(async (key) => {
    runs.push([key, Date.now()]);
    return reconcile(key, runs.length);
  }, isPartOfBacklog);
  return { queue, runs };
}
const lasting = (ms, outcome) => new Promise((resolve) => setTimeout(resolve, ms, outcome));

test('duplicates collapse, and a key added while it runs gets one more pass afterwards', async () => {
  const { queue, runs } = queueOf(() => lasting(1000, done));
  for (const _ of [1, 2, 3]) queue.add('a');
  await vi.advanceTimersByTimeAsync(500);
  for (const _ of [1, 2, 3]) queue.add('a');
  await vi.advanceTimersByTimeAsync(400);
  expect(runs).toHaveLength(1);
  await vi.advanceTimersByTimeAsync(60_000);
  expect(runs).toHaveLength(2);
});

test('any number of slow keys holds up no other', async () => {
  const { queue, runs } = queueOf((key) => (key === 'quick' ? done : new Promise(() => {})));
  for (let index = 0; index < 1000; index++) queue.add(`slow${index}`);
  queue.add('quick');
  await vi.advanceTimersByTimeAsync(1000);
  expect(runs.at(-1)[0]).toBe('quick');
});

test('passes in a backlog keep their slots for as long as it lasts, and then news from the host goes first', async () => {
  let isBacklog = true;
  const { queue, runs } = queueOf(
    () => new Promise(() => {}),
    () => isBacklog,
  );
  for (let index = 0; index < 1000; index++) queue.add(`slow${index}`, 'urgent');
  await vi.advanceTimersByTimeAsync(10_000);
  expect(runs).toHaveLength(128);
  queue.add('repair', 'foremost');
  isBacklog = false;
  await vi.advanceTimersByTimeAsync(1000);
  expect([runs[128][0], runs.length]).toEqual(['repair', 1001]);
});

/** All slots are held, and 1,000 new keys are queued. Each later pass ends at once. */
async function backlog() {
  let release;
  const released = new Promise((resolve) => {
    release = () => resolve(done);
  });
  const { queue, runs } = queueOf(
    (key) => (key.startsWith('held') ? released : done),
    () => true,
  );
  for (let index = 0; index < 128; index++) queue.add(`held${index}`);
  for (let index = 0; index < 1000; index++) queue.add(`new${index}`, 'newcomer');
  await vi.advanceTimersByTimeAsync(1000);
  return { queue, release, later: () => runs.slice(128).map(([key]) => key) };
}

test('new keys go behind the others, and a queued key moves up and still runs once', async () => {
  const { queue, release, later } = await backlog();
  queue.add('old');
  queue.add('new900', 'foremost');
  queue.add('new900');
  release();
  await vi.advanceTimersByTimeAsync(1000);
  expect(later().slice(0, 3)).toEqual(['new900', 'old', 'new0']);
  expect([later().length, queue.isIdle]).toEqual([1001, true]);
});

test('an immediate key waits for no slot, whether it was queued or not', async () => {
  const { queue, release, later } = await backlog();
  for (const key of ['other', 'new900']) queue.add(key, 'immediate');
  await vi.advanceTimersByTimeAsync(1);
  expect(later()).toEqual(['other', 'new900']);
  release();
  await vi.advanceTimersByTimeAsync(1000);
  expect([later().length, queue.isIdle]).toEqual([1001, true]);
});

test('an immediate key that is running keeps that urgency for its next pass', async () => {
  const { queue, runs } = queueOf(
    (key) => (key === 'a' ? lasting(1000, done) : new Promise(() => {})),
    () => true,
  );
  queue.add('a');
  for (let index = 0; index < 1000; index++) queue.add(`held${index}`, 'foremost');
  await vi.advanceTimersByTimeAsync(500);
  queue.add('a', 'immediate');
  queue.add('a', 'urgent');
  await vi.advanceTimersByTimeAsync(600);
  expect(runs.filter(([key]) => key === 'a')).toHaveLength(2);
});

test('retries back off to a ceiling, and a success forgets them', async () => {
  const { queue, runs } = queueOf((_, count) => (count === 12 ? again(5) : retry('no')));
  queue.add('a');
  await vi.advanceTimersByTimeAsync(200_000);
  const gaps = runs.slice(1, 14).map(([, at], index) => Math.round((at - runs[index][1]) / 100) * 100);
  expect(gaps).toEqual([100, 200, 400, 800, 1600, 3200, 6400, 12_800, 25_600, 30_000, 30_000, 0, 100]);
});

test('only an urgent add cuts a backoff short', async () => {
  const { queue, runs } = queueOf(() => retry('no'));
  queue.add('a');
  await vi.advanceTimersByTimeAsync(7000);
  const before = runs.length;
  queue.add('a');
  await vi.advanceTimersByTimeAsync(100);
  expect(runs).toHaveLength(before);
  queue.add('a', 'urgent');
  await vi.advanceTimersByTimeAsync(10);
  expect(runs).toHaveLength(before + 1);
});

test('any add cuts an "again" short, and a stalled key waits for one', async () => {
  const { queue, runs } = queueOf((_, count) => (count === 1 ? again(60_000) : stalled('stuck')));
  queue.add('a');
  await vi.advanceTimersByTimeAsync(100);
  queue.add('a');
  await vi.advanceTimersByTimeAsync(600_000);
  expect(runs).toHaveLength(2);
  expect(runs[1][1]).toBeLessThan(200);
});

test('closing waits for running passes and starts no more', async () => {
  const { queue, runs } = queueOf(() => lasting(1000, again(1)));
  queue.add('a');
  await vi.advanceTimersByTimeAsync(10);
  const closed = vi.fn();
  void queue.close().then(closed);
  await vi.advanceTimersByTimeAsync(500);
  expect(closed).not.toHaveBeenCalled();
  await vi.advanceTimersByTimeAsync(5000);
  expect(closed).toHaveBeenCalled();
  expect(runs).toHaveLength(1);
});
