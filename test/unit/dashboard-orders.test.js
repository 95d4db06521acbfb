import { execFileSync } from 'node:child_process';
import { expect, onTestFinished, test, vi } from 'vitest';
import { giveOrder } from '../../src/dashboard/orders.js';
import { commandLine } from '../../src/dashboard/page/command-line.js';
import { Model } from '../../src/dashboard/page/model.js';
import { textOf } from '../../src/dashboard/page/order-text.js';
import { objectView } from '../../src/dashboard/views/object.js';
import { sleep } from '../../src/util/time.js';

function viewOf(reports, status) {
  const instances = Object.fromEntries(
    Object.entries(reports).map(([node, report]) => [
      node,
      { avail: 'up', state: 'idle', resources: {}, ...report },
    ]),
  );
  return objectView({
    kind: 'Service',
    metadata: { name: 'db', namespace: 'root', generation: 1 },
    status: { observedGeneration: 1, conditions: [], instances, ...status },
  });
}

test('a shell reads a command to copy as the words that it was made of', () => {
  const words = ['task#a', '#b', 'two words', "it's", '$HOME', '*', '~', ''];
  const line = commandLine({ context: 'my prod' }, words);
  const printed = execFileSync('sh', ['-c', `kedge() { printf '%s\\n' "$@"; }; ${line}`], {
    encoding: 'utf8',
  });
  expect(printed.split('\n').slice(0, -1)).toEqual(['--context', 'my prod', ...words]);
});

test('a drain’s confirmation names the service that loses its last synchronous replica', () => {
  const model = new Model();
  const reports = {
    n1: { role: 'primary' },
    n2: { role: 'replica', isSynchronous: true },
    n3: { role: 'replica' },
  };
  model.take({ changes: { objects: [['db', viewOf(reports, { primary: 'n1' })]] } });
  const effectOn = (name) => textOf({ action: 'drain', ref: { kind: 'Node', name } }, model).effect;
  expect(effectOn('n2')).toMatch(/No synchronous replica is then left for db\.$/);
  expect(effectOn('n3')).toMatch(/Active there now: db\.$/);
});

test('a switch is offered neither to a lost node nor for several instances', () => {
  const reports = { n1: { isPlaced: true }, n2: { isPlaced: false }, n3: { isPlaced: false, state: 'lost' } };
  const targets = (wanted) =>
    viewOf(reports, { replicas: { wanted } }).instances.map((one) => one.isSwitchTarget);
  expect(targets(1)).toEqual([false, true, false]);
  expect(targets(2)).toEqual([false, false, false]);
});

test('an order that the daemon does not answer is given up, but a long run is not', async () => {
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const actions = {
    async *act(_, { signal }) {
      yield await sleep(3_600_000, signal);
    },
  };
  const give = (action) => giveOrder({ actions }, { action }, new AbortController().signal);
  const outcomes = Promise.allSettled([give('stop'), give('run')]);
  await vi.advanceTimersByTimeAsync(3_600_000);
  expect(await outcomes).toMatchObject([{ reason: { status: 504 } }, { status: 'fulfilled' }]);
});
