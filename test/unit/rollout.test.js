import fc from 'fast-check';
import { expect, test } from 'vitest';
import { advance, timesDue } from '../../controllers/instance/model/trial.js';
import { Rollout } from '../../controllers/service/rollout/rollout.js';
import { changedKeywords } from '../../src/config/spec-changes.js';

const READY = { phase: 'ready', reason: 'Started' };
const BUSY = { phase: 'reconciling', reason: 'Starting' };
const FAILED = { phase: 'stalled', reason: 'StartFailed' };
const UNITS = {
  old: { isOutdated: true, condition: READY, isServing: true },
  'old,failed': { isOutdated: true, condition: FAILED },
  'old,refusing': { isOutdated: true, condition: FAILED, isServing: true },
  'old,lost': { isOutdated: true, condition: READY, isSkipped: true },
  new: { condition: READY, isServing: true },
  'new,busy': { condition: BUSY },
  'new,looping': { condition: { phase: 'stalled', reason: 'CrashLoop' } },
  'new,failed': { condition: FAILED },
  trial: { condition: BUSY, isOnTrial: true },
  'trial,failed': { condition: FAILED, isOnTrial: true },
  primary: { isOutdated: true, condition: READY, isServing: true, primary: { mayStepDown: true } },
  'primary,needed': { isOutdated: true, condition: READY, isServing: true, primary: { mayStepDown: false } },
  'new,adrift': { condition: { phase: 'stalled', reason: 'RoleFailed' } },
  'new,lost': { condition: READY, isSkipped: true },
  'trial,lost': { condition: BUSY, isOnTrial: true, isSkipped: true },
};

function rolloutOf(words, { settings, orders = {}, before = { provenTarget: 'v1' } } = {}) {
  const units = words.split(' ').map((word, index) => ({ name: 'abcde'[index], ...UNITS[word] }));
  const target = {
    id: 'v2',
    revision: 2,
    orders,
    before,
    settings: settings && { rollout_max_unavailable: 1, ...settings },
  };
  const rollout = new Rollout(units, target);
  const taking = units.filter(({ name, isOutdated }) => isOutdated && !rollout.heldBack.includes(name));
  return Object.assign(rollout, { taking: taking.map(({ name }) => name).join('') });
}

const guarded = { settings: {} };
const haltedAtA = (orders) => ({
  ...guarded,
  orders,
  before: { provenTarget: 'v1', target: 'v2', halt: { at: 'a' } },
});
const canary = { settings: { rollout_canary: 1 } };

test.each([
  ['old old old', {}, 'a', 'rolling'],
  ['primary old old', {}, 'b', 'rolling'],
  ['primary new new', {}, 'a', 'rolling'],
  ['primary,needed new new', {}, '', 'rolling'],
  ['primary new new,adrift', {}, '', 'halted'],
  ['primary new,adrift new,adrift', {}, '', 'paused'],
  ['primary new,adrift new,adrift', { orders: { promoted: 'v2' } }, 'a', 'rolling'],
  ['new,busy old old', {}, '', 'rolling'],
  ['new old old', {}, 'b', 'rolling'],
  ['new,failed old old', {}, '', 'halted'],
  ['new,failed old old,failed', {}, 'c', 'rolling'],
  ['old old,failed old,failed', {}, 'bc', 'rolling'],
  ['old,refusing old,refusing', {}, 'a', 'rolling'],
  ['old,lost old', {}, 'b', 'rolling'],
  ['old,lost new new', {}, '', 'complete'],
  ['trial old old,failed', guarded, '', 'rolling'],
  ['trial,failed old old,failed', guarded, '', 'halted'],
  ['new,failed old old,failed', guarded, '', 'halted'],
  ['trial,lost old old', guarded, 'b', 'rolling'],
  ['trial,lost old old', haltedAtA({}), '', 'halted'],
  ['trial,lost old,lost', haltedAtA({}), '', 'halted'],
  ['trial old old', haltedAtA({}), '', 'halted'],
  ['trial,lost old old', haltedAtA({ retry: 'x' }), 'b', 'rolling'],
  ['new old old', haltedAtA({}), 'b', 'rolling'],
  ['trial,lost new', haltedAtA({}), '', 'complete'],
  ['new,lost old old', canary, '', 'paused'],
  ['old,lost old,lost', { ...canary, before: { target: 'v2', awaits: 'canary' } }, '', 'paused'],
  ['old,lost old', guarded, '', 'paused'],
  ['old,lost old', { ...guarded, orders: { promoted: 'v2' } }, 'b', 'rolling'],
  ['old', guarded, 'a', 'rolling'],
  ['old old old', { settings: { rollout_max_unavailable: 2 } }, 'ab', 'rolling'],
  ['trial old old old', { settings: { rollout_max_unavailable: 2 } }, 'b', 'rolling'],
  ['old,lost old old', { settings: { rollout_max_unavailable: 2 } }, 'b', 'rolling'],
  ['old old old', { settings: { rollout_max_unavailable: 3 } }, 'abc', 'rolling'],
  ['old old old', { settings: { rollout_max_unavailable: 3, rollout_canary: 1 } }, 'a', 'rolling'],
  ['trial old old', canary, '', 'rolling'],
  ['new old old', canary, '', 'paused'],
  ['new old old,failed', canary, '', 'paused'],
  ['new old old', { ...canary, orders: { promoted: 'v2' } }, 'b', 'rolling'],
  ['new old old', { ...canary, orders: { promoted: 'v1' } }, '', 'paused'],
  ['old new new', { ...canary, before: { provenTarget: 'v2' } }, 'a', 'rolling'],
  ['old,failed new,failed new', { ...canary, before: { provenTarget: 'v2' } }, 'a', 'rolling'],
  ['old old,failed', { orders: { paused: true } }, '', 'paused'],
  ['new,failed new', { ...guarded, before: { target: 'v2', state: 'complete' } }, '', 'complete'],
  ['new,failed new', { ...guarded, before: { target: 'v2', state: 'rolling' } }, '', 'halted'],
])('of %s, with %j, "%s" take the change and the rollout is %s', (units, setting, taking, state) => {
  expect(rolloutOf(units, setting)).toMatchObject({ taking, state });
});

