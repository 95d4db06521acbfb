import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { decodeBackup, encodeBackup } from '../../src/recovery/backup-file.js';
import { seal, sealedPlace } from '../../src/secrets/seal.js';
import { unwrap, wrap } from '../../src/wire/backup-envelope.js';
import { daemon, sandbox, service, simple, until } from '../support/fixtures.js';
import { network } from '../support/pods.js';
import { listeningDaemon, remoteClient } from '../support/remote.js';
import { config, contentOf, mountOf, secret, untilVolume, volume } from '../support/volumes.js';

const app = (name, seconds, spec) => service(name, { 'app#1': simple(`sleep ${seconds}`) }, spec);
const db = (name) => service(name, { 'volume#1': {}, 'app#1': simple('sleep 2000') });
const revisionOf = async (box) => (await box.client.daemon.status({})).revision;
const passwordOf = async (box) =>
  (await box.client.config.readKey({ ref: { kind: 'sec', name: 'db' }, key: 'pw' })).value.toString();

test('a fresh host of another name gets the objects, secrets, tokens and keys', async () => {
  const { box, ca, login } = await listeningDaemon();
  const { token } = await login('ada', ['root']);
  const { sealKey } = await box.client.access.getPublicKeys({});
  // Large enough to travel in several messages.
  const bulk = ['a', 'b', 'c'].map((name) => config(name, { k: randomBytes(600_000).toString('base64') }));
  await box.apply(secret('db', { pw: 'hunter2' }), ...bulk);
  await box.applyReady(db('web'), app('idle', 2001));
  await box.ok('idle', 'stop', '--wait');
  await box.ok('node', 'set', '--kw', 'labels.rack=b');
  const [file, passphrase] = [box.write('b', 'older', { mode: 0o644 }), box.write('pass', 'open sesame\n')];
  await box.ok('backup', file, '--passphrase-file', passphrase);
  expect([statSync(file).mode & 0o777, readdirSync(box.folder).sort()]).toEqual([
    0o600,
    ['b', 'pass', 'root', 'runtime'],
  ]);

  const fresh = sandbox();
  fresh.env.KEDGE_NODE = 'other';
  await fresh.ok('daemon', 'start', '--listen', '127.0.0.1:0');
  const keyOf = ({ root }) => readFileSync(join(root, 'var/store/secrets.key'));
  expect(keyOf(fresh)).not.toEqual(keyOf(box));
  expect(await fresh.ok('restore', file, '--passphrase-file', passphrase)).toMatch(
    /^key\/ca +configured +clients need.*^svc\/web +created$/ms,
  );

  expect(await passwordOf(fresh)).toBe('hunter2');
  expect((await fresh.client.get({ kind: 'cfg', name: 'c' })).spec).toEqual(bulk[2].spec);
  await fresh.reaches('web', 'ready');
  expect(await mountOf(fresh, 'web', { node: 'other' })).toContain(fresh.root);
  await fresh.reaches('idle', 'StoppedByOrder');
  expect(
    (await fresh.client.list({ kind: 'node' })).map(({ metadata }) => [metadata.name, metadata.labels]),
  ).toEqual([['other', { rack: 'b' }]]);
  for (const ref of [
    { kind: 'ccfg', name: 'cluster' },
    { kind: 'svc', name: 'web' },
  ])
    expect((await fresh.client.get(ref)).metadata.uid).toBe((await box.client.get(ref)).metadata.uid);

  const fromGit = { ...secret('git', {}), spec: { sealedData: {} } };
  fromGit.spec.sealedData.k = seal(Buffer.from('v'), sealedPlace(fromGit, 'k'), sealKey);
  await fresh.apply(fromGit);
  const remote = remoteClient({ server: (await fresh.client.daemon.status({})).listenAddress, ca, token });
  expect((await until(() => remote.access.whoAmI({}), 20_000)).name).toBe('user/ada');
});

