import {
  existsSync,
  mkdirSync,
  readFileSync,
  renameSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { daemon, freePort, service, simple, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { PROJECT } from '../support/sandbox.js';
import {
  config,
  contentOf,
  mountOf,
  pool,
  secret,
  untilVolume,
  volume,
  volumeOf,
} from '../support/volumes.js';

const writer = simple('sh -c "echo started >> {volume#1.mnt}/log; exec sleep 1000"');
const db = (keywords = {}, name = 'db') => service(name, { 'volume#1': keywords, 'app#1': writer });
const modeOf = (path) => (statSync(path).mode & 0o777).toString(8);

test('a volume resource makes its Volume in the default pool, which is up only while the service is', async () => {
  const box = await daemon();
  await box.applyReady(db({ size: '10m' }));
  const mnt = await mountOf(box, 'db');
  expect(mnt).toBe(join(box.root, 'var/pool/directory/db-vol-1.root.vol.default'));
  expect(contentOf(join(mnt, 'log'))).toBe('started\n');
  await untilVolume(box, 'db-vol-1', ({ avail, consumers }) => avail === 'up' && consumers.length === 1);
  expect(await box.ok('pool', 'ls')).toBe('default\n');
  expect(await box.ok('pool', 'status')).toMatch(
    /^default +directory +rox,rwx,roo,rwo +\S+pool\/directory +1 +[\d.]+[mgt]/m,
  );
  expect(await box.ok('mon')).toMatch(/vol\/db-vol-1 +up/);

  await box.ok('db', 'stop', '--wait');
  await untilVolume(box, 'db-vol-1', ({ avail }) => avail === 'down');
  await box.ok('db', 'start', '--wait');
  expect(contentOf(join(mnt, 'log'))).toBe('started\nstarted\n');
});

test.each(['yaml', 'json'])(
  "what `get -o %s` prints of a consumer's Volume has all its metadata, and applies unchanged",
  async (format) => {
    const box = await daemon();
    await box.applyReady(db());
    expect((await volumeOf(box, 'db-vol-1')).metadata).toMatchObject({
      consumers: ['db'],
      isMadeByConsumer: true,
    });
    const file = box.write(`volume.${format}`, await box.ok('get', 'vol', 'db-vol-1', '-o', format));
    expect(await box.ok('apply', '-f', file)).toContain('unchanged');
  },
);

test('a service whose volume has gone from under it is not Ready, and its app is not restarted without it', async () => {
  const box = await daemon();
  await box.applyReady(db());
  const [mnt, pid] = [await mountOf(box, 'db'), await box.pid('db')];
  renameSync(mnt, `${mnt}.away`);
  await box.reaches('db', 'VolumeBlocked');
  await box.reaches('db', 'stalled');
  process.kill(pid, 'SIGKILL');
  await until(async () => (await box.instance('db')).resources['app#1'].status === 'down');
  await box.ok('db', 'print', 'status', '--refresh');
  expect((await box.ok('db', 'logs')).match(/app#1: started process/g)).toHaveLength(1);

  renameSync(`${mnt}.away`, mnt);
  await box.reaches('db', 'ready');
  expect(contentOf(join(mnt, 'log'))).toBe('started\nstarted\n');
});

test('a Volume that is deleted by force under its consumer is made and started again', async () => {
  const box = await daemon();
  await box.applyReady(db());
  const { uid } = (await volumeOf(box, 'db-vol-1')).metadata;
  await box.ok('delete', 'vol', 'db-vol-1', '--force');
  await until(async () => {
    const { metadata, status } = await volumeOf(box, 'db-vol-1').catch(() => ({}));
    return metadata?.uid !== uid && status?.avail === 'up';
  });
  await until(async () => (await box.get('db')).status.avail === 'up');
});

testNeeding('rsync')('a new daemon knows the copies of a sync before it has found the volume', async () => {
  const box = await daemon();
  const sync = { type: 'rsync', src: '{volume#1.mnt}/', dst: box.path('copy'), target: 'local' };
  await box.applyReady(service('db', { 'volume#1': {}, 'sync#1': sync }));
  await box.ok('db', 'sync');
  const mnt = await mountOf(box, 'db');
  // Without its ledger the Volume is never found, which is the state that every daemon starts in.
  await box.killDaemon();
  writeFileSync(join(box.root, 'var/ledger/root+vol+db-vol-1.json'), '');
  await box.start();
  const { status } = await box.reaches('db', 'VolumeBlocked');
  expect(status.instances.n1.resources['sync#1']).toMatchObject({ status: 'up', info: { src: mnt } });
});

test("the size of a scaled service's volumes cannot be lowered either", async () => {
  const box = await daemon();
  const scaled = (size) => service('db', { 'volume#1': { size } }, { scale: 2 });
  await box.applyReady(scaled('10m'));
  await expect(box.apply(scaled('5m'))).rejects.toThrow(/cannot be lowered to 5m/);
});

test('only a purge of the volume destroys its data, and not while it is in use', async () => {
  const box = await daemon();
  await box.applyReady(db());
  const log = join(await mountOf(box, 'db'), 'log');
  await untilVolume(box, 'db-vol-1', ({ avail }) => avail === 'up');
  expect((await box.run('vol/db-vol-1', 'purge', '--wait')).stderr).toMatch(
    /is in use by \S*db; stop that first/,
  );

  await box.ok('db', 'delete', '--wait');
  await box.ok('vol/db-vol-1', 'delete', '--wait');
  await box.applyReady(db());
  await box.ok('db', 'purge', '--wait');
  expect(contentOf(log)).toBe('started\nstarted\n');
  expect((await volumeOf(box, 'db-vol-1')).metadata.consumers ?? []).toEqual([]);

  await box.ok('vol/db-vol-1', 'purge', '--wait');
  expect(existsSync(join(log, '..'))).toBe(false);
  expect(await box.client.list({ kind: 'vol' })).toEqual([]);
});

test('a volume whose directory has gone does not start empty, and a protected one is not purged', async () => {
  const box = await daemon();
  await box.applyReady(db({ unprovision: false }));
  const mnt = await mountOf(box, 'db');
  await box.ok('db', 'stop', '--wait');
  renameSync(mnt, box.path('away'));
  expect((await box.run('db', 'start', '--wait')).stderr).toMatch(/is missing; is its filesystem mounted/);
  expect(existsSync(mnt)).toBe(false);
  await box.ok('db', 'stop', '--wait');
  await untilVolume(box, 'db-vol-1', ({ instances }) => !instances.n1.heldBy);
  expect((await box.run('vol/db-vol-1', 'purge')).stderr).toMatch(
    /protected by unprovision = false on volume#1 of \S*db/,
  );
});

test('a volume stays up for its last consumer, and its own stop waits for them', async () => {
  const box = await daemon();
  await box.applyReady(db({ name: 'data' }, 'a'), db({ name: 'data' }, 'b'));
  expect(await mountOf(box, 'a')).toBe(await mountOf(box, 'b'));
  await box.ok('a', 'stop', '--wait');
  await untilVolume(
    box,
    'data',
    ({ avail, instances }) => avail === 'up' && instances.n1.heldBy.length === 1,
  );

  const stop = box.launch(['vol/data', 'stop', '--wait']);
  await until(async () => (await volumeOf(box, 'data')).orders?.stopped);
  await box.killDaemon();
  await stop.ended;
  await box.start();
  await box.ok('b', 'print', 'status', '--refresh');
  expect([(await box.instance('b')).avail, (await volumeOf(box, 'data')).status.avail]).toEqual(['up', 'up']);
  await box.ok('b', 'stop', '--wait');
  await untilVolume(box, 'data', ({ avail }) => avail === 'down');
  // A consumer's start outweighs the order.
  await box.ok('a', 'start', '--wait');
});

test('a declared Volume is laid out by its pool, and stays where it is when the pool changes', async () => {
  const box = await daemon();
  await box.apply(
    pool('files', { type: 'directory', path: box.path('old') }),
    volume('data', { pool: 'files' }),
  );
  await untilVolume(box, 'data', ({ avail }) => avail === 'up');
  await box.apply(pool('files', { type: 'directory', path: box.path('new') }));
  await box.applyReady(db({ name: 'data' }));
  expect(await mountOf(box, 'db')).toBe(box.path('old/data.root.vol.default'));
  expect(box.exists('new')).toBe(false);
});

test('the selector explains each refusal, and the service starts once a pool fits', async () => {
  const box = await daemon();
  await box.apply(
    pool('lvm', { type: 'vg', name: 'kedge-test-no-such-group' }),
    db({ size: '1m', format: false }),
  );
  const { message } = (await box.reaches('db', 'StartFailed')).status;
  expect(message).toMatch(
    /default gives no bare devices.*; lvm cannot be used: .*(kedge-test-no-such-group|lvm2|permission)/i,
  );

  await box.apply(db({ size: '900t', type: 'directory' }));
  expect((await box.reaches('db', 'StartFailed')).status.message).toMatch(
    /lvm is of the type vg, and not directory; default has .* free, and 900t is needed/,
  );
  await box.apply(db({ pool: 'fils' }));
  expect((await box.reaches('db', 'StartFailed')).status.message).toMatch(/there is no pool fils/);
  await box.apply(pool('fils', { type: 'directory', path: box.path('files') }));
  await box.reaches('db', 'ready');
  expect((await box.run('pool', 'status')).stderr).toMatch(/the pool lvm cannot be used/);
});

test('a size can be raised and not lowered, and a volume changes no pool', async () => {
  const box = await daemon();
  await box.applyReady(db({ size: '10m' }));
  const pid = await box.pid('db');
  await box.applyReady(db({ size: '20m' }));
  await until(async () => (await volumeOf(box, 'db-vol-1')).spec.size === '20m');
  expect(await box.pid('db')).toBe(pid);
  await expect(box.apply(db({ size: '15m' }))).rejects.toThrow(/it is 20m, and cannot be lowered to 15m/);
  expect((await box.run('vol/db-vol-1', 'set', '--kw', 'size=1m')).stderr).toMatch(/cannot be lowered/);

  await box.apply(
    pool('other', { type: 'directory', path: box.path('other') }),
    db({ size: '20m', pool: 'other' }),
  );
  await until(async () =>
    /is in the pool default, and no volume moves/.test(await box.ok('db', 'print', 'status')),
  );
  expect(await box.pid('db')).toBe(pid);
});

test('directories, configs and secrets are installed, kept current and signalled', async () => {
  const box = await daemon();
  const contents = {
    directories: 'data/wal',
    dirperm: '0750',
    configs: 'site/main.conf:/etc/ site/*.html:/www/',
    secrets: 'keys/pw:/etc/password',
    signal: 'hup:app#1',
  };
  const script = box.write(
    'app.sh',
    `trap 'cat $1/etc/main.conf >> ${box.path('trace')}' HUP\nwhile :; do sleep 0.05; done\n`,
  );
  const site = (text, pages) => config('site', { 'main.conf': `${text}\n`, ...pages });
  await box.apply(site('one', { 'a.html': 'a', 'b.html': 'b' }), secret('keys', { pw: 'hush' }));
  await box.applyReady(
    service('db', { 'volume#1': contents, 'app#1': simple(`sh ${script} {volume#1.mnt}`) }),
  );
  const mnt = await mountOf(box, 'db');
  const pid = await box.pid('db');
  expect(['data/wal', 'etc/main.conf', 'etc/password'].map((path) => modeOf(join(mnt, path)))).toEqual([
    '750',
    '644',
    '600',
  ]);
  expect(['etc/password', 'www/b.html'].map((path) => contentOf(join(mnt, path)))).toEqual(['hush', 'b']);

  await box.apply(site('two', { 'a.html': 'a', 'c.html': 'c' }));
  await until(() => box.lines('trace').length > 0);
  expect([box.lines('trace'), contentOf(join(mnt, 'www/c.html')), await box.pid('db')]).toEqual([
    ['two'],
    'c',
    pid,
  ]);
  expect(await box.ok('db', 'logs')).not.toContain('hush');
});

test('a file is not installed through a link that the workload has left', async () => {
  const box = await daemon();
  await box.apply(config('site', { conf: 'one' }));
  await box.applyReady(db({ configs: 'site/conf:/etc/conf' }));
  const mnt = await mountOf(box, 'db');
  mkdirSync(box.path('outside'));
  writeFileSync(box.path('outside/conf'), 'untouched');
  symlinkSync(box.path('outside'), join(mnt, 'link'));
  await box.apply(db({ configs: 'site/conf:/link/conf' }));
  await until(async () => /cannot be kept current: .*link/.test(await box.ok('db', 'print', 'status')));
  expect(box.read('outside/conf')).toBe('untouched');
});

test('a service waits for a Config that it installs, and says so', async () => {
  const box = await daemon();
  await box.apply(db({ configs: 'site/conf:/conf' }));
  expect((await box.reaches('db', 'StartFailed')).status.message).toMatch(/site/);
  await box.apply(config('site', { conf: 'one' }));
  await box.reaches('db', 'ready');
});

test('a virtual pool copies its template, whose own volumes come from other pools', async () => {
  const box = await daemon();
  const resources = { 'volume#1': { pool: 'default', name: '{name}-{env.site}' } };
  await box.apply(
    volume('template', { disable: true, env: { site: 'none' }, resources }),
    pool('sites', { type: 'virtual', template: 'template', volume_env: 'env.site:site' }),
    db({ pool: 'sites' }),
  );
  expect((await box.reaches('db', 'StartFailed')).status.message).toMatch(
    /needs the consumer to set env.site/,
  );
  const placed = db({ pool: 'sites' });
  await box.applyReady({ ...placed, spec: { ...placed.spec, env: { site: 'east' } } });
  expect(await mountOf(box, 'db')).toMatch(/pool\/directory\/db-vol-1-east\.root/);
  await box.ok('db', 'stop', '--wait');
  await untilVolume(box, 'db-vol-1-east', ({ avail }) => avail === 'down');
});

test('pools in node.conf and volumes in vol/ load from INI files', async () => {
  const box = await daemon();
  box.write('etc/node.conf', `[pool#files]\ntype = directory\npath = ${box.path('files')}\n`);
  box.write('etc/vol/data.conf', '[DEFAULT]\npool = files\n');
  box.write('etc/db.conf', '[volume#1]\nname = data\ndirectories = pg\n');
  await box.ok('apply', '-f', box.path('etc'), '--wait');
  expect(box.exists('files/data.root.vol.default/pg')).toBe(true);
});

testNeeding('python3')('the example for storage serves a Config from its volume', async () => {
  const [box, port] = [await daemon(), await freePort()];
  const example = readFileSync(join(PROJECT, 'manifests/storage/notes.yaml'), 'utf8');
  await box.ok('apply', '--wait', '-f', box.write('notes.yaml', example.replace('8081', port)));
  expect(await until(async () => (await fetch(`http://127.0.0.1:${port}`)).text())).toBe('<h1>Notes</h1>');
});

test('a change that would take a volume from under its consumer waits until that restarts', async () => {
  const box = await daemon();
  const data = (name) =>
    volume('data', { resources: { 'fs#1': { type: 'directory', path: box.path(name) } } });
  await box.apply(data('first'));
  await box.applyReady(service('web', { 'volume#1': { name: 'data' }, 'app#1': simple('sleep 1000') }));
  mkdirSync(box.path('second'));
  await box.apply(data('second'));
  await untilVolume(box, 'data', ({ message }) => /would take the storage from under web/.test(message));
  expect(await mountOf(box, 'web')).toBe(box.path('first'));
  await box.ok('web', 'restart', '--wait');
  await until(async () => (await mountOf(box, 'web')) === box.path('second'));
});
