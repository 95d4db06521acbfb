import { mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { daemon, service, simple, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { KEDGE } from '../support/sandbox.js';
import { contentOf, untilVolume, volume } from '../support/volumes.js';

// Data is destroyed only when that was asked for, and is found again after a deletion.

const directory = (name, path, more = {}) => service(name, { 'fs#1': { type: 'directory', path, ...more } });
const purge = (box, name) => box.run(name, 'purge', '--wait', '--yes');

async function nested(pathOfInner, more = { unprovision: false }) {
  const box = await daemon();
  await box.applyReady(directory('a', box.path('outer')));
  symlinkSync(box.path('outer'), box.path('link'));
  await box.applyReady(directory('b', box.path(pathOfInner), more));
  box.write('outer/inner/file', 'precious');
  return box;
}

test('a purge keeps what another service names through a symbolic link', async () => {
  const box = await nested('link/inner');
  const { code, stderr } = await purge(box, 'a');
  expect([code, stderr]).toEqual([1, expect.stringMatching(/outer\/inner is also used by fs#1 of b/)]);
  expect(box.read('outer/inner/file')).toBe('precious');
});

test('a purge through a link keeps what another service names directly', async () => {
  const box = await daemon();
  mkdirSync(box.path('real'));
  symlinkSync(box.path('real'), box.path('link'));
  await box.applyReady(directory('a', box.path('link/outer')), directory('b', box.path('real/outer/inner')));
  box.write('real/outer/inner/file', 'precious');
  await purge(box, 'a');
  expect(box.read('real/outer/inner/file')).toBe('precious');
});

test.each([
  ['directly', 'outer/inner', { unprovision: false }],
  ['through a link that has gone since', 'link/inner', { unprovision: false }],
  ['without provisioning it', 'outer/inner', { provision: false }],
])('a purge keeps what a deleted service named %s, until that is moved away', async (_, path, more) => {
  const box = await nested(path, more);
  await box.ok('b', 'delete', '--wait');
  rmSync(box.path('link'));
  await box.ok('daemon', 'restart');
  expect((await purge(box, 'a')).stderr).toMatch(/outer\/inner holds data that fs#1 of b has left there/);
  expect(box.read('outer/inner/file')).toBe('precious');
  rmSync(box.path('outer/inner'), { recursive: true });
  expect([(await purge(box, 'a')).code, box.exists('outer')]).toEqual([0, false]);
});

test('a purge keeps the directory of a deleted service that Kedge had to make again', async () => {
  const box = await nested('outer/inner');
  rmSync(box.path('outer/inner'), { recursive: true });
  await box.ok('b', 'restart', '--wait');
  box.write('outer/inner/file', 'precious');
  await box.ok('b', 'delete', '--wait');
  expect((await purge(box, 'a')).stderr).toMatch(/outer\/inner holds data that fs#1 of b has left there/);
  expect(box.read('outer/inner/file')).toBe('precious');
});

test.each(['is changed', 'is deleted, and a new one of its name is purged'])(
  'a purge keeps what a service has left at a former path once it %s',
  async (how) => {
    const box = await nested('outer/inner');
    if (how !== 'is changed') await box.ok('b', 'delete', '--wait');
    await box.apply(directory('b', box.path('elsewhere')));
    await box.ok('b', 'provision', '--wait');
    if (how !== 'is changed') expect((await purge(box, 'b')).code).toBe(0);
    expect((await purge(box, 'a')).stderr).toMatch(/outer\/inner holds data that fs#1 of b has left there/);
    expect(box.read('outer/inner/file')).toBe('precious');
  },
);

testNeeding('root', 'unshare')('a purge keeps what another service names through a bind mount', async () => {
  const box = await daemon();
  await box.applyReady(directory('a', box.path('outer')));
  for (const name of ['outer/inner', 'bound']) mkdirSync(box.path(name));
  await box.ok('daemon', 'stop');
  const script = `mount --bind ${box.path('outer/inner')} ${box.path('bound')} && exec "$@"`;
  box.program = ['unshare', '-m', 'sh', '-c', script, '-', process.execPath, KEDGE];
  await box.start();
  await box.applyReady(directory('b', box.path('bound')));
  box.write('outer/inner/file', 'precious');
  expect((await purge(box, 'a')).stderr).toMatch(/outer\/inner is also used by fs#1 of b/);
  expect(box.read('outer/inner/file')).toBe('precious');
});

test('a purge destroys nothing while the ledger of a deleted service cannot be read', async () => {
  const box = await nested('outer/inner');
  await box.ok('b', 'delete', '--wait');
  box.write('root/var/ledger/root+svc+b.json', '');
  expect((await purge(box, 'a')).stderr).toMatch(/cannot read \S+root\+svc\+b.json; restore it/);
  expect(box.read('outer/inner/file')).toBe('precious');
});

const writer = (namespace, name) =>
  service(
    'app',
    {
      'volume#1': { name },
      'app#1': { type: 'forking', start: 'sh -c "echo {namespace} >> {volume#1.mnt}/log"' },
    },
    {},
    { namespace },
  );
const mountIn = async (box, namespace) =>
  (await box.instance('app', namespace)).resources['volume#1'].info.mnt;
const logIn = async (box, namespace) => contentOf(join(await mountIn(box, namespace), 'log'));

async function deleteBoth(box, namespace, name) {
  await box.ok(`${namespace}/svc/app`, 'delete', '--wait');
  await box.ok(`${namespace}/vol/${name}`, 'delete', '--wait');
}

test('volumes whose names join to the same text have directories of their own, and keep them', async () => {
  const box = await daemon();
  await box.applyReady(writer('shop.prod', 'db'));
  expect(await mountIn(box, 'shop.prod')).toBe(box.path('root/var/pool/directory/db.shop.prod.vol.default'));
  await deleteBoth(box, 'shop.prod', 'db');
  await box.applyReady(writer('prod', 'db.shop'));
  expect(await logIn(box, 'prod')).toBe('prod\n');

  await deleteBoth(box, 'prod', 'db.shop');
  await box.applyReady(writer('prod', 'db.shop'), writer('shop.prod', 'db'));
  expect([await logIn(box, 'prod'), await logIn(box, 'shop.prod')]).toEqual([
    'prod\nprod\n',
    'shop.prod\nshop.prod\n',
  ]);
  await until(async () => (await box.client.list({ kind: 'retained' })).length === 0);
});

test('such volumes also stay apart when they are declared in one apply', async () => {
  const box = await daemon();
  const declared = (namespace, name) => ({ ...volume(name, {}), metadata: { name, namespace } });
  await box.apply(declared('shop.prod', 'db'), declared('prod', 'db.shop'));
  await box.applyReady(writer('shop.prod', 'db'), writer('prod', 'db.shop'));
  expect([await logIn(box, 'prod'), await logIn(box, 'shop.prod')]).toEqual(['prod\n', 'shop.prod\n']);
});

test.each(['the store', "the node's ledger alone"])(
  'after the cluster is renamed, a volume that was deleted finds its data through %s',
  async (memory) => {
    const box = await daemon();
    await box.applyReady(writer('prod', 'db'));
    await deleteBoth(box, 'prod', 'db');
    if (memory !== 'the store') {
      await box.ok('daemon', 'stop');
      rmSync(box.path('root/var/store/kedge.mdb'));
      await box.start();
    }
    expect(await box.ok('get', 'retained', '-n', 'prod')).toMatch(/db +n1 +db.prod.vol.default/);
    await box.ok('cluster', 'set', '--kw', 'cluster.name=renamed');
    await box.applyReady(writer('prod', 'db'));
    expect(await logIn(box, 'prod')).toBe('prod\nprod\n');
  },
);

test('a purged volume leaves no record', async () => {
  const box = await daemon();
  await box.apply(volume('data', {}));
  await untilVolume(box, 'data', ({ lastUse }) => lastUse);
  await box.ok('vol/data', 'purge', '--wait', '--yes');
  expect(await box.client.list({ kind: 'retained' })).toEqual([]);
  expect(box.exists('root/var/pool/directory/data.root.vol.default')).toBe(false);
});

test('neither an apply with a resourceVersion nor an edit brings a deleted service back', async () => {
  const box = await daemon();
  const web = service('web', {
    'app#1': simple('sleep 1000', { stop: `sh -c "until test -e ${box.path('go')}; do sleep 0.02; done"` }),
  });
  await box.applyReady(web);
  const { resourceVersion } = (await box.get('web')).metadata;
  const read = { ...web, metadata: { name: 'web', resourceVersion } };
  const edit = () => box.client.apply([{ manifest: web }], { mode: 'edit' });
  await box.ok('web', 'delete');
  await expect(box.apply(read)).rejects.toMatchObject({
    code: 'conflict',
    message: expect.stringMatching(/is being deleted/),
  });
  await expect(edit()).rejects.toMatchObject({ code: 'not-found' });
  box.write('go', '');
  await until(async () => (await box.client.list({ kind: 'svc' })).length === 0);
  await expect(box.apply(read)).rejects.toThrow(/has been deleted since that resourceVersion/);
  await expect(edit()).rejects.toMatchObject({ code: 'not-found' });

  for (let round = 0; round < 30; round++) {
    await box.apply(service('racer', { 'fs#1': { type: 'flag' } }));
    const ref = { kind: 'svc', name: 'racer' };
    const set = (n) =>
      box.client.config.editKeywords({ ref, edits: [{ key: 'env.n', operator: '=', value: `${n}` }] });
    await Promise.allSettled([set(1), box.client.delete(ref), set(2), set(3)]);
    await until(async () => (await box.client.list({ kind: 'svc' })).length === 0);
  }
});

test('a volume that is applied again goes to the pool that has its data, and is refused in another', async () => {
  const box = await daemon();
  const pool = { apiVersion: 'kedge/v1', kind: 'Pool', metadata: { name: 'other' } };
  await box.apply({ ...pool, spec: { type: 'directory', path: box.path('other') } });
  const appending = simple('sleep 1000', { blocking_post_start: 'sh -c "echo x >> {volume#1.mnt}/log"' });
  const db = (keywords) => service('db', { 'volume#1': keywords, 'app#1': appending });
  await box.applyReady(db({ pool: 'other' }));
  await box.ok('db', 'delete', '--wait');
  await box.ok('vol/db-vol-1', 'delete', '--wait');
  await box.apply(db({ pool: 'default' }));
  await until(async () => /has left its data in the pool other/.test(await box.ok('db', 'print', 'status')));
  await box.applyReady(db({}));
  expect(box.read('other/db-vol-1.root.vol.default/log')).toBe('x\nx\n');
});

test('an unprovision is done once and to its end, though the service changes in its middle', async () => {
  const box = await daemon();
  const wait = `sh -c '${box.trace('removed', `until [ -e ${box.path('go')} ]; do sleep 0.02; done`)}'`;
  const manifest = (comment) =>
    service(
      'a',
      {
        'fs#1': { type: 'directory', path: box.path('first') },
        'fs#2': { type: 'directory', path: box.path('second'), blocking_post_unprovision: wait },
      },
      { comment },
    );
  await box.applyReady(manifest('one'));
  const ordered = box.run('a', 'unprovision', '--wait', '--yes');
  await until(() => box.exists('trace'));
  await box.apply(manifest('two'));
  const { generation } = (await box.get('a')).metadata;
  await until(async () => (await box.get('a')).status.observedGeneration === generation);
  box.write('go', '');
  expect((await ordered).code).toBe(0);
  expect([box.lines('trace'), box.exists('first'), box.exists('second')]).toEqual([
    ['removed'],
    false,
    false,
  ]);
});
