import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { catalog } from '../../bin/catalog.js';
import { foldInstances, foldResources } from '../../controllers/availability.js';
import { afterDeath, afterFailedStart } from '../../controllers/instance/model/backoff.js';
import { declare, needsRestart } from '../../controllers/instance/model/declared.js';
import { planFor } from '../../controllers/instance/model/plan.js';
import { evaluatorFor, SEED } from '../support/config.js';

const declared = (resources, spec) => declare(evaluatorFor({ ...spec, resources }), catalog).resources;

describe('the plan', () => {
  const state = (rid, fields) => ({
    rid,
    rank: rid,
    desired: 'started',
    isOptional: false,
    isFoundation: false,
    ...fields,
  });
  const up = (rid, { phase = 'started', isChanged = false, ...fields } = {}) =>
    state(rid, { running: { phase, rank: rid, isChanged }, ...fields });
  const waiting = (kind, isRepair = false) => ({ kind, isRepair, retryAt: 100, failure: {} });

  test.each([
    ['starts in order', [state('b'), state('a')], [], ['a', 'b']],
    ['does nothing when all runs', [up('a'), up('b')], [], []],
    ['stops in reverse', [up('a', { desired: 'stopped' }), up('b', { desired: 'stopped' })], ['b', 'a'], []],
    ['stops what it finds up', [state('a', { desired: 'stopped', isFoundUp: true })], ['a'], []],
    [
      'restarts what changed and what follows',
      [up('a'), up('b', { isChanged: true }), up('c')],
      ['c', 'b'],
      ['b', 'c'],
    ],
    [
      'leaves an ignored follower alone',
      [up('a', { isChanged: true }), up('b', { desired: 'ignored' })],
      ['a'],
      ['a'],
    ],
    ['repairs only what broke', [up('a', { phase: 'broken' }), up('b')], [], ['a']],
    ['takes an interrupted start up again', [up('a', { phase: 'starting' })], [], ['a']],
    ['finishes an interrupted stop first', [up('a', { phase: 'stopping' })], ['a'], ['a']],
    ['does not undo a rollback early', [state('a'), state('b', { backoff: waiting('start') })], [], []],
    [
      'goes past an optional failure',
      [state('a', { isOptional: true, backoff: waiting('start') }), state('b')],
      [],
      ['b'],
    ],
    [
      'repairs beside a sibling that waits',
      [
        state('a', { backoff: waiting('died', true) }),
        state('b', { backoff: { ...waiting('died', true), retryAt: 0 } }),
      ],
      [],
      ['b'],
    ],
    [
      'does not repair without its foundation',
      [
        state('a', { isFoundation: true, backoff: waiting('died', true) }),
        state('b', { backoff: { ...waiting('died', true), retryAt: 0 } }),
      ],
      [],
      [],
    ],
    [
      'touches nothing while a stop has failed',
      [
        up('a', { desired: 'stopped' }),
        up('b', { desired: 'stopped', backoff: waiting('stop') }),
        state('c'),
      ],
      [],
      [],
    ],
  ])('%s', (_, resources, stop, start) => expect(planFor(resources, 50)).toEqual({ stop, start }));

  test('tries again once the time has come', () => {
    expect(planFor([state('a'), state('b', { backoff: waiting('start') })], 100).start).toEqual(['a', 'b']);
  });
});

test('resources go by group, then subset, then start number or id as text', () => {
  const resources = {
    'app#z': { start: 'a' },
    'app#b': { start: 30 },
    'app#c': { start: 10 },
    'app#a': { start: 'a', subset: 'late' },
    'fs#2': { type: 'flag' },
    'fs#10': { type: 'flag' },
  };
  expect([...declared(resources).keys()]).toEqual(['fs#10', 'fs#2', 'app#c', 'app#b', 'app#z', 'app#a']);
});

