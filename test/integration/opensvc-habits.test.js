import { rmSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { daemon, service, simple, until } from '../support/fixtures.js';

// The commands and habits that people bring along from OpenSVC 2.1 and 3.

const sleeper = (more) => simple('sleep 1001', more);
const inNamespace = (namespace, name) => service(name, { 'app#1': sleeper() }, {}, { namespace });

test('OSVC_NAMESPACE keeps bare names and wildcards out of every other namespace', async () => {
  const box = await daemon();
  await box.applyReady(inNamespace('root', 'web'), inNamespace('test', 'web'), inNamespace('other', 'web'));
  box.env.OSVC_NAMESPACE = 'test';
  await box.ok('web', 'stop', '--wait');
  expect([(await box.get('web')).status.avail, (await box.get('web', 'test')).status.avail]).toEqual([
    'up',
    'down',
  ]);
  for (const word of ['svc', 'all', '**', '*', 'app:'])
    expect(await box.ok(word, 'ls')).toBe('test/svc/web\n');
  expect(await box.ok('other/**,root/svc/web', 'ls')).toBe('other/svc/web\nroot/svc/web\n');
  expect(await box.ok('web', 'ls', '--namespace', 'other')).toBe('other/svc/web\n');
  expect(Object.keys((await box.json('monitor')).objects)).toEqual(['test/svc/web']);
  expect((await box.json('get', 'svc', '-A')).items).toHaveLength(3);
  expect(await box.ok('delete', 'svc', 'web')).toContain('test/svc/web');

  const file = box.write('web.json', service('web', {}));
  expect((await box.run('delete', '-f', file)).stderr).toContain('unset it to delete that');
  box.env.OSVC_NAMESPACE = '*';
  expect((await box.run('svc', 'ls')).stderr).toContain('not the name of a namespace');

  box.env.OSVC_NAMESPACE = '';
  box.env.OSVC_CONTEXT = 'prod';
  expect((await box.run('root/svc/web', 'stop')).stderr).toContain('prod');
});

test('`config update` removes and sets in one change, on objects, the cluster and the node', async () => {
  const box = await daemon();
  await box.ok('web', 'create', '--kw', 'env.a=1', '--kw', 'env.b=2', '--kw', 'fs#1.type=flag');
  const update = ['--set', 'env.c=3', '--set', 'fs#2.type=flag', '--unset', 'env.a', '--delete', 'fs#1'];
  await box.ok('web', 'config', 'update', ...update);
  expect(await box.get('web')).toMatchObject({ metadata: { generation: 2 } });
  expect(await box.json('web', 'config', 'show', '--section', 'env', '--section', 'fs')).toEqual({
    DEFAULT: {},
    env: { b: '2', c: '3' },
    'fs#2': { type: 'flag' },
  });
  await box.ok('cluster', 'config', 'update', '--set', 'node.env=PRD', '--set', 'hb#1.type=unicast');
  await box.ok('cluster', 'config', 'update', '--delete', 'hb#1');
  await box.ok('node', 'config', 'update', '--set', 'node.env=DEV');
  expect([
    await box.json('cluster', 'config', 'show'),
    await box.ok('node', 'get', '--kw', 'node.env'),
  ]).toEqual([{ cluster: {}, node: { env: 'PRD' } }, 'DEV\n']);
  for (const word of ['web', 'cluster', 'node'])
    expect(await box.ok(word, 'config', 'validate')).toContain('is valid');
  await box.ok('web', 'set', '--kw', 'orchestrate@nodes=ha', '--kw', 'orchestrate=no');
  expect((await box.run('web', 'validate', 'config')).stderr).toContain('no effect beside orchestrate@nodes');

  const { code, stderr } = await box.run('web', 'set', '--kw', 'app.user=x');
  expect([code, stderr]).toEqual([1, expect.stringContaining('web has no app resource for app.user')]);
  expect((await box.run('db', 'create', '--kw', 'app.start=true')).stderr).toContain('as in app#1.start');
  await box.ok('copy', 'create', '--config=web');
  expect((await box.get('copy')).spec).toEqual((await box.get('web')).spec);
});

test('instances, resources and nodes are listed, in every format', async () => {
  const box = await daemon();
  const task = { command: 'true', schedule: '02:30', tags: 'backup' };
  await box.applyReady(service('web', { 'app#1': sleeper({ tags: 't', subset: 's' }), 'task#1': task }));
  expect(
    await box.ok('svc', 'resource', 'ls', '--tag', 't', '-o', 'tab=RID:.meta.rid,{.data.tags[0]},.none'),
  ).toMatch(/^RID *\napp#1 +t +-\n$/);
  expect(await box.ok('web', 'print', 'resource', 'status', '--rid', 'app#1')).toBe('up\n');
  expect(parse(await box.ok('web', 'instance', 'list', '-o', 'yaml'))).toMatchObject([
    { meta: { object: 'web', node: 'n1' }, data: { avail: 'up' } },
  ]);
  expect(await box.ok('node', 'schedule', 'list')).toMatch(/web +n1 +task#1.schedule/);
  expect(await box.ok('web', 'config', 'doc', '--kw', 'app#1.start')).toMatch(/^app.simple.start\n/);
  expect(await box.ok('node', 'events', '--duration', '2s')).toContain('Started app#1');
  expect(await box.ok('node', 'logs')).toContain('the daemon is ready');
  expect(await box.ok('node', 'version')).toBe(await box.ok('--version'));

  await box.ok('web', '--subset', 's', '--waitlock', '60', 'stop', '--color', 'no', '--parallel');
  expect(box.processes('sleep 1001')).toEqual([]);
  expect(await box.run('web', 'frozen')).toMatchObject({ code: 1, stdout: 'unfrozen\n' });
  await box.ok('web', 'freeze', '--local');
  expect(await box.ok('web', 'frozen')).toBe('frozen\n');
  expect((await box.run('web', 'run', '--rid', 'task', '--tags', 'backup')).stderr).toContain(
    'OpenSVC 2.1 runs only',
  );

  await box.ok('daemon', 'running');
  await box.ok('daemon', 'shutdown');
  expect(await box.run('daemon', 'running')).toEqual({ code: 1, stdout: '', stderr: '' });
});

test('keys are appended to, renamed and deleted, and a rename overwrites none', async () => {
  const box = await daemon();
  await box.ok('sec/s', 'create');
  for (const key of ['a', 'b']) await box.ok('sec/s', 'key', 'add', '--name', key, '--value', key);
  await box.ok('sec/s', 'append', '--key', 'a', '--value', '3');
  expect((await box.run('sec/s', 'key', 'rename', '--name', 'a', '--to', 'b')).stderr).toContain(
    '"b" already',
  );
  await box.ok('sec/s', 'key', 'rename', '--name', 'a', '--to', 'c');
  await box.ok('sec/s', 'delete', '--key', 'b');
  await box.ok('sec/s', 'config', 'validate');
  expect([await box.ok('sec/s', 'key', 'ls'), await box.ok('sec/s', 'decode', '--key', 'c')]).toEqual([
    'c\n',
    'a3',
  ]);
  expect((await box.run('sec/t', 'create', '--config', 'sec/s')).stderr).toContain('is a Secret');
});

test('`net` and `pool` take their verbs, and a service named net keeps its own', async () => {
  const box = await daemon();
  await box.ok('pool', 'create', 'vol', '--pool', 'default', '--name', 'p1', '--size', '1m');
  expect(await box.json('pool', 'volume', 'list')).toEqual([
    { pool: 'default', path: 'vol/p1', size: '1m', consumers: [] },
  ]);
  expect((await box.run('pool', 'list', '--name', 'fast')).stderr).toContain('there is no pool fast');
  await box.ok('network', 'setup');
  expect([await box.ok('net', 'ls'), await box.json('net', 'ip', 'ls')]).toEqual(['default\n', []]);
  await box.ok('net', 'create');
  expect(await box.ok('net', 'ls')).toBe('net\n');
});

test('a hint names the word that is wrong, or what to use', async () => {
  const box = await daemon();
  await box.ok('web', 'create');
  for (const [line, hint] of Object.entries({
    'web --tga t start': "unknown option '--tga'",
    'web --tag t strat': "unknown command 'strat'",
    'web start --dry-run': '`apply --dry-run`',
    'web instance provision --state-only': 'adopts what exists',
    'web set provisioned': 'adopts what exists',
    'sec/s gen cert': 'make one with openssl',
    'web compliance check': 'no collector',
    'node checks': 'kedge doctor',
    'daemon join --node n1': 'kedge cluster join',
  }))
    expect(await box.run(...line.split(' ')), line).toMatchObject({
      code: 2,
      stderr: expect.stringContaining(hint),
    });
});

test("apps and tasks get OpenSVC 2's variables and limits, and `orchestrate@nodes` counts", async () => {
  const box = await daemon();
  const tell = box.trace('$OPENSVC_SVCPATH $OPENSVC_SVCNAME $(ulimit -t) $(ulimit -f)');
  const limits = { limit_cpu: 'unlimited', limit_fsize: 'unlimited' };
  const scoped = { 'orchestrate@nodes': 'ha', 'orchestrate@drpnodes': 'no' };
  const resources = { 'app#1': { start: tell, ...limits }, 'task#1': { command: tell, ...limits } };
  await box.applyReady(service('web', resources, scoped, { namespace: 'demo' }));
  await box.ok('demo/svc/web', 'run');
  expect(box.lines('trace')).toEqual(Array(2).fill('demo/svc/web web unlimited unlimited'));
  expect(await box.ok('demo/svc/web', 'eval', '--kw', 'orchestrate', '--impersonate', 'n9')).toBe('ha\n');
  for (const key of ['orchestrate@n1', 'orchestrate@drpnodes'])
    expect((await box.run('demo/svc/web', 'set', '--kw', `${key}=ha`)).stderr).toContain(
      'one value for all nodes',
    );
});

describe('a wait ends as soon as its outcome is known', () => {
  const FOR_EVER = ['--wait', '--timeout', '0'];
  const family = (box, db) =>
    [
      service('db', { 'app#1': simple(`test -e ${box.path('mended')} && exec sleep 1002`) }, db),
      service('api', { 'app#1': sleeper() }, { parents: 'db' }),
      service('web', { 'app#1': sleeper() }, { parents: 'api' }),
    ].map((manifest) => box.write(`family/${manifest.metadata.name}.json`, manifest));

  test('when a parent fails, also one that the apply does not name', async () => {
    const box = await daemon();
    const [, , web] = family(box);
    for (const file of ['family', web]) {
      const { code, stderr } = await box.run('apply', '-f', file, ...FOR_EVER);
      expect([code, stderr]).toEqual([
        1,
        expect.stringMatching(/web: Waiting for its parent api .* has failed/),
      ]);
    }
    expect((await box.run('api', 'start', '--wait', '--time', '0')).stderr).toContain(
      'That parent has failed',
    );
    box.write('mended', '');
    await box.ok('*', 'start', '--wait');
    expect(box.processes('sleep 1001')).toHaveLength(2);
  });

  test('when a parent is declared stopped, and not once that is mended', async () => {
    const box = await daemon();
    box.write('mended', '');
    family(box, { state: 'stopped' });
    expect((await box.run('apply', '-f', 'family', ...FOR_EVER)).stderr).toContain('That parent is stopped');
    family(box);
    await box.ok('apply', '-f', 'family', ...FOR_EVER);
  });

  test('and an unfreeze waits for what it lets start', async () => {
    const box = await daemon();
    const [gate, broken] = [box.write('gate', ''), box.path('broken')];
    const start = box.trace(
      'begun',
      `test -e ${broken} && exit 1; until test -e ${gate}; do sleep 0.05; done; ${box.trace('done')}`,
    );
    await box.applyReady(service('web', { 'app#1': { start } }));
    await box.ok('node', 'drain', '--wait');
    rmSync(gate);
    const unfreeze = box.launch(['node', 'unfreeze', '--wait']);
    await until(() => box.lines('trace').length === 3);
    await box.ok('node', 'ls');
    expect(unfreeze.child.exitCode).toBeNull();
    box.write('gate', '');
    expect([(await unfreeze.ended).code, box.lines('trace').at(-1)]).toEqual([0, 'done']);

    await box.ok('node', 'drain', '--wait');
    box.write('broken', '');
    expect(await box.run('node', 'unfreeze', '--wait')).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('web: app#1 failed to start'),
    });
  });
});
