import fc from 'fast-check';
import { describe, expect, onTestFinished, test as plainTest } from 'vitest';
import { SEED } from './config.js';

const put = (store, key, value) => store.transact({ preconditions: [], operations: [{ key, value }] });
const remove = (store, key) => put(store, key, undefined);
const pairs = ({ entries }) => entries.map(({ key, value }) => [key, value]);

async function changesUpTo(store, prefix, after, last) {
  const changes = [];
  for await (const batch of store.watch(prefix, after, new AbortController().signal)) {
    changes.push(...batch.changes);
    if (batch.revision >= last) return changes;
  }
}

/** What every engine must do. `prepare` gives a function that opens one and the same empty store. */
export function storeConformance(engine, prepare, test = plainTest) {
  async function setUp() {
    const open = await prepare();
    const opened = async () => {
      const store = await open();
      onTestFinished(() => store.close());
      return store;
    };
    return { store: await opened(), reopen: opened };
  }

  describe(`the store contract on ${engine}`, () => {
    test('a write is read back at its revision, and a deleted key is absent', async () => {
      const { store } = await setUp();
      const { revision } = await put(store, '/a', 'één');
      expect(await store.get('/a')).toEqual({ key: '/a', value: 'één', revision });
      expect(await store.revision()).toBe(revision);
      await put(store, '/empty', '');
      expect((await store.get('/empty')).value).toBe('');
      await remove(store, '/a');
      expect(await store.get('/a')).toBeUndefined();
    });

    test('a transaction that changes nothing takes no revision', async () => {
      const { store } = await setUp();
      const before = await store.revision();
      expect(await remove(store, '/absent')).toEqual({ succeeded: true, revision: before });
    });

    test('one failed guard keeps every operation from happening', async () => {
      const { store } = await setUp();
      const { revision } = await put(store, '/a', '1');
      const operations = [{ key: '/a' }, { key: '/b', value: '2' }];
      const failed = await store.transact({
        preconditions: [
          { key: '/b', revision: 0 },
          { key: '/a', revision: 0 },
        ],
        operations,
      });
      expect(failed.succeeded).toBe(false);
      expect(pairs(await store.list('/'))).toEqual([['/a', '1']]);
      expect((await store.transact({ preconditions: [{ key: '/a', revision }], operations })).succeeded).toBe(
        true,
      );
      expect(pairs(await store.list('/'))).toEqual([['/b', '2']]);
      expect(
        (await store.transact({ preconditions: [{ key: '/a', revision: 0 }], operations: [] })).succeeded,
      ).toBe(true);
    });

    test('of many concurrent swaps from one revision, exactly one wins', async () => {
      const { store } = await setUp();
      const { revision } = await put(store, '/a', 'start');
      const swap = (value) =>
        store.transact({ preconditions: [{ key: '/a', revision }], operations: [{ key: '/a', value }] });
      const results = await Promise.all(Array.from({ length: 50 }, (_, index) => swap(String(index))));
      expect(results.filter(({ succeeded }) => succeeded)).toHaveLength(1);
      expect((await store.get('/a')).value).toBe(String(results.findIndex(({ succeeded }) => succeeded)));
    });

    test('a transaction may not write a key twice', async () => {
      const { store } = await setUp();
      const operations = [
        { key: '/a', value: '1' },
        { key: '/a', value: '2' },
      ];
      await expect(store.transact({ preconditions: [], operations })).rejects.toMatchObject({
        code: 'invalid',
      });
    });

    test('pages show one revision whatever is written between them', async () => {
      const { store } = await setUp();
      for (const key of ['/p/c', '/p/a', '/q/x', '/p/b', '/p0', '/p/d']) await put(store, key, 'old');
      const first = await store.list('/p/', { limit: 2 });
      await Promise.all([remove(store, '/p/c'), put(store, '/p/d', 'new'), put(store, '/p/e', 'new')]);
      const second = await store.list('/p/', { limit: 2, after: '/p/b', revision: first.revision });
      expect([first.more, second.more]).toEqual([true, false]);
      expect([...pairs(first), ...pairs(second)]).toEqual(
        ['a', 'b', 'c', 'd'].map((name) => [`/p/${name}`, 'old']),
      );
    });

    test('a watch replays the past, follows the future, and gives previous values', async () => {
      const { store } = await setUp();
      const start = await store.revision();
      const created = await put(store, '/w/a', '1');
      const watching = changesUpTo(store, '/w/', start, start + 4);
      await put(store, '/other', 'x');
      const changed = await put(store, '/w/a', '2');
      const deleted = await remove(store, '/w/a');
      expect(await watching).toEqual([
        { key: '/w/a', value: '1', revision: created.revision },
        {
          key: '/w/a',
          value: '2',
          revision: changed.revision,
          previous: { key: '/w/a', value: '1', revision: created.revision },
        },
        {
          key: '/w/a',
          revision: deleted.revision,
          previous: { key: '/w/a', value: '2', revision: changed.revision },
        },
      ]);
    });

    test('a batch never splits a revision', async () => {
      const { store } = await setUp();
      const start = await store.revision();
      for (let round = 0; round < 40; round++) {
        await store.transact({
          preconditions: [],
          operations: Array.from({ length: 70 }, (_, index) => ({ key: `/k${index}`, value: 'v' })),
        });
      }
      let seen = 0;
      for await (const { changes, revision } of store.watch('/', start, new AbortController().signal)) {
        seen += changes.length;
        expect(seen).toBe((revision - start) * 70);
        if (revision === start + 40) break;
      }
    });

    test('a watch ends with its signal, and with the store', async () => {
      const { store } = await setUp();
      const controller = new AbortController();
      const next = (signal, revision) => store.watch('/', revision, signal)[Symbol.asyncIterator]().next();
      const aborted = next(controller.signal, await store.revision());
      controller.abort(new Error('enough'));
      await expect(aborted).rejects.toThrow('enough');
      const orphaned = expect(
        next(new AbortController().signal, await store.revision()),
      ).rejects.toMatchObject({ code: 'unavailable' });
      await store.close();
      await orphaned;
    });

    test('compaction refuses older revisions, keeps its own, and hides no deletion', async () => {
      const { store } = await setUp();
      const first = await put(store, '/a', '1');
      await put(store, '/b', '1');
      const { revision } = await remove(store, '/b');
      const last = await put(store, '/a', '2');
      await store.compact(revision);
      const tooOld = { code: 'too-old' };
      await expect(store.list('/', { revision: first.revision })).rejects.toMatchObject(tooOld);
      await expect(changesUpTo(store, '/', revision - 1, last.revision)).rejects.toMatchObject(tooOld);
      await expect(store.list('/', { revision: last.revision + 1 })).rejects.toMatchObject(tooOld);
      expect(pairs(await store.list('/', { revision }))).toEqual([['/a', '1']]);
      expect(await changesUpTo(store, '/', revision, last.revision)).toMatchObject([
        { value: '2', previous: { value: '1' } },
      ]);
    });

    test('values, revisions and history survive reopening', async () => {
      const { store, reopen } = await setUp();
      const big = 'x'.repeat(1024 * 1024);
      const first = await put(store, '/a', '1');
      const second = await put(store, '/a', big);
      await store.close();
      const again = await reopen();
      expect((await again.get('/a')).value === big).toBe(true);
      expect(pairs(await again.list('/', { revision: first.revision }))).toEqual([['/a', '1']]);
      expect((await put(again, '/b', '1')).revision).toBe(second.revision + 1);
    });

    test('random writes and compactions agree with a model at every revision that is kept', async () => {
      const { store } = await setUp();
      const write = fc.record({
        key: fc.constantFrom('/m/a', '/m/b', '/m/c'),
        value: fc.option(fc.string(), { nil: undefined }),
      });
      let history = new Map([[await store.revision(), {}]]);
      for (const { writes, keep } of fc.sample(
        fc.record({ writes: fc.array(write, { maxLength: 5 }), keep: fc.nat(12) }),
        { seed: SEED, numRuns: 100 },
      )) {
        const results = await Promise.all(writes.map(({ key, value }) => put(store, key, value)));
        // Concurrent writes happen in any order, which their revisions tell.
        const made = writes.map((write, index) => ({ ...write, revision: results[index].revision }));
        for (const { key, value, revision } of made.sort((a, b) => a.revision - b.revision))
          history.set(revision, { ...(history.get(revision) ?? history.get(revision - 1)), [key]: value });
        const oldest = Math.max(Math.min(...history.keys()), (await store.revision()) - keep);
        await store.compact(oldest);
        history = new Map([...history].filter(([revision]) => revision >= oldest));
        for (const [revision, state] of history) {
          expect(Object.fromEntries(pairs(await store.list('/m/', { revision })))).toEqual(state);
        }
      }
    });
  });
}
