import { expect, test } from 'vitest';
import { declaredIn, fatesOf, offersTo, UNREADABLE, wantsOf } from '../../controllers/source/handover.js';
import { ProgressPacer, progressOf } from '../../controllers/source/progress.js';
import { conditionsFor } from '../../crds/conditions.js';

const entry = (name, more) => ({ kind: 'Service', namespace: 'root', name, uid: name, file: '', ...more });
const leaving = entry('web', { leaving: true });
const source = (name, spec, status) => ({
  kind: 'GitSource',
  metadata: { name, uid: name },
  spec: { url: '/srv/repo', ...spec },
  status: { inventory: [], ...status },
});
const offering = source('a', { ref: 'main' }, { inventory: [leaving], offer: 'second' });

/** The progress of services, each of which is in the phase with the message that is given for its name. */
function progress(messages, { revision = 'abc', phase = 'reconciling', fate } = {}) {
  const lookup = ({ name }) => {
    const message = messages[name];
    const conditions = conditionsFor({ phase, reason: 'Pending', message }, [], new Date());
    return { metadata: { generation: 1 }, status: { observedGeneration: 1, conditions, message } };
  };
  const inventory = Object.keys(messages).map((name) => entry(name, { leaving: fate && true }));
  return progressOf(inventory, revision, { lookup, fateOf: () => fate, hasStatus: () => true });
}

test('a wait names three objects and their causes, and counts the rest', () => {
  const messages = { a: 'Waiting for db.', b: 'Starting\napp#1.', c: 'x'.repeat(5000), d: '', e: '' };
  expect(progress(messages).message).toBe(
    `Applied abc; waiting for svc/a (Waiting for db), svc/b (Starting app#1), svc/c (${'x'.repeat(159)}…) and 2 more.`,
  );
});

test.each([
  ['what an object says', (tick) => ({ a: `Try ${tick}.` }), 15],
  ['which object is waited for', (tick) => ({ [`s${tick}`]: 'Starting.' }), 62],
  ['nothing', () => ({ a: 'Starting.' }), 1],
])('ten minutes in which %s changes all the time cost few writes', (_, messagesAt, most) => {
  const pacer = new ProgressPacer();
  const told = new Set();
  for (let now = 0; now < 600_000; now += 100) told.add(pacer.pace(progress(messagesAt(now)), now).message);
  expect(told.size).toBeLessThanOrEqual(most);
  expect(told.size).toBeGreaterThanOrEqual(most - 1);
});

test('a sentence that is held back is told when it is due, and a new revision or phase at once', () => {
  const pacer = new ProgressPacer();
  const [first, second] = [progress({ a: 'One.' }), progress({ a: 'Two.' })];
  pacer.pace(first, 0);
  expect([pacer.pace(second, 1), pacer.dueAt]).toEqual([first, 2000]);
  expect([pacer.pace(second, 2000), pacer.dueAt]).toEqual([second, Number.POSITIVE_INFINITY]);
  for (const options of [{ revision: 'def' }, { phase: 'stalled' }, {}, { phase: 'ready' }]) {
    const next = progress({ a: 'Three.' }, options);
    expect(pacer.pace(next, 2001)).toBe(next);
  }
});

test('an object that is moving still counts for readiness, and one that is held for long stalls its source', () => {
  const phaseOf = (phase, fate) => progress({ web: 'So.' }, { phase, fate: { to: 'b', ...fate } }).phase;
  for (const phase of ['ready', 'reconciling', 'stalled'])
    expect(phaseOf(phase, { type: 'moving' })).toBe(phase);
  expect(phaseOf('ready', { type: 'offered', isOverdue: false })).toBe('reconciling');
  expect(phaseOf('ready', { type: 'offered', isOverdue: true })).toBe('stalled');
});

test.each([
  ['is silent, in another repository', { url: '/srv/other' }, {}, 'offered', 'unwanted'],
  ['is silent, on another branch', { ref: 'next' }, {}, 'offered', 'unwanted'],
  [
    'is silent, on the same branch',
    { url: 'file:///srv/repo.git/', ref: 'refs/heads/main' },
    {},
    'offered',
    'offered',
  ],
  ['has answered an earlier offer', {}, { answered: ['first'] }, 'offered', 'offered'],
  ['has answered', {}, { answered: ['second'] }, 'unwanted', 'unwanted'],
  ['wants it', { url: '/srv/other' }, { wants: ['svc/web'] }, 'moving', 'moving'],
  ['wants it beyond its role', { namespaces: ['demo'] }, { wants: ['svc/web'] }, 'unwanted', 'unwanted'],
  ['has it', {}, { inventory: [entry('web')] }, 'taken', 'taken'],
])(
  'the fate of a removed object, at first and when overdue, if another source %s',
  (_, spec, status, ...fates) => {
    const others = [source('b', spec, status)];
    expect([false, true].map((isOverdue) => fatesOf(offering, others, isOverdue)(leaving).type)).toEqual(
      fates,
    );
  },
);

test('a cascade spares only what another source has taken', () => {
  const fateWith = (status) =>
    fatesOf({ ...offering, orders: { cascade: true } }, [source('b', {}, status)], false)(leaving).type;
  expect([{}, { wants: ['svc/web'] }, { inventory: [entry('web')] }].map(fateWith)).toEqual([
    'unwanted',
    'unwanted',
    'taken',
  ]);
});

test('a source that cannot be read goes on wanting what it did, and may not answer for its own branch', () => {
  const wanting = source('b', {}, { wants: ['svc/web'] });
  const declaring = (value) => declaredIn({ documents: [{ value }], diagnostics: [] });
  for (const declared of [
    UNREADABLE,
    declaring({ kind: 'Servce', metadata: { name: 'web' } }),
    declaring(null),
  ])
    expect(wantsOf(wanting, [offering], declared)).toEqual(['svc/web']);
  expect(wantsOf(wanting, [offering], declaring({ kind: 'Service', metadata: { name: 'db' } }))).toEqual([]);
  expect(offersTo(wanting, [offering])).toEqual([{ id: 'second', takesDoubt: false }]);
});
