import { pino } from 'pino';
import { expect, onTestFinished, vi } from 'vitest';
import { configKind } from '../../crds/data.js';
import { watchSelection } from '../../src/api/list-and-watch.js';
import { EtcdAdmin } from '../../src/store/etcd/admin.js';
import { EtcdStore } from '../../src/store/etcd/etcd-store.js';
import { keepBelowQuota } from '../../src/store/etcd/space-keeper.js';
import { newObject, OBJECTS_PREFIX, writeObjects } from '../../src/store/objects.js';
import { openEtcdStore, startDelay, startEtcd, startProxy } from '../support/etcd.js';
import { until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { isFrozen } from '../support/sandbox.js';
import { storeConformance } from '../support/store-conformance.js';

const test = testNeeding('etcd');
const MiB = 1024 * 1024;
const put = (store, key, value) => store.transact({ preconditions: [], operations: [{ key, value }] });

function untilTestEnds() {
  const aborter = new AbortController();
  onTestFinished(() => aborter.abort());
  return aborter.signal;
}

async function collect(store, after, seen = []) {
  const watching = async () => {
    for await (const { changes } of store.watch('/', after, untilTestEnds()))
      seen.push(...changes.map(({ key }) => key));
  };
  watching().catch(() => {});
  return seen;
}

storeConformance(
  'etcd',
  async () => {
    const { url } = await startEtcd();
    return () => new EtcdStore({ urls: () => [url], tls: {} }, 5000);
  },
  test,
);

test("etcd's limits on a transaction are refused by name, and the stated ones are within them", async () => {
  const store = openEtcdStore((await startEtcd()).url);
  const write = (count, bytes) => {
    const operations = Array.from({ length: count }, (_, index) => ({
      key: `/${index}`,
      value: 'x'.repeat(bytes),
    }));
    return store.transact({ preconditions: [], operations });
  };
  await expect(write(129, 1)).rejects.toMatchObject({ code: 'exhausted', message: /too many operations/ });
  await expect(write(1, 1.6 * MiB)).rejects.toThrow(/more than etcd takes at once/);
  await expect(write(1, 3 * MiB)).rejects.toThrow(/more than etcd takes at once/);
  expect((await write(store.maxOperations, store.maxBytes / store.maxOperations)).succeeded).toBe(true);
});

test('revisions of the store before this one are too old, and guard nothing', async () => {
  const store = openEtcdStore((await startEtcd()).url, 100);
  expect((await put(store, '/a', '1')).revision).toBe(102);
  await expect(store.list('/', { revision: 100 })).rejects.toMatchObject({ code: 'too-old' });
  const guarded = {
    preconditions: [{ key: '/absent', revision: 100 }],
    operations: [{ key: '/b', value: '' }],
  };
  expect((await store.transact(guarded)).succeeded).toBe(false);
});

for (const fault of ['end', 'swallow']) {
  test(`a watch misses nothing when a proxy is made to ${fault} its connection`, async () => {
    const { url, port } = await startEtcd();
    const proxy = await startProxy(port);
    const [direct, proxied] = [openEtcdStore(url), openEtcdStore(proxy.url)];
    const seen = await collect(proxied, await direct.revision());
    await put(direct, '/before', '');
    await until(() => seen.length === 1);
    proxy[fault]();
    for (const key of ['/during', '/after']) await put(direct, key, '');
    await until(() => seen.length === 3);
    expect(seen).toEqual(['/before', '/during', '/after']);
  });
}

test("a connection goes back to the node's own member, and no write or change is lost on the way", async () => {
  const { url, port } = await startEtcd();
  const other = await startProxy(port);
  let ownUrl;
  const store = new EtcdStore({ urls: () => [other.url], ownUrl: () => ownUrl, tls: {} });
  onTestFinished(() => store.close());
  const seen = await collect(store, await store.revision());
  const written = [];
  const isBack = async () => (await store.connection.channel()).url === url;
  const keepWriting = async () => {
    do await put(store, written[written.push(`/${written.length}`) - 1], '');
    while (!(await isBack()));
  };
  ownUrl = url;
  await Promise.all([keepWriting(), keepWriting(), keepWriting()]);
  other.swallow();
  await keepWriting();
  await until(() => seen.length >= written.length);
  expect(seen.toSorted()).toEqual(written.toSorted());
});

test("a connection stays away from the node's own member for as long as that is slow", async () => {
  const { url } = await startEtcd();
  const own = Object.assign(await startDelay(url, 'Range'), { delayMs: 1000 });
  const store = new EtcdStore({ urls: () => [url], ownUrl: () => own.url, tls: {} });
  onTestFinished(() => store.close());
  const first = await store.connection.channel();
  await until(() => own.connections >= 3);
  expect(await store.connection.channel()).toBe(first);
  own.delayMs = 0;
  await until(async () => (await store.connection.channel()).url === own.url);
});

test('a watcher that is further behind than the shared stream keeps gets every change once', async () => {
  const store = openEtcdStore((await startEtcd()).url);
  const start = await store.revision();
  const first = await collect(store, start);
  const keys = Array.from({ length: 12 }, (_, index) => `/${index}`);
  for (const key of keys) await put(store, key, 'x'.repeat(MiB));
  await until(() => first.length === keys.length);
  const late = await collect(store, start);
  await put(store, '/last', '');
  await until(() => late.includes('/last'));
  expect(late).toEqual([...keys, '/last']);
});

test("an API's watcher catches up without a call to etcd for each revision", async () => {
  const store = openEtcdStore((await startEtcd()).url);
  const start = await store.revision();
  await Promise.all(Array.from({ length: 200 }, (_, index) => put(store, `/${index}`, '')));
  await writeObjects(store, [newObject(configKind, { name: 'last' }, { data: {} })]);
  const calls = vi.spyOn(store.connection, 'call');
  const everything = { prefix: OBJECTS_PREFIX, matches: () => true };
  for await (const { changes } of watchSelection(store, everything, start, untilTestEnds()))
    if (changes) break;
  expect(calls.mock.calls.length).toBeLessThan(100);
});

test('a frozen etcd makes calls fail with advice, and they work again once it thaws', async () => {
  const { url, child } = await startEtcd();
  const store = openEtcdStore(url);
  const seen = await collect(store, await store.revision());
  await put(store, '/a', '');
  // A watch that has yet to begin fails like any other call.
  await until(() => seen.includes('/a'));
  child.kill('SIGSTOP');
  await until(() => isFrozen(child.pid));
  await expect(store.get('/a')).rejects.toThrow(/etcd is not available.*services keep running/);
  child.kill('SIGCONT');
  await until(() => put(store, '/b', ''));
  await until(() => seen.includes('/b'));
});

test('a member is not taken for down because the process that asks was busy, and a frozen one is', async () => {
  const { url, child } = await startEtcd();
  const admin = new EtcdAdmin(openEtcdStore(url).connection);
  const asked = admin.status(url);
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1500);
  expect((await asked).leaderId).not.toBe('0');
  child.kill('SIGSTOP');
  await until(() => isFrozen(child.pid));
  await expect(admin.status(url)).rejects.toThrow(/no answer in time/);
});

test('under churn of twice the quota, the size levels off, and a full store comes back by itself', async () => {
  const quota = 8 * MiB;
  const store = openEtcdStore((await startEtcd(['--quota-backend-bytes', String(quota)])).url);
  const admin = new EtcdAdmin(store.connection);
  expect(await admin.quotaBytes()).toBe(quota);
  const value = 'x'.repeat(MiB / 4);
  const fill = async () => {
    for (;;) await put(store, '/churn', value);
  };
  await expect(fill()).rejects.toThrow(/reached its quota.*services keep running/);

  void keepBelowQuota(store, pino({ level: 'silent' }), untilTestEnds());
  await until(async () => (await admin.fullMembers()).length === 0);
  for (let written = 0; written < 2 * quota; written += value.length) {
    const before = (await admin.status()).usedBytes;
    await put(store, '/churn', value);
    // The writer waits for room, so that it does not outrun the keeper. etcd measures only as it flushes.
    await until(async () => {
      await put(store, '/tick', '');
      const { usedBytes } = await admin.status();
      return usedBytes !== before && usedBytes < quota * 0.6;
    });
  }
  expect((await admin.status()).fileBytes).toBeLessThan(quota);
  expect(await admin.fullMembers()).toEqual([]);
});
