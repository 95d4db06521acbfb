import { readFileSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { daemon, freePort, isRunning, sandbox, service, simple, until } from '../support/fixtures.js';
import { PROJECT } from '../support/sandbox.js';

const FLAG_INI = '# why\n[fs#1]\ntype = flag\n';
const flag = (name, metadata) => service(name, { 'fs#1': { type: 'flag' } }, {}, metadata);

test('apply reads files, folders and stdin in all three spellings', async () => {
  const box = await daemon();
  box.write('all/two.yaml', `${JSON.stringify(flag('a'))}\n---\n${JSON.stringify(flag('b'))}`);
  box.write('all/deep/c.json', flag('c'));
  box.write('all/namespaces/demo/svc/d.conf', FLAG_INI);
  for (const noise of ['README.md', '.two.yaml.swp', 'two.yaml~', '.git/x.yaml'])
    box.write(`all/${noise}`, '{{{');
  expect(await box.ok('apply', '-f', 'all', '--wait')).toBe(
    'svc/c created\ndemo/svc/d created\nsvc/a created\nsvc/b created\n',
  );
  expect((await box.launch(['apply', '-f', '-'], { input: JSON.stringify(flag('a')) }).ended).stdout).toBe(
    'svc/a unchanged\n',
  );
  expect((await box.launch(['apply', '-f', '-'], { input: FLAG_INI }).ended).stderr).toContain('--name');
  expect((await box.launch(['apply', '-f', '-', '--name', 'e'], { input: FLAG_INI }).ended).stdout).toBe(
    'svc/e created\n',
  );
  expect((await box.json('get', 'svc', '-A')).items).toHaveLength(5);
  await box.ok('delete', '-f', 'all', '--wait');
  expect((await box.json('get', 'svc', '-A')).items).toHaveLength(1);
});

test('an apply with any error stores nothing and lists every error', async () => {
  const box = await daemon();
  box.write('all/a.json', flag('a'));
  box.write('all/b.conf', '[app#1]\n\ntimeout = soon\n');
  box.write('all/c.yaml', 'a: b\n\tc: d\n');
  const { code, stdout, stderr } = await box.run('apply', '-f', 'all', '-f', 'missing.yaml');
  expect([code, stdout]).toEqual([1, '']);
  expect(stderr).toMatch(
    /^all\/b.conf:3: error: app#1.timeout: .*\nall\/c.yaml:\d: error: .*\nmissing.yaml: error: .*\n3 errors; nothing was stored\n$/,
  );
  expect(await box.json('get', 'svc')).toEqual({ items: [] });
});

test('diff and --dry-run show a change without making it', async () => {
  const box = await daemon();
  await box.applyReady(service('web', {}, { env: { port: 80, other: 1 } }));
  const file = box.write('web.conf', '[env]\nother = 1\nport = 81\n');
  const changed = (await box.ok('diff', '-f', file)).split('\n').filter((line) => /^[-+] /.test(line));
  expect(changed).toEqual(['-    port: 80', '+    port: "81"']);
  expect(await box.ok('apply', '--dry-run', '-f', file)).toBe('svc/web configured (dry run)\n');
  expect((await box.run('diff', '--exit-code', '-f', file)).code).toBe(1);
  await box.ok('apply', '-f', file);
  expect(await box.ok('diff', '--exit-code', '-f', file)).toBe('');
});

test('get prints every format, and each can be applied again', async () => {
  const box = await daemon();
  await box.applyReady(
    flag('web', { namespace: 'demo', labels: { tier: 'front' } }),
    flag('db', { namespace: 'demo' }),
  );
  expect(await box.ok('get', 'services', '-A', '-l', 'tier=front')).toMatch(
    /^NAMESPACE +NAME +READY.*\ndemo +web +True +up +n1 .*Running fs#1.\n$/,
  );
  const { metadata, status } = parse(await box.ok('get', 'demo/svc/web', '-o', 'yaml'));
  expect(status).toMatchObject({
    observedGeneration: metadata.generation,
    instances: { n1: { resources: { 'fs#1': { status: 'up' } } } },
  });
  expect(status.conditions.map(({ type, status }) => `${type}=${status}`)).toEqual([
    'Ready=True',
    'Reconciling=False',
    'Stalled=False',
  ]);
  for (const [format, extension] of Object.entries({ json: 'json', yaml: 'yaml', ini: 'conf' })) {
    const file = box.write(
      `namespaces/demo/svc/web.${extension}`,
      await box.ok('get', 'svc', 'web', '-n', 'demo', '-o', format),
    );
    expect(await box.ok('apply', '-f', file)).toBe('demo/svc/web unchanged\n');
  }
  expect(await box.run('get', 'svc', 'web')).toMatchObject({
    code: 1,
    stderr: 'error: svc/web is not found\n',
  });
  expect(await box.ok('get', 'node')).toMatch(/n1 +True/);
});

test('get -w, events -w, wait and describe follow a service', async () => {
  const box = await daemon();
  const [table, events] = [box.launch(['get', 'svc', '-w']), box.launch(['events', '-w'])];
  await until(() => table.stdout && events.stdout);
  await box.apply(service('web', { 'app#1': { start: `echo not yet; test -e ${box.path('go')}` } }));
  await box.ok('wait', 'svc', 'web', '--for', 'stalled');
  expect(await box.run('wait', 'svc', 'web', '--timeout', '200ms')).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('timed out'),
  });
  await until(async () =>
    /Stalled +True[\s\S]*not yet[\s\S]*StartFailed/.test(await box.ok('describe', 'svc', 'web')),
  );
  box.write('go', '');
  await box.ok('wait', 'svc/web');
  await box.ok('delete', 'svc', 'web');
  await box.ok('wait', 'svc', 'web', '--for', 'delete');
  await until(() => /web +False[\s\S]*web +True[\s\S]*Deleted/.test(table.stdout));
  await until(() => /Created[\s\S]*StartFailed[\s\S]*Started[\s\S]*Deleted/.test(events.stdout));
});

