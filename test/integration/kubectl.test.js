import { readFileSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { parse } from 'yaml';
import { KUBECTL_COMMANDS } from '../../src/cli/grammar/kubectl.js';
import { VERSION } from '../../src/version.js';
import { WIDGET_SPEC, widget, widgetDefinition } from '../support/custom-kinds.js';
import { daemon, sandbox, service, simple, until } from '../support/fixtures.js';
import { KEDGE } from '../support/sandbox.js';

// Each test runs dozens of commands.
vi.setConfig({ testTimeout: 180_000 });

const flag = (name, spec, metadata) => service(name, { 'fs#1': { type: 'flag' } }, spec, metadata);
const data = (kind, name, values) => ({
  apiVersion: 'kedge/v1',
  kind,
  metadata: { name },
  spec: { data: values },
});
const cells = (text) =>
  text
    .trimEnd()
    .split('\n')
    .map((line) => line.split(/ +/));
const firstColumn = (text) => cells(text).map(([cell]) => cell);

/** Runs command lines whose words hold no blanks, followed by any that do. */
function shell(box) {
  return {
    ok: (line, ...more) => box.ok(...line.split(' '), ...more),
    run: (line, ...more) => box.run(...line.split(' '), ...more),
    async refused(expected) {
      for (const [line, [code, message]] of Object.entries(expected))
        expect(await box.run(...line.split(' ')), line).toMatchObject({
          code,
          stderr: expect.stringContaining(message),
        });
    },
    /** The editor runs one script each time that it is opened, and keeps what it was shown as seen.N. */
    edit(line, ...scripts) {
      box.write('count', '');
      const cases = scripts.map((script, index) => `${index + 1}) ${script};;`).join('\n');
      box.write('editor', `echo >> count; n=$(wc -l < count); cp "$1" seen.$n\ncase $n in\n${cases}\nesac\n`);
      const env = { ...box.env, KUBE_EDITOR: 'sh editor', EDITOR: 'false', TMPDIR: box.folder };
      return box.launch(line.split(' '), { env }).ended;
    },
  };
}

test('get takes several kinds, names and paths', async () => {
  const box = await daemon();
  const { ok, run, refused } = shell(box);
  await box.apply(
    flag('a'),
    flag('b'),
    flag('c', {}, { namespace: 'demo' }),
    { ...flag('v'), kind: 'Volume' },
    data('Config', 'site', { k: '1' }),
  );
  expect(firstColumn(await ok('get all'))).toEqual([
    'NAME',
    'svc/a',
    'svc/b',
    '',
    'NAME',
    'vol/v',
    '',
    'NAME',
    'cfg/site',
  ]);
  expect(firstColumn(await ok('get svc,vol,services --no-headers'))).toEqual(['svc/a', 'svc/b', 'vol/v']);
  expect(firstColumn(await ok('get svc b a'))).toEqual(['NAME', 'b', 'a']);
  expect(await ok('get vol/v demo/svc/c node/n1 -o name')).toBe('vol/v\ndemo/svc/c\nnode/n1\n');
  expect(await ok('get all -A -o=name')).toBe('demo/svc/c\nsvc/a\nsvc/b\nvol/v\ncfg/site\n');
  expect((await box.json('get', 'svc/a', 'cfg/site')).items.map(({ kind }) => kind)).toEqual([
    'Service',
    'Config',
  ]);
  expect(await run('get svc a gone -o name')).toEqual({
    code: 1,
    stdout: 'svc/a\n',
    stderr: 'error: svc/gone is not found\n',
  });
  expect(await run('get svc gone -o json --ignore-not-found')).toEqual({ code: 0, stdout: '', stderr: '' });
  await refused({
    'get all -n empty': [0, 'no objects found in the namespace empty'],
    'get svc,volme': [2, 'did you mean "volume"'],
    'get svc/a b': [2, 'KIND/b'],
    'get svc,vol -w': [2, 'one kind'],
  });
});

test('delete takes several kinds and paths, but never a whole kind', async () => {
  const box = await daemon();
  const { ok, refused } = shell(box);
  const names = ['a', 'b', 'c'];
  await box.apply(...names.flatMap((name) => [data('Config', name, {}), data('Secret', name, {})]));
  await refused({
    'delete cfg,sec': [2, 'the name of the config is missing'],
    'delete all a': [2, 'delete does not take all'],
    'delete cfg/a b': [2, 'write b as one too'],
  });
  await ok('delete cfg/a sec/b --wait');
  await ok('delete cfg,sec c --wait');
  expect(await ok('get cfg,sec -o name')).toBe('cfg/b\nsec/a\n');
});

test("get prints in kubectl's formats, sorted and with labels", async () => {
  const box = await daemon();
  const { ok, refused } = shell(box);
  await box.applyReady(
    flag('a', { priority: 10 }, { labels: { tier: 'front', 'x.org/y': 'z' } }),
    flag('b', { priority: 9 }),
  );
  expect(await ok('get svc')).not.toContain('TOPOLOGY');
  expect(await ok('get svc a -o wide')).toMatch(
    /TOPOLOGY +FROZEN +REVISION +RESOURCES +MESSAGE\n.* failover +unfrozen +1 +fs#1 /,
  );
  expect(
    await ok(
      'get svc --sort-by .spec.priority -o',
      'jsonpath={range .items[*]}{.metadata.name}={.spec.priority}{"\\n"}{end}',
    ),
  ).toBe('b=9\na=10\n');
  expect(await ok('get svc a -o jsonpath={.status.conditions[?(@.type=="Ready")].status}')).toBe('True');
  expect(await ok('get svc a -o go-template={{.metadata.name}}')).toBe('a');
  expect(JSON.parse(await ok('get svc -o jsonpath-as-json={.items[*].spec.priority}'))).toEqual([10, 9]);
  const columns = [
    ['N', 'TIER'],
    ['a', 'front'],
    ['b', '<none>'],
  ];
  expect(cells(await ok('get svc -o custom-columns=N:.metadata.name,TIER:metadata.labels.tier'))).toEqual(
    columns,
  );
  box.write('columns', 'N TIER\n.metadata.name .metadata.labels.tier\n');
  expect(cells(await ok('get svc -o custom-columns-file=columns'))).toEqual(columns);
  expect(cells(await ok('get svc --show-labels')).map((row) => row.at(-1))).toEqual([
    'LABELS',
    'tier=front,x.org/y=z',
    '<none>',
  ]);
  expect(cells(await ok('get svc a -L tier,x.org/y')).map((row) => row.slice(-2))).toEqual([
    ['TIER', 'Y'],
    ['front', 'z'],
  ]);
  expect(await ok('get endpoints --no-headers -o custom-columns=S:.service')).toBe('a\nb\n');
  await refused({
    'get svc -o xml': [2, 'Allowed choices'],
    'get svc -o jsonpath=': [2, 'Nothing follows'],
    'get svc -o custom-columns=N': [2, 'HEADER:PATH'],
    'get svc -o jsonpath-file=gone': [2, 'cannot be read from gone'],
    'get svc --sort-by .spec.prio': [1, 'no object has the field'],
  });

  const watch = box.launch(['get', 'svc', '-w', '-o', 'custom-columns=N:.metadata.name,P:.spec.priority']);
  await until(() => watch.stdout.includes('b  9'));
  await box.apply(flag('b', { priority: 7 }));
  await until(() => watch.stdout.includes('b  7'));
});

test('a service that is named like a command keeps its actions, and one named like an action is reached by its path', async () => {
  const box = await daemon();
  const { ok, refused } = shell(box);
  const talker = (name) =>
    service(
      name,
      { 'app#1': simple(`sh -c 'echo one; echo I am ${name}; exec sleep 600'`) },
      {},
      { labels: { talks: 'yes' } },
    );
  await box.applyReady(...KUBECTL_COMMANDS.map((word) => flag(word)), talker('web'), talker('status'));
  for (const word of KUBECTL_COMMANDS) {
    expect(await ok(`${word} print status`)).toMatch(new RegExp(`^${word} +Running`));
    await ok(`${word} freeze`);
    await until(async () => (await box.get(word)).status.frozen === 'frozen');
  }
  expect(await ok('logs status')).toMatch(/^logs .*\noverall/);
  expect(await ok('scale logs')).toContain('fs#1');
  expect(await ok('logs svc/status -c app#1')).toBe('one\nI am status\n');
  expect(await ok('logs web --tail 1 -c app#1')).toBe('I am web\n');
  expect(await ok('logs svc web --tail=-1')).toBe(await ok('web logs'));
  expect(await ok('logs -l talks -c app#1')).toMatch(/status app#1 \| I am status/);
  const instance = (await ok('get instance -o name')).split('\n').find((name) => name.includes('web'));
  expect(await ok(`logs ${instance}`)).toContain('I am web');
  await refused({
    logs: [2, 'name a service'],
    'logs web -n 20': [1, 'try --tail 20'],
    'logs web --previous': [2, '--previous is not supported'],
    'logs node/n1': [1, 'kedge node logs'],
  });
  expect(await ok('__complete logs', 'sta')).toBe('start\nstatus\n');
  expect(await ok('__complete logs', 'svc/st')).toBe('svc/status\n');
  expect(await ok('__complete logs status --ref')).toBe('--refresh\n');

  const follower = box.launch(['logs', '-f', 'web', '-c', 'app#1']);
  await until(() => follower.stdout.includes('I am web'));
  await ok('web restart --wait');
  await until(() => follower.stdout.match(/I am web/g).length === 2);
});

test('label and annotate set, keep and remove keys', async () => {
  const box = await daemon();
  const { ok, run, refused } = shell(box);
  await box.apply(flag('a'), flag('b'), data('Secret', 'db', { password: 'hunter2' }));
  expect(await ok('label svc a tier=front old=x-')).toBe('svc/a labeled\n');
  expect(await ok('label a tier=front')).toBe('svc/a not labeled\n');
  expect(await run('label svc --all tier=back')).toMatchObject({
    code: 1,
    stdout: 'svc/b labeled\n',
    stderr: expect.stringContaining('add --overwrite'),
  });
  expect(await ok('label svc a tier=x --overwrite --dry-run=client')).toBe('svc/a labeled (dry run)\n');
  expect(await ok('label svc a --list')).toBe('old=x-\ntier=front\n');
  expect(await ok('label svc -l tier=front old-')).toBe('svc/a unlabeled\n');
  expect(await ok('label svc/a svc/b tier=mid --overwrite -o jsonpath={..labels}')).toBe(
    '{"tier":"mid"} {"tier":"mid"}',
  );
  expect(await ok('label node n1 site=east')).toBe('node/n1 labeled\n');
  expect(await ok('annotate sec db', 'note=two words=3')).toBe('sec/db annotated\n');
  expect((await box.json('get', 'sec/db')).metadata.annotations).toEqual({ note: 'two words=3' });
  expect(await ok('sec/db decode --key password')).toBe('hunter2');
  await refused({
    'label svc a': [2, 'KEY=VALUE'],
    'label svc x=1': [2, '--all or -l'],
    'label svc a x=1 b': [2, 'the objects come first'],
    'label svc a x=1 x-': [2, 'given twice'],
    'label svc a gone x=1': [1, 'svc/gone is not found'],
    'label svc a x,y=1': [1, 'svc/a is unchanged'],
    'label svc a x=1 --resource-version 1': [1, 'has changed since'],
    'label svc -l= x=1': [2, 'it is empty'],
    'label svc a none-': [0, 'no label "none"'],
    'label instance --all x=1': [1, 'written by Kedge'],
  });
  expect((await box.get('a')).metadata.labels).toEqual({ tier: 'mid' });
  const racers = await Promise.all([1, 2, 3].map((value) => run(`label svc b owner=${value}`)));
  expect(racers.map(({ code }) => code).sort()).toEqual([0, 1, 1]);
});

test('patch takes merge patches and JSON Patches, in JSON or YAML', async () => {
  const box = await daemon();
  const { ok, refused } = shell(box);
  await box.apply(flag('a', { env: { old: 1 } }));
  expect(await ok('patch svc a -p={"spec":{"env":{"old":null,"port":80}}}')).toBe('svc/a patched\n');
  expect(await ok('patch svc/a -p {"spec":{"env":{"port":80}}}')).toBe('svc/a patched (no change)\n');
  box.write('patch.yaml', 'spec:\n  env:\n    version: 1.10\n');
  await ok('patch svc a --patch-file patch.yaml');
  const input = '- { op: move, from: /spec/env/port, path: /spec/env/http }';
  await box.launch('patch svc a --type json --patch-file -'.split(' '), { input }).ended;
  expect(parse(await ok('patch svc a --dry-run -o yaml -p {"spec":{"priority":3}}')).spec.priority).toBe(3);
  await refused({
    'patch svc a': [2, '-p or --patch-file'],
    'patch svc a -p {': [2, 'neither JSON nor YAML'],
    'patch svc a -p {"spec":{"env":{"$patch":"replace","only":1}}}': [2, '$patch is not supported'],
    'patch svc a --type strategic -p {"spec":{"env":{"$retainKeys":["x"]}}}': [
      2,
      '$retainKeys is not supported',
    ],
    'patch svc a -p []': [2, 'add --type json'],
    'patch svc a -p {} --type json': [2, 'a list of operations'],
    'patch svc a --patch-file gone': [1, 'cannot be read from gone'],
    'patch svc a -p {"spec":{"priorty":1}}': [1, 'did you mean "priority"'],
    'patch svc a -p {"metadata":{"name":"b"}}': [1, 'cannot change metadata.name'],
  });
  expect((await box.get('a')).spec).toEqual(flag('a', { env: { http: 80, version: '1.10' } }).spec);
});

test('a patch or an edit neither reads a hidden value, nor loses one by renaming its key', async () => {
  const box = await daemon();
  const { ok, run, edit } = shell(box);
  const secret = data('Secret', 'db', { password: 'OLD', next: 'NEW', 'a/b': 'SLASH' });
  await box.apply({ ...secret, spec: { ...secret.spec, binaryData: { raw: 'AAE=' } } });
  await ok(
    'cluster set --kw array#a.type=freenas --kw array#a.api=https://nas.invalid --kw array#a.password=PASS',
  );
  const patch = (object, ...operations) => run(`patch ${object} --type json -p`, JSON.stringify(operations));
  const cluster = (await ok('get cluster -o name')).trim();
  const section = '/spec/sections/array#a';
  for (const [object, operation] of [
    ['sec/db', { op: 'move', from: '/spec/data/next', path: '/spec/data/password' }],
    ['sec/db', { op: 'copy', from: '/spec/data/a~1b', path: '/spec/data/password' }],
    ['sec/db', { op: 'move', from: '/spec/binaryData/raw', path: '/spec/data/password' }],
    ['sec/db', { op: 'copy', from: '/spec/data', path: '/metadata/labels' }],
    ['sec/db', { op: 'test', path: '/spec', value: {} }],
    ...['OLD', 'wrong', '<redacted>'].map((value) => [
      'sec/db',
      { op: 'test', path: '/spec/data/password', value },
    ]),
    [cluster, { op: 'test', path: `${section}/password`, value: 'PASS' }],
    [cluster, { op: 'copy', from: section, path: `${section}2` }],
  ])
    expect(await patch(object, operation), JSON.stringify(operation)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('cannot read a hidden value'),
    });
  expect((await patch(cluster, { op: 'test', path: `${section}/type`, value: 'freenas' })).code).toBe(0);
  for (const refusal of [
    await run('patch sec/db -p {"spec":{"data":{"next":null,"later":"<redacted>"}}}'),
    await edit('edit sec/db', 'sed -i s/next:/later:/ "$1"'),
  ])
    expect(refusal).toMatchObject({ code: 1, stderr: expect.stringContaining('later, which is not stored') });
  const values = () => Promise.all(['password', 'next'].map((key) => ok(`sec/db decode --key ${key}`)));
  expect(await values()).toEqual(['OLD', 'NEW']);
  await patch(
    'sec/db',
    { op: 'test', path: '/metadata/name', value: 'db' },
    { op: 'replace', path: '/spec/data/next', value: 'NEWER' },
  );
  expect(await values()).toEqual(['OLD', 'NEWER']);
});

test('scale sets flex_target or scale, and says why other services cannot', async () => {
  const box = await daemon();
  const { ok, refused } = shell(box);
  await box.apply(
    flag('one'),
    flag('flex', { topology: 'flex' }),
    flag('capped', { topology: 'flex', flex_min: 0, flex_max: 1 }),
    flag('many', { scale: 1 }),
  );
  expect(await ok('scale --replicas=2 --current-replicas=1 svc/many')).toBe('svc/many scaled\n');
  await until(() => box.client.find({ kind: 'svc', name: '1.many' }));
  await ok('scale capped --replicas 1');
  await until(async () => (await box.get('capped')).status?.replicas?.ready === 1);
  await refused({
    'scale svc flex --replicas 3': [0, 'svc/flex has 1 node'],
    'scale svc flex --replicas 0': [1, 'flex_min of 1'],
    'scale svc flex --replicas 1 --current-replicas 2': [1, 'has flex_target 3'],
    'scale svc capped --replicas 2': [1, 'flex_max of 1'],
    'scale svc one --replicas 2': [1, 'is a failover service'],
    'scale svc 0.many --replicas 2': [1, 'scale many'],
    'scale node n1 --replicas 2': [1, 'it is no service'],
    'scale svc flex --replicas -1': [2, 'whole number'],
  });
  expect((await box.get('flex')).spec.flex_target).toBe(3);
});

test("a scaled service has its slices' logs, and takes the changes that they refuse", async () => {
  const box = await daemon();
  const { ok, refused, edit } = shell(box);
  const app = simple("sh -c 'echo hi; exec sleep 600'");
  await box.applyReady(service('many', { 'app#1': app }, { scale: 2 }, { labels: { tier: 'front' } }));
  const lines = async (line) => (await ok(`${line} --rid app#1`)).trimEnd().split('\n').sort();
  await until(async () => (await lines('logs many')).length === 2);
  for (const line of ['logs many', 'many logs', 'logs -l tier=front'])
    expect(await lines(line), line).toEqual(['0.many app#1 | hi', '1.many app#1 | hi']);
  await refused({
    'label svc 0.many a=b': [1, 'svc/0.many is a slice; label many,'],
    'annotate svc many 0.many a=b': [1, 'is a slice; annotate many,'],
    'patch 1.many -p {"spec":{"priority":1}}': [1, 'is a slice; patch many,'],
  });
  expect((await edit('edit 0.many', 'true')).stderr).toContain('is a slice; edit many,');
  expect((await box.get('many')).metadata.annotations).toBeUndefined();
  expect(await ok('label svc 0.many --list')).toBe('tier=front\n');
  expect(await ok('label svc -l tier=front a=b')).toBe('svc/many labeled\n');
});

test('edit stores YAML, reopens it with its faults, and keeps what it cannot store', async () => {
  const box = await daemon();
  const { ok, edit } = shell(box);
  box.write('old.conf', '[DEFAULT]\nunheard_of = 1\npriority = 5\n');
  await ok('apply -f old.conf');
  await box.apply(
    flag('a', { priority: 5 }, { labels: { x: 'y' } }),
    data('Secret', 'db', { password: 'hunter2' }),
  );
  const change = (from, to) => `sed -i 's/${from}/${to}/' "$1"`;
  const keptBy = ({ stderr }) => readFileSync(/kept in (.*)/.exec(stderr)[1], 'utf8');
  expect(await edit('edit svc a', 'true')).toEqual({ code: 0, stdout: '', stderr: 'nothing was changed\n' });
  expect(await edit('edit a', ': > "$1"')).toMatchObject({ code: 0, stdout: '' });

  const mended = await edit(
    'edit svc a',
    change('priority: 5', 'priority: soon # mine'),
    `${change('priority: soon', 'priority: 6')}; sed -i '/labels:/,+1d' "$1"`,
  );
  expect(mended).toMatchObject({ code: 0, stdout: 'svc/a edited\n' });
  const [, line] = /^# kedge: line (\d+): error: spec.priority/m.exec(box.read('seen.2'));
  expect(box.read('seen.2').split('\n')[line - 1]).toBe('  priority: soon # mine');
  expect((await box.get('a')).metadata.labels).toBeUndefined();

  const renamed = await edit('edit svc/a', change('name: a', 'name: z'));
  expect(renamed).toMatchObject({ code: 1, stderr: expect.stringContaining('cannot change') });
  expect(keptBy(renamed)).toContain('name: z');
  const raced = await edit(
    'edit svc a',
    `${change('priority: 6', 'priority: 7')}; ${process.execPath} ${KEDGE} a set --kw priority=8`,
  );
  expect(raced.stderr).toContain('changed by someone else');
  expect(keptBy(raced)).toContain('priority: 7');
  const halfBad = await edit(
    'edit svc old a',
    `${change('priority: .*5.*', 'priority: 1')}; ${change('priority: .*8.*', 'priority: x')}`,
  );
  expect([halfBad.code, String((await box.get('old')).spec.priority)]).toEqual([1, '5']);

  expect(
    (
      await edit(
        'edit svc',
        `${change('priority: .*', 'priority: 2')}; ${change('^metadata:', '&\\n  resourceVersion: 1')}`,
      )
    ).stdout,
  ).toBe('svc/a edited\nsvc/old edited\n');
  expect((await edit('edit sec/db -o json', change('"data": {', '"data": { "user": "me",'))).stdout).toBe(
    'sec/db edited\n',
  );
  expect(box.read('seen.1')).not.toContain('hunter2');
  expect([await ok('sec/db decode --key password'), await ok('sec/db decode --key user')]).toEqual([
    'hunter2',
    'me',
  ]);
});

test("cordon, uncordon and drain give the node's orders", async () => {
  const box = await daemon();
  const { ok, refused } = shell(box);
  const orders = async () => (await box.client.get({ kind: 'node', name: 'n1' })).orders ?? {};
  await box.applyReady(flag('a'));
  await refused({
    cordon: [2, 'name the nodes'],
    'cordon n1 n9': [1, 'node/n9 is not found'],
    'drain svc/a': [2, 'not a path of that kind'],
  });
  expect(await ok('uncordon n1')).toBe('node/n1 already uncordoned\n');
  expect([await ok('cordon n1'), await orders()]).toEqual(['node/n1 cordoned\n', { frozen: true }]);
  expect(await ok('cordon node/n1')).toBe('node/n1 already cordoned\n');
  expect(await ok('drain n1 --force --ignore-daemonsets')).toBe('node/n1 drained\n');
  expect((await box.instance('a')).avail).toBe('down');
  expect(await ok('get node -o wide')).toMatch(/ORDERS.*\n.* drained /);
  await ok('label node n1 site=east');
  expect([await ok('uncordon -l site=east'), await orders()]).toEqual(['node/n1 uncordoned\n', {}]);
  await until(async () => (await box.instance('a')).avail === 'up');
});

test('drain names what would stop with nowhere to go, and needs --force for it', async () => {
  const box = await daemon();
  const { ok, run } = shell(box);
  await box.applyReady(flag('a', { orchestrate: 'ha' }), flag('b'), flag('idle'));
  await ok('idle stop --wait');
  const refusal = await run('drain n1');
  expect([refusal.code, refusal.stderr.match(/svc\/.*/g)]).toEqual([
    1,
    ['svc/a: it has no other node', 'svc/b: it has no other node'],
  ]);
  expect((await box.client.get({ kind: 'node', name: 'n1' })).orders).toBeUndefined();
  const forced = await run('drain n1 --force');
  expect([forced.code, forced.stderr.match(/svc\/\w+ stops/g)]).toEqual([0, ['svc/a stops', 'svc/b stops']]);
  expect(await run('drain n1')).toEqual({ code: 0, stdout: 'node/n1 drained\n', stderr: '' });
  await ok('node unfreeze --wait');
  expect((await box.instance('a')).avail).toBe('up');
  await ok('node drain --wait');
  expect((await box.instance('a')).avail).toBe('down');
});

test('a stop on a drained node returns, and outlasts the drain', async () => {
  const box = await daemon();
  const { ok } = shell(box);
  await box.applyReady(
    service('web', { 'app#1': simple('sleep 600') }),
    flag('near'),
    flag('many', { scale: 1 }),
    flag('other'),
  );
  await ok('drain n1 --force');
  for (const order of ['web stop', 'near stop --local', 'many stop']) await ok(`${order} --wait --time 20s`);
  await ok('node unfreeze --wait');
  const avails = await Promise.all(
    ['web', '0.many', 'other'].map(async (name) => (await box.instance(name)).avail),
  );
  expect(avails).toEqual(['down', 'down', 'up']);
});

test('version, api-resources and explain say what they can without a daemon', async () => {
  const box = sandbox();
  const { ok, run, refused } = shell(box);
  expect(await ok('version --client')).toBe(`Client Version: ${VERSION}\n`);
  expect(await run('version')).toMatchObject({ code: 1, stdout: `Client Version: ${VERSION}\n` });
  expect(cells(await ok('api-resources'))[1]).toEqual(['services', 'svc', 'kedge/v1', 'true', 'Service']);
  expect(await ok('explain svc')).toMatch(/^service\n/);
  expect(await ok('explain svc.spec.topology')).toMatch(
    /VALUES: +failover, flex, replicated\nDEFAULT: +failover/,
  );
  expect(await ok('explain gitsource.spec')).toContain('url <string> -required-');
  expect(await ok('explain vol.status.instances.avail')).toContain('KIND:     Volume');
  expect(await ok('explain service.status --recursive')).toMatch(
    /\n {2}conditions <\[\]object> -required-\n {4}lastTransitionTime <string>/,
  );
  expect(await ok('explain svc.spec.resources.app#1.simple.start')).toBe(
    await ok('explain app.simple.start'),
  );
  expect(await ok('explain svc.spec.resources.ip#1.netmask')).toBe(await ok('explain ip.host.netmask'));
  await refused({
    'explain node.status.kernle': [1, 'did you mean "kernel"'],
    'explain svc.spec.resources.fs#1.mnt': [1, 'write fs.TYPE.mnt'],
    'explain app.simple --recursive': [2, 'fields of a kind'],
  });
  await box.start();
  expect(await ok('version')).toContain(`Server Version: ${VERSION}`);
  expect((await box.json('version')).serverVersion).toEqual({ version: VERSION, node: 'n1' });
});

test("the commands and completion know users' own kinds", async () => {
  const box = await daemon();
  const { ok, refused, edit } = shell(box);
  await box.apply(widgetDefinition());
  await box.apply(widget('w'));
  await refused({
    'scale wg w --replicas 2': [1, 'no field spec.replicas'],
    'logs wg/w': [1, 'kedge events widget w'],
    'patch wg w -p {"spec":{"colour":"blue"}}': [1, 'spec.colour'],
  });
  await box.apply(
    widgetDefinition({
      spec: { ...WIDGET_SPEC, properties: { ...WIDGET_SPEC.properties, replicas: { type: 'integer' } } },
    }),
  );
  expect(await ok('scale wg w --replicas 2')).toBe('widget/w scaled\n');
  await ok('patch widgets w -p {"spec":{"size":4.0}}');
  await ok('label widget/w a=b');
  expect((await edit('edit wg w', 'sed -i s/red/green/ "$1"')).stdout).toBe('widget/w edited\n');
  expect((await box.json('get', 'wg/w')).spec).toEqual({ colour: 'green', size: 4, replicas: 2 });
  expect(await ok('get wg -o wide')).toMatch(/COLOUR +SIZE .*\nw .* green +4 /);
  expect(await ok('get all -l a=b -o name')).toBe('widget/w\n');
  expect(cells(await ok('api-resources --api-group example.org --no-headers'))).toEqual([
    ['widgets', 'wg', 'example.org/v1', 'true', 'Widget'],
  ]);
  expect(await ok('api-resources --namespaced=false --verbs patch -o name')).not.toMatch(
    /widgets|membership/,
  );
  expect(await ok('explain wg.spec')).toContain('colour <string> -required-\n      What it looks like.');
  for (const field of ['', '.spec', '.spec.colour'])
    expect(await ok(`explain widgets.example.org${field}`)).toBe(await ok(`explain wg${field}`));
  expect(await ok('explain widget.status.made')).toContain('status.made <integer>');
  const offers = {
    api: 'api-resources',
    'get svc,wi': 'svc,widget',
    'edit wg ': 'w',
    'label widget/': 'widget/w',
    'explain wg.spec.c': 'wg.spec.colour',
    'cordon ': 'n1',
    'patch wg w --type j': 'json',
    'get wg -o w': 'wide',
  };
  for (const [line, word] of Object.entries(offers))
    expect(await ok(`__complete ${line}`), line).toBe(`${word}\n`);
});
