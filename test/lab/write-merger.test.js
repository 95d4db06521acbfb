import fc from 'fast-check';
import { expect, vi } from 'vitest';
import { StoreUnavailable } from '../../src/errors.js';
import { mergingWrites } from '../../src/store/write-merger.js';
import { openEtcdStore, startEtcd } from '../support/etcd.js';
import { testNeeding } from '../support/needs.js';

const test = testNeeding('etcd');
const create = (key, value = 'new') => ({
  preconditions: [{ key, revision: 0 }],
  operations: [{ key, value }],
});
const creations = (count, value) => Array.from({ length: count }, (_, index) => create(`/${index}`, value));

async function merging() {
  const store = openEtcdStore((await startEtcd()).url);
  const merger = mergingWrites(store);
  return {
    store,
    calls: vi.spyOn(store, 'transact'),
    send: (transactions) => Promise.allSettled(transactions.map((one) => merger.transact(one))),
  };
}

test('writes of one turn share calls, and each is told the revision that it has', async () => {
  const { store, calls, send } = await merging();
  const results = await send(creations(100));
  expect(calls).toHaveBeenCalledTimes(4);
  for (const [index, { value }] of results.entries())
    expect(value).toEqual({ succeeded: true, revision: (await store.get(`/${index}`)).revision });
});

test('a conflict fails its own transaction alone', async () => {
  const { store, send } = await merging();
  await store.transact(create('/1', 'old'));
  expect((await send(creations(3))).map(({ value }) => value.succeeded)).toEqual([true, false, true]);
  expect((await store.list('/')).entries.map(({ value }) => value)).toEqual(['new', 'old', 'new']);
});

test('a transaction whose preconditions disagree fails in a group as it does alone', async () => {
  const { send } = await merging();
  const torn = { ...create('/a'), preconditions: [1, 0].map((revision) => ({ key: '/a', revision })) };
  expect((await send([torn, create('/b')])).map(({ value }) => value.succeeded)).toEqual([false, true]);
});

test("a group stays within etcd's limits, and a transaction beyond them fails alone", async () => {
  const { calls, send } = await merging();
  const results = await send([
    ...creations(4, 'x'.repeat(400_000)),
    create('/big', 'x'.repeat(2e6)),
    create('/a'),
  ]);
  expect(results.map(({ value, reason }) => value?.succeeded ?? reason.code)).toEqual([
    ...Array(4).fill(true),
    'exhausted',
    true,
  ]);
  expect(calls).toHaveBeenCalledTimes(4);
});

test('a write that may have happened is not sent again', async () => {
  const { calls, send } = await merging();
  calls.mockRejectedValueOnce(new StoreUnavailable('no answer'));
  expect((await send(creations(2))).map(({ reason }) => reason.message)).toEqual(['no answer', 'no answer']);
  expect(calls).toHaveBeenCalledTimes(1);
});

test('no transaction succeeds on a guard that another has broken, even within one revision', async () => {
  const { store, send } = await merging();
  const names = fc.uniqueArray(fc.constantFrom(...'abcde'), { minLength: 1, maxLength: 2 });
  let round = 0;
  const property = fc.asyncProperty(fc.array(fc.tuple(names, names), { minLength: 2 }), async (pairs) => {
    const keyOf = (name) => `/${round}/${name}`;
    round += 1;
    const results = await send(
      pairs.map(([absent, written]) => ({
        preconditions: absent.map((name) => ({ key: keyOf(name), revision: 0 })),
        operations: written.map((name) => ({ key: keyOf(name), value: '' })),
      })),
    );
    const winners = pairs
      .map(([absent, written], index) => ({ absent, written, ...results[index].value }))
      .filter(({ succeeded }) => succeeded);
    for (const one of winners) {
      const notLater = winners.filter((other) => other !== one && other.revision <= one.revision);
      expect(notLater.flatMap(({ written }) => written).filter((name) => one.absent.includes(name))).toEqual(
        [],
      );
    }
    const stored = (await store.list(keyOf(''))).entries.map(({ key }) => key);
    expect(new Set(stored)).toEqual(new Set(winners.flatMap(({ written }) => written.map(keyOf))));
  });
  await fc.assert(property);
});
