import { expect, test } from 'vitest';
import { dueRunOf, dueRunsOf } from '../../controllers/service/status/overdue.js';

const at = (day, time) => new Date(`2027-03-0${day}T${time}:00`).toISOString();
const NIGHTLY = {
  schedule: '02:30',
  maxDelayMs: 15 * 60_000,
  seed: '',
  lastAt: at(1, '02:30'),
  nextAt: at(2, '02:30'),
};

/** Gives what the leader says after each report, which is a time and what differs from a nightly task that is well. */
function verdicts(...reports) {
  let due;
  return reports.map(([now, facts]) => {
    due = dueRunOf({ ...NIGHTLY, ...facts }, due, Date.parse(now));
    return due.overdue ?? 'in time';
  });
}
const well = [at(1, '03:00'), {}];
const down = { nextAt: undefined };

test('a run that was missed while the service was down stays owed until the next one begins', () => {
  const [back, ran] = [{ nextAt: at(3, '02:30') }, { lastAt: at(2, '09:30'), nextAt: at(3, '02:30') }];
  expect(
    verdicts(
      well,
      [at(2, '02:44'), down],
      [at(2, '02:45'), down],
      [at(2, '09:00'), back],
      [at(2, '09:30'), ran],
    ),
  ).toEqual(['in time', 'in time', 'not started', 'missed', 'in time']);
});

test('a failover between two runs changes nothing, even if the new node plans a later one', () => {
  const later = { nextAt: at(2, '14:00') };
  expect(verdicts(well, [at(1, '20:00'), down], [at(1, '20:01'), later], [at(2, '13:00'), later])).toEqual(
    Array(4).fill('in time'),
  );
});

test('a run that hangs past the next one is overdue, even if others begin beside it', () => {
  const hanging = { runningSince: at(1, '02:30') };
  const beside = { ...hanging, lastAt: at(2, '02:30'), nextAt: at(3, '02:30') };
  expect(verdicts([at(1, '02:31'), hanging], [at(2, '02:30'), beside], [at(2, '02:45'), beside])).toEqual([
    'in time',
    'in time',
    'still running',
  ]);
});

test('a run by hand that keeps the scheduled one out stands for it', () => {
  const byHand = { lastAt: at(2, '02:25'), runningSince: at(2, '02:25') };
  const over = { lastAt: at(2, '02:25'), endedAt: at(2, '02:35'), nextAt: at(3, '02:30') };
  expect(verdicts([at(2, '02:25'), byHand], [at(2, '02:35'), over], [at(2, '09:00'), over]).at(-1)).toBe(
    'in time',
  );
});

test('a service that never starts is overdue only after its first slot', () => {
  const never = { ...down, lastAt: undefined };
  expect(verdicts([at(1, '03:00'), never], [at(2, '02:00'), never], [at(2, '03:00'), never])).toEqual([
    'in time',
    'in time',
    'not started',
  ]);
});

test("a node's own time replaces the leader's estimate, and a new schedule forgets what was owed", () => {
  const elsewhere = { nextAt: at(2, '11:30') };
  expect(verdicts([at(2, '02:29'), down], [at(2, '02:31'), elsewhere], [at(2, '04:00'), elsewhere])).toEqual(
    Array(3).fill('in time'),
  );
  expect(verdicts(well, [at(2, '04:00'), {}], [at(2, '04:01'), { schedule: '11:30', ...elsewhere }])).toEqual(
    ['in time', 'missed', 'in time'],
  );
});

test('a frozen or lost node owes its runs, and a stopped task or an older node does not', () => {
  const service = { kind: 'Service', metadata: { namespace: 'root', name: 'db' } };
  const owed = ({ orders = {}, state = 'working', runs = NIGHTLY, stopped }) => {
    const instance = { spec: {}, status: { resources: { 'task#1': { runs, stopped } } } };
    return dueRunsOf(service, [{ host: { state }, orders, instance }], Date.parse(at(1, '03:00')))?.['task#1']
      .at;
  };
  expect([owed({ orders: { frozen: true } }), owed({ state: 'out' })]).toEqual([
    NIGHTLY.nextAt,
    NIGHTLY.nextAt,
  ]);
  const excused = [{ orders: { stopped: true } }, { stopped: true }, { runs: { schedule: '02:30' } }];
  expect(excused.map(owed)).toEqual([undefined, undefined, undefined]);
});

test("a node that has yet to take a new schedule does not bind the task to the old one's next run", () => {
  const metadata = { namespace: 'root', name: 'db' };
  const changed = { ...NIGHTLY, schedule: '11:30', nextAt: undefined };
  const reporting = (...all) =>
    all.map((runs) => ({
      host: { state: 'working' },
      orders: {},
      instance: { spec: {}, status: { resources: { 'task#1': { runs } } } },
    }));
  const dueRuns = dueRunsOf(
    { kind: 'Service', metadata },
    reporting(changed, NIGHTLY),
    Date.parse(at(2, '02:29')),
  );
  const later = dueRunsOf(
    { kind: 'Service', metadata, status: { dueRuns } },
    reporting(changed, { ...changed, nextAt: at(2, '11:30') }),
    Date.parse(at(2, '03:00')),
  );
  expect(later['task#1']).toMatchObject({ at: at(2, '11:30'), overdue: undefined });
});
