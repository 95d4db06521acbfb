import { statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { ensureFormat, FORMAT_KEY } from '../../src/store/format.js';
import { LmdbStore } from '../../src/store/lmdb-store.js';
import { scratchFolder } from '../support/scratch.js';
import { storeConformance } from '../support/store-conformance.js';

storeConformance('LMDB', () => {
  const folder = scratchFolder();
  return () => new LmdbStore(folder);
});

function openStore(folder = scratchFolder()) {
  const store = new LmdbStore(folder);
  onTestFinished(() => store.close());
  return store;
}

test('a store of a newer format is refused untouched', async () => {
  const store = openStore();
  await ensureFormat(store);
  expect((await store.get(FORMAT_KEY)).value).toBe('1');
  const { revision } = await store.transact({
    preconditions: [],
    operations: [{ key: FORMAT_KEY, value: '2' }],
  });
  await expect(ensureFormat(store)).rejects.toThrow(/format 2.*upgrade/);
  expect(await store.revision()).toBe(revision);
});

test('with compaction, the file stops growing under churn', async () => {
  const folder = scratchFolder();
  const store = openStore(folder);
  const sizes = [];
  for (let round = 0; round < 30; round++) {
    const keys = Array.from({ length: 200 }, (_, index) => `/${round}/${index}`);
    await store.transact({
      preconditions: [],
      operations: keys.map((key) => ({ key, value: 'x'.repeat(1000) })),
    });
    const { revision } = await store.transact({
      preconditions: [],
      operations: keys.map((key) => ({ key })),
    });
    await store.compact(revision);
    sizes.push(statSync(join(folder, 'kedge.mdb')).size);
  }
  expect(sizes[29]).toBeLessThan(sizes[9] * 1.5);
});