test('a host that has lost its store adopts what still runs, and repeats no order', async () => {
  const box = await daemon();
  await box.applyReady(db('web'), service('backup', { 'app#1': simple('sleep 2002') }));
  // A service of that name keeps its actions.
  await box.ok('backup', 'restart', '--wait');
  const pids = () => [box.processes('sleep 2000'), box.processes('sleep 2002')];
  const before = pids();
  const file = await box.client.backup();
  await box.ok('daemon', 'stop');
  rmSync(join(box.root, 'var/store'), { recursive: true });
  await box.start();
  const { code } = await box.launch(['restore', '-'], { input: file }).ended;
  await box.reaches('web', 'ready');
  expect((await box.reaches('backup', 'ready')).orders).toBeUndefined();
  await untilVolume(box, 'web-vol-1', ({ avail }) => avail === 'up');
  expect([code, pids(), before.flat().length]).toEqual([0, before, 2]);
});

test('over a store in use it needs a flag, restarts only what differs, and destroys nothing', async () => {
  const { box, login } = await listeningDaemon();
  const ada = await login('ada', ['root']);
  await box.apply(secret('db', { pw: 'old' }));
  await box.applyReady(app('same', 2003), app('changed', 2004), db('purged'));
  // As if it had been taken while a purge was under way.
  const saved = await decodeBackup(await box.client.backup(), '');
  saved.objects.find(({ metadata }) => metadata.name === 'purged-vol-1').orders = {
    request: { id: 'old', action: 'purge' },
  };
  const file = box.write('b', await encodeBackup(saved, ''));

  const row = join(await mountOf(box, 'purged'), 'row');
  writeFileSync(row, 'newer than the purge');
  await box.ok('purged', 'delete', '--wait');
  await box.ok('vol/purged-vol-1', 'delete', '--wait');
  await box.client.delete({ kind: 'token', name: ada.tokenId });
  await box.apply(secret('db', { pw: 'new' }), volume('spare', {}));
  await box.applyReady(app('changed', 2005), db('later'));
  const laterRow = join(await mountOf(box, 'later'), 'row');
  writeFileSync(laterRow, 'not in the backup');
  const pid = await box.pid('same');

  const refused = await box.run('restore', file);
  expect([refused.code, refused.stderr]).toEqual([
    1,
    expect.stringMatching(/has objects already.*--overwrite/),
  ]);
  const revision = await revisionOf(box);
  const { results } = await box.json('restore', file, '--dry-run', '--prune');
  expect(await revisionOf(box)).toBe(revision);
  expect(Object.fromEntries(results.map(({ name, outcome }) => [name, outcome]))).toMatchObject({
    same: 'unchanged',
    changed: 'configured',
    db: 'configured',
    purged: 'created',
    later: 'deleted',
    'later-vol-1': 'kept',
    spare: 'kept',
    [ada.tokenId]: 'skipped',
  });

  expect(await box.ok('restore', file, '--overwrite')).toMatch(/^svc\/later +kept +the backup lacks it$/m);
  await box.reaches('purged', 'ready');
  await until(() => box.processes('sleep 2004').length === 1 && box.processes('sleep 2005').length === 0);
  await box.reaches('later', 'ready');
  await box.client.restore(readFileSync(file), { overwrite: true, prune: true });
  await until(async () => !(await box.client.find({ kind: 'svc', name: 'later' })));
  expect((await untilVolume(box, 'purged-vol-1', ({ avail }) => avail === 'up')).orders).toBeUndefined();
  expect([await box.pid('same'), await passwordOf(box), contentOf(row), contentOf(laterRow)]).toEqual([
    pid,
    'old',
    'newer than the purge',
    'not in the backup',
  ]);
  await expect(ada.access.whoAmI({})).rejects.toMatchObject({ code: 'unauthenticated' });
});

