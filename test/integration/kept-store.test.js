import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { FORMAT_KEY } from '../../src/store/format.js';
import { LmdbStore } from '../../src/store/lmdb-store.js';
import { daemon, sandbox, until } from '../support/fixtures.js';
import { PROJECT } from '../support/sandbox.js';
import { untilVolume } from '../support/volumes.js';

// The files were written by Kedge 0.1.0. They stand for users' data, so they are never made again: a new
// format gets a folder beside this one.
const kept = (name) => readFileSync(join(PROJECT, 'test/fixtures/format-1', name));

function withKeptStore() {
  const box = sandbox();
  box.write('root/var/store/kedge.mdb', gunzipSync(kept('kedge.mdb.gz')));
  box.write('root/var/store/secrets.key', kept('secrets.key'));
  return box;
}

async function expectKeptObjects(box) {
  const read = async (ref, key) => (await box.client.config.readKey({ ref, key })).value;
  expect(String(await read({ kind: 'sec', name: 'db' }, 'pw'))).toBe('hunter2');
  expect([...(await read({ kind: 'sec', name: 'db' }, 'raw'))]).toEqual([0, 1, 2, 255]);
  expect(String(await read({ kind: 'cfg', namespace: 'demo', name: 'site' }, 'greeting'))).toBe('hello');
  expect((await box.client.get({ kind: 'user', name: 'ada' })).spec.grants).toEqual(['admin:demo']);
  expect((await box.client.get({ kind: 'ccfg', name: 'cluster' })).spec.name).toBe('kept');
  expect((await box.client.access.getPublicKeys({})).sealKey).toBe(String(kept('seal.pub')));
  expect((await box.reaches('web', 'ready')).metadata.labels).toEqual({ tier: 'front' });
  await box.reaches('idle', 'StoppedByOrder');
  await untilVolume(box, 'data', ({ layout }) => layout.pool === 'plain');
  await until(() => box.processes('sleep 1000').length === 1);
}

test('a kept store of format 1 opens, and its services run', async () => {
  await expectKeptObjects(await withKeptStore().start());
});

test.each([
  ['plain.backup', undefined],
  ['encrypted.backup', 'correct horse'],
])('the kept %s of format 1 is restored', async (name, passphrase) => {
  const box = await daemon();
  await box.client.restore(kept(name), { passphrase });
  await expectKeptObjects(box);
});

test('a daemon refuses an embedded store of a newer format, and changes no byte of it', async () => {
  const box = withKeptStore();
  const store = new LmdbStore(box.path('root/var/store'));
  await store.transact({ preconditions: [], operations: [{ key: FORMAT_KEY, value: '2' }] });
  await store.close();
  const bytes = () => readFileSync(box.path('root/var/store/kedge.mdb'));
  const before = bytes();
  const { code, stderr } = await box.run('daemon', 'start');
  expect([code, stderr]).toEqual([1, expect.stringMatching(/has format 2.*upgrade Kedge/)]);
  await until(() => box.processes().length === 0);
  expect(bytes().equals(before)).toBe(true);
});
