import { afterEach, expect, test, vi } from 'vitest';
import { catalog } from '../../bin/catalog.js';
import { JobScheduler } from '../../controllers/instance/local/job-scheduler.js';
import { declare } from '../../controllers/instance/model/declared.js';
import { evaluatorFor } from '../support/config.js';

const HOUR = 3_600_000;
afterEach(() => {
  vi.useRealTimers();
  vi.unstubAllEnvs();
});

/** A scheduler as a daemon that has just started would have it. */
function scheduling(schedule, lastRuns, runs) {
  const declared = declare(evaluatorFor({ resources: { 'task#1': { command: 'a', schedule } } }), catalog);
  const ledger = { started: { 'task#1': { phase: 'started' } } };
  const dataLedger = { state: { lastRuns } };
  const run = async (_, plannedAt) => {
    lastRuns['task#1'] = { plannedAt };
    runs.push(new Date());
  };
  const scheduler = new JobScheduler(
    { path: declared.evaluator.object.path, declared, ledger, dataLedger },
    run,
  );
  scheduler.reschedule();
  return scheduler;
}

test.each([
  ['spring', '2027-03-26T12:00', ['27 02:30', '28 03:00', '29 02:30', '30 02:30']],
  ['autumn', '2027-10-29T12:00', ['30 02:30', '31 02:30', '01 02:30', '02 02:30']],
])(
  'a daily 02:30 task runs once a day through the %s clock change, whoever takes it over',
  (_, start, expected) => {
    vi.stubEnv('TZ', 'Europe/Paris');
    vi.useFakeTimers({ now: new Date(start) });
    const [lastRuns, runs] = [{}, []];
    for (let step = 0; step < 4 * 24 * 3; step++) {
      const scheduler = scheduling('02:30', lastRuns, runs);
      vi.advanceTimersByTime(HOUR / 3);
      expect(scheduler.nextRunOf('task#1')).toBeGreaterThan(Date.now());
      scheduler.close();
    }
    expect(runs.map((at) => at.toLocaleString('sv-SE').slice(8, 16))).toEqual(expected);
  },
);

test('a clock that is stepped neither silences a task nor repeats a missed one', () => {
  vi.useFakeTimers({ now: new Date('2027-01-10T12:00') });
  const [often, daily] = [[], []];
  scheduling('@10s', {}, often);
  scheduling('13:00', {}, daily);
  vi.advanceTimersByTime(1000);
  vi.setSystemTime(Date.now() - HOUR);
  vi.advanceTimersByTime(5 * 60_000);
  expect(often.length).toBeGreaterThan(20);
  vi.setSystemTime(Date.now() + 5 * HOUR);
  vi.advanceTimersByTime(5 * 60_000);
  expect(daily).toEqual([]);
});