test('validate, convert and explain need no daemon', async () => {
  const box = sandbox();
  const ini = `[DEFAULT]\nenv = PRD\n\n${FLAG_INI}`;
  box.write('web.conf', ini);
  expect(await box.ok('validate', '-f', 'web.conf')).toBe('svc/web is valid\n');
  box.write('web.yaml', await box.ok('convert', '-f', 'web.conf', '-o', 'yaml'));
  box.write('web.json', await box.ok('convert', '-f', 'web.yaml', '-o', 'json'));
  expect(await box.ok('convert', '-f', 'web.json', '-o', 'ini')).toBe(ini);
  box.write('two.json', [flag('a'), flag('b', { namespace: 'demo' })]);
  expect(await box.ok('convert', '-f', 'two.json', '-o', 'ini', '--out-dir', 'etc')).toBe(
    'etc/a.conf\netc/namespaces/demo/svc/b.conf\n',
  );
  expect(await box.ok('explain', 'app.simple')).toContain('min_uptime (duration, default 500ms)');
  expect(await box.ok('explain', 'fs.directory.timeout')).toMatch(/Default: +1h/);
  expect((await box.run('explain', 'app.simple.strat')).stderr).toContain('did you mean "start"?');
  expect(box.exists('root')).toBe(false);
});

test.each([
  [['aply', '-f', 'x']],
  [['apply']],
  [['get', 'nokind']],
  [['get', 'svc', '-o', 'xml']],
  [['wait', 'svc', 'a', '--timeout', 'x']],
  [['web', 'jump']],
  [[]],
])('bad usage exits with 2: %j', async (args) => {
  const { code, stdout, stderr } = await sandbox().run(...args);
  expect([code, stdout]).toEqual([2, '']);
  expect(stderr).not.toMatch(/^\s+at /m);
});

test('up runs the quickstart, follows edits, outlasts a bad one, and stops on Ctrl-C', async () => {
  const box = sandbox();
  const port = await freePort();
  const original = readFileSync(join(PROJECT, 'manifests/quickstart/web.yaml'), 'utf8').replace('8080', port);
  const save = (text) => renameSync(box.write('draft', text), box.path('app/web.yaml'));
  const page = async () => (await fetch(`http://127.0.0.1:${port}`)).text();
  box.write('app/web.yaml', original);
  const up = box.launch(['up', 'app']);
  await until(() => /svc\/web +Ready/.test(up.stdout));
  expect(await until(page)).toContain('Hello from Kedge');

  save(original.replace('Hello from Kedge', 'Changed'));
  await until(async () => (await page()).includes('Changed'));
  await box.reaches('web', 'ready');
  const pid = await box.pid('web');
  save(original.replace('type:', 'typo:'));
  await until(() => up.stderr.includes('the last valid version stays'));
  expect(isRunning(pid)).toBe(true);
  process.kill(pid, 'SIGKILL');
  await until(async () => !(await page()).includes(`pid ${pid}`));

  up.child.kill('SIGINT');
  expect((await up.ended).code).toBe(0);
  expect(box.processes()).toEqual([]);
});

test('up beside a running daemon prunes and stops only what it created', async () => {
  const box = await daemon();
  const app = (name, seconds) => service(name, { 'app#1': simple(`sleep ${seconds}`) });
  await box.applyReady(app('theirs', 1000));
  box.write('app/theirs.json', app('theirs', 1000));
  box.write('app/a.json', app('a', 1001));
  box.write('app/b.json', app('b', 1002));
  const up = box.launch(['up', 'app']);
  await box.reaches('b', 'ready');
  expect((await box.run('up', 'app')).stderr).toContain('is running on app already');
  await box.ok('delete', 'svc', 'theirs', '--wait');
  await box.reaches('theirs', 'ready');
  rmSync(box.path('app/b.json'));
  await until(() => box.processes('sleep 1002').length === 0);
  up.child.kill('SIGTERM');
  expect((await up.ended).code).toBe(0);
  expect((await box.client.list({ kind: 'svc' })).map(({ metadata }) => metadata.name)).toEqual(['theirs']);
  expect([box.processes('sleep 1000').length, box.processes('sleep 1001').length]).toEqual([1, 0]);
});