describe('a change', () => {
  const app = { type: 'simple', start: 'sleep {env.n}', limit_cpu: 60 };
  const restarts = (changed, spec, more) =>
    needsRestart(
      declared({ 'app#1': app }, { env: { n: 1 } }).get('app#1'),
      declared({ 'app#1': { ...app, ...changed }, ...more }, { env: { n: 1 }, ...spec }).get('app#1'),
    );

  test('restarts through a keyword, a reference, DEFAULT, the driver or a new foundation', () => {
    expect(restarts({ environment: 'A=1' })).toBe(true);
    expect(restarts({}, { env: { n: 2 } })).toBe(true);
    expect(restarts({}, { user: 'nobody' })).toBe(true);
    expect(restarts({ type: 'forking' })).toBe(true);
    expect(restarts({}, {}, { 'fs#1': { type: 'directory', path: '/a' } })).toBe(true);
  });

  test('restarts nothing if it is a comment, a timeout, a spelling, a sibling or for another node', () => {
    expect(
      restarts({ comment: 'x', timeout: 5, stop_timeout: 5, check: 'x' }, { comment: 'x', timeout: 9 }),
    ).toBe(false);
    expect(restarts({ limit_cpu: '1m', start: ['sleep', 1], 'user@n2': 'x' })).toBe(false);
    expect(restarts({}, {}, { 'app#0': app, 'fs#1': { type: 'flag' } })).toBe(false);
  });
});

describe('restarts', () => {
  const valuesOf = (keywords) => declared({ 'fs#1': { type: 'flag', ...keywords } }).get('fs#1').values;
  function delays(keywords, steps) {
    let previous;
    return steps.map((uptime) => {
      const occasion = { previous, failure: {}, values: valuesOf(keywords), now: 0 };
      previous = uptime === 'failed' ? afterFailedStart(occasion) : afterDeath(occasion, uptime);
      return previous.retryAt;
    });
  }

  test('come at once the first time, then back off without end', () => {
    expect(delays({}, Array(10).fill(0))).toEqual([
      0, 250, 500, 1000, 2000, 4000, 8000, 16_000, 30_000, 30_000,
    ]);
    expect(delays({}, Array(3).fill('failed'))).toEqual([1000, 2000, 4000]);
  });

  test('come at once again after a long run', () => {
    expect(delays({}, [...Array(20).fill(0), 20_000, 0]).slice(-2)).toEqual([0, 250]);
  });

  test('follow an explicit limit and delay', () => {
    expect(delays({ restart: 2, restart_delay: '3s' }, [0, 'failed', 'failed'])).toEqual([
      0,
      3000,
      undefined,
    ]);
    expect(delays({ restart: 1 }, [0, 5000, 0])).toEqual([0, 0, undefined]);
    expect(delays({ restart: 0 }, [0])).toEqual([undefined]);
    expect(delays({ monitor: true }, [0])).toEqual([undefined]);
    expect(delays({ restart: 0, standby: true }, [0, 'failed', 'failed'])).toEqual([0, 500, undefined]);
  });
});

describe('the status algebra', () => {
  test.each([
    [[], 'n/a'],
    [['up', 'n/a', 'undef'], 'up'],
    [['undef', 'n/a'], 'n/a'],
    [['up', 'down'], 'warn'],
    [['up', 'stdby up'], 'up'],
    [['up', 'stdby down'], 'warn'],
    [['down', 'stdby up'], 'stdby up'],
    [['down', 'stdby down'], 'stdby down'],
    [['stdby up', 'stdby down'], 'warn'],
    [['up', 'stdby up', 'down'], 'warn'],
    [['down', 'stdby up', 'stdby down'], 'warn'],
    [['down', 'warn'], 'warn'],
  ])('%j is %s', (statuses, folded) => {
    const orders = fc.sample(fc.shuffledSubarray(statuses, { minLength: statuses.length }), {
      seed: SEED,
      numRuns: 10,
    });
    for (const order of orders) expect(foldResources(order)).toBe(folded);
  });

  test.each([
    [[], 1, 1, 'n/a'],
    [['up', 'down'], 1, 1, 'up'],
    [['up', 'up'], 1, 1, 'warn'],
    [['stdby up', 'down'], 1, 1, 'down'],
    [['up', 'down', 'down'], 2, 3, 'warn'],
    [['up', 'up', 'down'], 2, 3, 'up'],
  ])('instances %j between %i and %i are %s', (statuses, least, most, folded) =>
    expect(foldInstances(statuses, least, most)).toBe(folded),
  );
});