test('a change in doubt never takes more healthy units than it may, nor the last one that serves', () => {
  const words = fc.array(fc.constantFrom(...Object.keys(UNITS)), { minLength: 2, maxLength: 5 });
  fc.assert(
    fc.property(words, fc.integer({ min: 1, max: 4 }), (all, most) => {
      const { taking } = rolloutOf(all.join(' '), { settings: { rollout_max_unavailable: most } });
      const count = (...wanted) => all.filter((word) => wanted.includes(word)).length;
      const healthy = [...taking].filter((name) => all['abcde'.indexOf(name)] === 'old').length;
      expect(healthy).toBeLessThanOrEqual(Math.max(most - count('trial', 'new,busy'), 0));
      if (count('trial,failed', 'new,failed') > 0) expect(taking).toBe('');
      if (healthy > 0 && most < all.length)
        expect(healthy).toBeLessThan(count('old', 'new', 'old,refusing', 'primary', 'primary,needed'));
    }),
    { numRuns: 2000, seed: 1 },
  );
});

test('a revision counts as good only once every unit has been ready with it', () => {
  const before = { provenTarget: 'v1', proven: [1] };
  expect(rolloutOf('new trial', { before }).status()).toMatchObject(before);
  expect(rolloutOf('old,lost', { before }).status()).toMatchObject(before);
  expect(
    rolloutOf('new,looping', { before: { provenTarget: 'v2', proven: [1, 2] } }).status().proven,
  ).toEqual([1]);
  expect(rolloutOf('new new', { before }).status()).toMatchObject({ provenTarget: 'v2', proven: [1, 2] });
});

const LIMITS = { rollout_min_ready: 10, rollout_deadline: 100 };

test.each([
  ['lasts', [[0], [5, 5], [15, 5]], 'passed'],
  ['has yet to last', [[0], [5, 5], [14, 5]], undefined],
  ['was ready all along', [[50, 0]], 'passed'],
  ['goes bad', [[5, 5], [8], [30, 9]], 'went bad'],
  [
    'is restarted between two looks',
    [
      [5, 5],
      [30, 9],
    ],
    'went bad',
  ],
  ['goes bad only later', [[5, 5], [15, 5], [16]], 'passed'],
  ['never gets ready', [[0], [100]], 'overdue'],
  ['gets ready too late to last', [[0], [95, 95], [100, 95]], 'overdue'],
  ['gets well after its deadline', [[0], [100], [200, 200], [210, 200]], 'passed'],
  ['is stopped on purpose', [[5, 5], [8, undefined, false], [500], [510, 505]], undefined],
])('an instance that %s', (_, looks, outcome) => {
  const trial = looks.reduce(
    (before, [now, readySince, isMeantToRun = true]) =>
      advance(before, { now, readySince, isMeantToRun, isConfirmed: () => true, cause: () => '' }, LIMITS),
    { id: 't' },
  );
  expect(trial.outcome).toBe(outcome);
});

test('a trial passes only on a probe from its end, and is looked at again when it would pass or be overdue', () => {
  const probedAt = (at) => ({
    now: 20,
    readySince: 5,
    isMeantToRun: true,
    isConfirmed: (since) => at >= since,
  });
  const open = advance({ id: 't', beganAt: 0 }, probedAt(14), LIMITS);
  expect([open.outcome, timesDue(open, LIMITS)]).toEqual([undefined, [15, 100]]);
  expect(advance(open, probedAt(15), LIMITS).outcome).toBe('passed');
  expect(timesDue({ beganAt: 0, outcome: 'overdue' }, LIMITS)).toEqual([]);
});

test('changes are named as `set --kw` spells them, and a respelled value is none', () => {
  const before = {
    nodes: ['a', 'b'],
    priority: 5,
    env: { v: 1 },
    resources: { 'app#1': { start: 'x' }, 'fs#1': {} },
  };
  const after = {
    nodes: 'a b',
    env: { v: 2 },
    resources: { 'app#1': { start: 'x', 'cwd@a': '/' }, 'ip#1': { name: 'y' } },
  };
  expect(changedKeywords(before, after)).toEqual(['priority', 'app#1.cwd@a', 'ip#1', 'env.v', 'fs#1']);
});