test('a file that is damaged, cut short, newer or locked is refused before anything changes', async () => {
  const box = await daemon();
  await box.apply(secret('db', { pw: 'hunter2' }));
  const [file, locked] = [await box.client.backup(), await box.client.backup({ passphrase: 'right' })];
  await box.client.delete({ kind: 'sec', name: 'db' });
  const saved = await decodeBackup(file, '');
  const withObject = (change) =>
    encodeBackup({ ...saved, objects: [...saved.objects, { ...saved.objects.at(-1), ...change }] }, '');
  const replaced = (bytes, from, to) => Buffer.from(bytes.toString('latin1').replace(from, to), 'latin1');
  const flipped = (bytes, at) => Buffer.from(bytes.with(at, bytes.at(at) ^ 1));
  const cases = [
    [Buffer.alloc(0), /not a file that `kedge backup` wrote/],
    [file.subarray(0, 20), /damaged or cut short/],
    [file.subarray(0, -1), /damaged or cut short/],
    [flipped(file, 200), /damaged or cut short/],
    [wrap(unwrap(file).subarray(0, -20)), /does not unpack/],
    [replaced(file, 'kedge-backup 1', 'kedge-backup 2'), /has format 2.*upgrade/],
    [wrap(replaced(unwrap(file), '"storeFormat":1', '"storeFormat":2')), /store of format 2.*upgrade/],
    [await withObject({ kind: 'Membership' }), /kind Membership/],
    [await withObject({}), /in it twice/],
    [await withObject({ metadata: { name: '../x', uid: '', generation: 1 } }), /metadata.name is not valid/],
    [locked, /is encrypted/],
    [locked, /not the passphrase/, 'wrong'],
    [wrap(flipped(unwrap(locked), -30)), /not the passphrase/, 'right'],
    [file, /not encrypted/, 'right'],
  ];
  const revision = await revisionOf(box);
  for (const [bytes, message, passphrase] of cases)
    await expect(box.client.restore(bytes, { overwrite: true, passphrase })).rejects.toThrow(message);
  expect(await revisionOf(box)).toBe(revision);
  await box.client.restore(locked, { passphrase: 'right' });
  expect(await passwordOf(box)).toBe('hunter2');

  const older = box.write('b', 'the last good backup');
  await box.ok('daemon', 'stop');
  expect([(await box.run('backup', older)).code, box.read('b')]).toEqual([1, 'the last good backup']);
});

test('a passphrase is the same however its file was saved, and one that was taken verbatim still opens', async () => {
  const box = await daemon();
  const windows = '\uFEFFsésame ouvre \r\n';
  await box.ok('backup', 'b', '--passphrase-file', box.write('pass', Buffer.from(windows, 'utf16le')));
  expect((await decodeBackup(readFileSync(box.path('b')), 'sésame ouvre')).node).toBe('n1');
  box.write('verbatim', await box.client.backup({ passphrase: windows.slice(0, -2) }));
  for (const file of ['b', 'verbatim'])
    await box.ok('restore', file, '--dry-run', '--passphrase-file', box.write('pass', windows));
  const latin = box.write('pass', Buffer.from('sésame', 'latin1'));
  expect((await box.run('backup', 'b', '--passphrase-file', latin)).stderr).toContain('is not UTF-8 text');
});

test('a scaler, a source and a network return to a host that has lost its store, and nothing restarts', async () => {
  const box = await daemon();
  box.write('folder/a.json', config('a', { k: 'v' }));
  box.write('folder/b.json', config('b', { k: 'v' }));
  const folder = { path: box.path('folder'), prune: true, interval: '1s' };
  const source = { apiVersion: 'kedge/v1', kind: 'FolderSource', metadata: { name: 'etc' }, spec: folder };
  await box.apply(source, network('back', { network: '10.53.0.0/16' }));
  await box.applyReady(app('web', 2006, { scale: 2 }));
  await box.ok('1.web', 'stop', '--wait');
  await until(() => box.client.find({ kind: 'cfg', name: 'b' }));
  const state = async () => [
    box.processes('sleep 2006'),
    (await box.client.list({ kind: 'network' })).map(({ metadata, spec }) => [metadata.name, spec]),
  ];
  const [before, file] = [await state(), await box.client.backup()];
  await box.ok('daemon', 'stop');
  rmSync(join(box.root, 'var/store'), { recursive: true });
  rmSync(box.path('folder/b.json'));
  await (await box.start()).client.restore(file);

  await box.reaches('0.web', 'ready');
  await box.reaches('1.web', 'StoppedByOrder');
  // The source still knows what it applied.
  await until(async () => !(await box.client.find({ kind: 'cfg', name: 'b' })));
  expect([await state(), before[0].length]).toEqual([before, 1]);
  await box.ok('web', 'scale', '--to', '0');
  await until(async () => (await box.client.list({ kind: 'svc' })).length === 1);
});
