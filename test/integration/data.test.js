import { createCipheriv, randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { deflateSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { daemon, service, simple, until } from '../support/fixtures.js';

const PASSWORD = 'correct-horse-battery';
const dataObject = (kind, name, data, metadata) => ({
  apiVersion: 'kedge/v1',
  kind,
  metadata: { name, ...metadata },
  spec: { data },
});

test.each(['cfg', 'sec'])('a %s keeps text and binary keys', async (kind) => {
  const box = await daemon();
  const path = `demo/${kind}/site`;
  const binary = Buffer.from([0, 255, 254, 10, 13, 0x80]);
  await box.ok(path, 'create');
  await box.ok(path, 'add', '--key', 'a/b.txt', '--value', 'één\n');
  await box.ok(path, 'add', '--from', box.write('blob', binary));
  box.write('tree/sub/x', 'x');
  await box.ok(path, 'add', '--key', 'conf', '--from', 'tree');
  expect((await box.run(path, 'add', '--key', 'blob', '--value', 'x')).stderr).toContain('use change');
  await box.launch([path, 'change', '--key', 'odd', '--from', '-'], { input: '<redacted>' }).ended;
  expect(await box.ok(path, 'keys')).toBe('a/b.txt\nblob\nconf/sub/x\nodd\n');
  expect([
    await box.ok(path, 'decode', '--key', 'a/b.txt'),
    await box.ok(path, 'decode', '--key', 'odd'),
  ]).toEqual(['één\n', '<redacted>']);

  const file = box.write(`namespaces/demo/${kind}/site.conf`, await box.ok(path, 'print', 'config'));
  expect(await box.ok('apply', '-f', file)).toBe(`${path} unchanged\n`);
  await box.ok('daemon', 'restart');
  box.client.close();
  expect(
    (await box.client.config.readKey({ ref: { kind, namespace: 'demo', name: 'site' }, key: 'blob' })).value,
  ).toEqual(binary);
  await box.ok(path, 'remove', '--key', 'blob');
  expect(await box.run(path, 'decode', '--key', 'blob')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('has no key "blob"'),
  });
  expect((await box.run(path, 'add', '--key', '../x', '--value', 'x')).code).toBe(1);
});

test('apps get variables by name and by matcher, and wait for what is missing', async () => {
  const box = await daemon();
  const environment = {
    configs_environment: 'PORT={name}/port web/APP_*',
    secrets_environment: 'PW=db/a/b',
    environment: 'PORT=1',
  };
  await box.apply(
    dataObject('Config', 'web', { port: 80, APP_A: 'a', OTHER: 'no' }),
    dataObject('Secret', 'db', { 'a/b': 'foreign' }, { namespace: 'other' }),
  );
  await box.apply(
    service('web', {
      'app#1': simple(box.trace('$PORT $APP_A $OTHER $PW', 'exec sleep 1000'), {
        ...environment,
        stop: box.trace('stop $PW'),
      }),
    }),
  );
  expect((await box.reaches('web', 'StartFailed')).status.message).toContain('sec/db does not exist');
  await box.apply(dataObject('Secret', 'db', { 'a/b': 'pw' }));
  await box.reaches('web', 'ready');
  await box.ok('sec/db', 'delete');
  await box.ok('web', 'stop', '--wait');
  expect(box.lines('trace')).toEqual(['80 a pw', 'stop pw']);
});

test('a secret is in no file, list, diff, event, log or argument', async () => {
  const box = await daemon();
  const safe = (value) =>
    box.write('safe.json', dataObject('Secret', 'safe', { db: value }, { namespace: 'system' }));
  await box.ok('apply', '-f', safe(PASSWORD));
  await box.ok('cluster', 'set', '--kw', `cluster.secret=${PASSWORD}`);
  const env = { pw: '{safe://db}' };
  await box.applyReady(
    service(
      'web',
      {
        'app#1': simple(box.trace('$A $B', 'exec sleep 1000'), {
          environment: 'A={env.pw} B={upper:env.pw}',
        }),
      },
      { env },
    ),
  );
  await box.apply(service('bad', { 'app#1': { start: '{env.pw}' } }, { env }));
  await box.reaches('bad', 'StartFailed');
  expect(await until(() => box.read('trace'))).toBe(`${PASSWORD} ${PASSWORD.toUpperCase()}\n`);
  expect(await box.ok('web', 'eval', '--kw', 'env.pw')).toBe(`${PASSWORD}\n`);

  expect(await box.ok('diff', '-f', safe(PASSWORD))).toBe('');
  const diff = await box.ok('diff', '-f', safe(`${PASSWORD}2`));
  expect(diff).toContain('+    db: <redacted> (changed)');
  const commands = [
    ...['secret', 'svc', 'instance', 'event', 'cluster'].map((kind) => ['get', kind, '-A', '-o', 'json']),
    ['describe', 'sec', 'safe', '-n', 'system'],
    ['**', 'print', 'config', '--eval'],
    ['cluster', 'eval', '--kw', 'cluster.secret'],
    ['*', 'logs'],
    ['env.pw~horse', 'ls'],
  ];
  const printed = [diff];
  for (const command of commands) printed.push(await box.ok(...command));
  expect(printed.at(-1)).toBe('');
  const files = readdirSync(box.root, { recursive: true })
    .map((name) => join(box.root, name))
    .filter((path) => statSync(path, { throwIfNoEntry: false })?.isFile());
  const stored = [...files, ...box.processes('sleep 1000').map((pid) => `/proc/${pid}/cmdline`)].map((path) =>
    readFileSync(path, 'latin1'),
  );
  for (const spelling of [PASSWORD, Buffer.from(PASSWORD).toString('base64').slice(0, 20)]) {
    expect(
      [...printed, ...stored].filter((text) => text.toLowerCase().includes(spelling.toLowerCase())),
    ).toEqual([]);
  }
});

test("OpenSVC's encrypted values are imported with its cluster secret", async () => {
  const box = await daemon();
  const [secret, iv] = [randomBytes(16).toString('hex'), randomBytes(16)];
  const cipher = createCipheriv('aes-256-cbc', secret, iv);
  const data = Buffer.concat([cipher.update(deflateSync(JSON.stringify(PASSWORD))), cipher.final()]);
  const envelope = JSON.stringify({
    clustername: 'old',
    nodename: 'n1',
    iv: iv.toString('base64url'),
    data: data.toString('base64url'),
  });
  box.write('etc/sec/db.conf', `[data]\npw = crypt:${Buffer.from(`${envelope}\0`).toString('base64url')}\n`);
  expect((await box.run('apply', '-f', 'etc')).stderr).toMatch(/db.conf:2: error: data.pw: .*cluster secret/);
  box.write('etc/cluster.conf', `[cluster]\nsecret = ${secret}\n`);
  await box.ok('apply', '-f', 'etc');
  expect(await box.ok('sec/db', 'decode', '--key', 'pw')).toBe(PASSWORD);
});
