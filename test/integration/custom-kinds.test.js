import { expect, test } from 'vitest';
import { currentCondition } from '../../crds/conditions.js';
import { Phase } from '../../src/gen/kedge/v1/controller_service.js';
import { loopbackCluster } from '../support/cluster.js';
import { WIDGET_SPEC, widget, widgetDefinition } from '../support/custom-kinds.js';
import { daemon, sandbox, service, until } from '../support/fixtures.js';
import { gitSource, Repository, sourceReaches } from '../support/git.js';
import { testNeeding } from '../support/needs.js';
import { listeningDaemon } from '../support/remote.js';

const ref = (name, kind = 'Widget') => ({ kind, name });
const HOLD = 'example.org/hold';
const config = (name, metadata) => ({
  apiVersion: 'kedge/v1',
  kind: 'Config',
  metadata: { name, ...metadata },
  spec: {},
});
const ready = (observedGeneration) => ({
  phase: Phase.READY,
  reason: 'Made',
  message: 'It is made.',
  observedGeneration,
});
const untilGone = (box, one) => until(async () => !(await box.client.find(one)));

test('a definition and its objects arrive in one apply, are shown, and leave in one delete', async () => {
  const box = await daemon();
  const file = box.write('all.json', [widget('a'), widgetDefinition()]);
  const applied = box.run('apply', '--wait', '-f', file);
  await until(() => box.client.find(ref('a')));
  expect(await box.ok('get', 'wg')).toMatch(
    /NAME +READY +COLOUR +AGE +MESSAGE\na +False +red .* No controller/,
  );
  await box.client.controllers.writeStatus({ ref: ref('a'), status: { made: 1 }, report: ready(1) });
  expect(await applied).toMatchObject({
    code: 0,
    stdout: 'widget/a created\ncrd/widgets.example.org created\n',
  });
  await box.client.controllers.recordEvent({ ref: ref('a'), reason: 'Painted', message: 'It is red.' });
  expect(await box.ok('describe', 'widget/a')).toMatch(
    /Status:\n {2}made: 1\n[\s\S]*Created[\s\S]*Painted +It is red/,
  );

  const saved = box.write('saved.yaml', await box.ok('get', 'widgets.example.org', 'a', '-o', 'yaml'));
  expect(await box.ok('apply', '-f', saved)).toBe('widget/a unchanged\n');
  expect((await box.run('delete', 'crd', 'widgets.example.org')).stderr).toContain(
    'still has 1 object; first delete widget/a',
  );

  await box.client.controllers.updateFinalizers({ ref: ref('a'), add: [HOLD] });
  await box.ok('delete', '-f', file);
  await expect(box.apply(widget('b'))).rejects.toThrow('the kind Widget is being deleted');
  await expect(
    box.client.controllers.updateFinalizers({ ref: ref('a'), add: ['example.org/late'] }),
  ).rejects.toThrow('no new finalizer');
  await box.client.controllers.updateFinalizers({ ref: ref('a'), remove: [HOLD] });
  await untilGone(box, ref('widgets.example.org', 'crd'));
  expect((await box.run('get', 'widgets')).stderr).toContain('there is no kind "widgets"');
});

test('an object that a new schema would refuse can still be read, labelled, reported on and deleted', async () => {
  const box = await daemon();
  await box.apply(widgetDefinition(), widget('a'));
  const stricter = widgetDefinition({
    spec: { type: 'object', properties: { size: WIDGET_SPEC.properties.size } },
    version: { name: 'v2' },
  });
  expect((await box.run('apply', '-f', box.write('crd.json', stricter))).stderr).toContain(
    'would refuse widget/a',
  );
  await box.ok('daemon', 'restart');
  expect((await box.json('get', 'widget', 'a')).spec).toEqual({ colour: 'red', size: 3 });
  await box.client.patch(ref('a'), { metadata: { labels: { tier: 'front' } } });
  await box.client.controllers.writeStatus({ ref: ref('a'), report: ready(1) });
  await expect(box.client.patch(ref('a'), { spec: { size: 4 } })).rejects.toThrow(
    'spec.colour: unknown field',
  );
  const { object } = await box.client.patch(ref('a'), { spec: { size: 4, colour: null } });
  expect([object.apiVersion, object.spec, object.metadata.labels]).toEqual([
    'example.org/v2',
    { size: 4 },
    { tier: 'front' },
  ]);
  await box.client.controllers.updateFinalizers({ ref: ref('a'), add: [HOLD] });
  await box.ok('delete', 'widget', 'a', '--force', '--wait');
});

test('a status is written apart from the spec, and only as its schema says', async () => {
  const box = await daemon();
  await box.apply(widgetDefinition(), widget('a'), config('a'));
  const write = (request) => box.client.controllers.writeStatus({ ref: ref('a'), ...request });
  const first = (await write({ report: ready(1) })).object.metadata;
  expect([first.generation, (await write({ report: ready(1) })).object.metadata.resourceVersion]).toEqual([
    1,
    first.resourceVersion,
  ]);
  await box.apply({ ...widget('a', { colour: 'green' }), status: { made: 9 } });
  const changed = await box.client.get(ref('a'));
  expect([changed.status.made, currentCondition(changed)]).toEqual([undefined, undefined]);
  await expect(write({ status: { made: 'x' } })).rejects.toThrow('status.made: must be a whole number');
  await expect(write({ status: { conditions: 'x' } })).rejects.toThrow('status.conditions');
  await expect(write({ report: ready(3) })).rejects.toThrow('observed_generation');
  await expect(write({ resourceVersion: first.resourceVersion })).rejects.toMatchObject({ code: 'conflict' });
  await expect(write({ uid: 'another' })).rejects.toMatchObject({ code: 'not-found' });
  await expect(write({ ref: ref('a', 'cfg') })).rejects.toThrow('kinds of your own');
});

test('patches all take effect, change only what is declared, and read no secret', async () => {
  const box = await daemon();
  await box.apply(
    { ...config('a'), kind: 'Secret', spec: { data: { key: 'hunter2' } } },
    service('web', { 'fs#1': { type: 'flag' } }),
  );
  const secret = ref('a', 'sec');
  const names = Array.from({ length: 20 }, (_, n) => `l${n}`);
  await Promise.all(
    names.map((name) => box.client.patch(ref('web', 'svc'), { metadata: { labels: { [name]: 'x' } } })),
  );
  expect(Object.keys((await box.get('web')).metadata.labels).sort()).toEqual(names.sort());
  await expect(box.client.patch(ref('web', 'svc'), { spec: { nodez: 'a' } })).rejects.toThrow(
    'unknown keyword',
  );
  await expect(box.client.patch(secret, { metadata: { name: 'b' } })).rejects.toThrow(
    'cannot change metadata.name',
  );
  await expect(box.client.patch(secret, { metadata: { resourceVersion: '1' } })).rejects.toMatchObject({
    code: 'conflict',
  });
  await expect(
    box.client.patch(secret, [{ op: 'test', path: '/spec/data/key', value: 'hunter2' }]),
  ).rejects.toThrow('cannot test');
  await expect(
    box.client.patch(secret, [
      { op: 'add', path: '/metadata/annotations', value: {} },
      { op: 'copy', from: '/spec/data/key', path: '/metadata/annotations/leak' },
    ]),
  ).rejects.toThrow('cannot read a hidden value');
  expect((await box.client.get(secret)).metadata.annotations).toBeUndefined();
  expect(await box.ok('sec/a', 'decode', '--key', 'key')).toBe('hunter2');
});

test('what an object owns goes with its last owner, and its data stays', async () => {
  const box = await daemon();
  const ownedBy = (...names) => ({ ownerReferences: names.map((name) => ref(name)) });
  const files = service('files', { 'fs#1': { type: 'directory', path: box.path('data') } }, {}, ownedBy('a'));
  await box.apply(
    files,
    config('both', ownedBy('a', 'b')),
    config('kept', ownedBy('b')),
    widgetDefinition(),
    widget('a'),
    widget('b'),
  );
  await box.reaches('files', 'ready');
  box.write('data/precious', 'x');
  await expect(box.apply(config('stray', ownedBy('c')))).rejects.toThrow('its owner widget/c does not exist');
  await box.apply(config('both'));
  await box.ok('files', 'set', '--kw', 'comment=edited');

  await box.ok('delete', 'widget', 'a');
  await untilGone(box, ref('files', 'svc'));
  expect([
    box.read('data/precious'),
    (await box.client.get(ref('both', 'cfg'))).metadata.ownerReferences.length,
  ]).toEqual(['x', 2]);
  await box.ok('delete', 'widget', 'b', '--orphan');
  for (const name of ['both', 'kept'])
    expect((await box.client.get(ref(name, 'cfg'))).metadata.ownerReferences, name).toBeUndefined();

  await box.apply(widget('c'), widget('d'), config('last', ownedBy('c', 'd')));
  await box.client.controllers.updateFinalizers({ ref: ref('d'), add: [HOLD] });
  await box.ok('delete', 'widget', 'c', 'd');
  expect(await box.ok('get', 'widget', 'd')).toContain(`Its deletion waits for ${HOLD}.`);
  await box.client.get(ref('last', 'cfg'));
  await box.client.controllers.updateFinalizers({ ref: ref('d'), remove: [HOLD] });
  await untilGone(box, ref('last', 'cfg'));
});

test("no owner takes a source's object along", async () => {
  const box = await daemon();
  const repository = new Repository(box);
  const owned = { ownerReferences: [ref('owner', 'Config')] };
  const ownersOf = async (name) => (await box.client.get(ref(name, 'cfg'))).metadata.ownerReferences;
  await box.apply(config('owner'), config('a', owned));
  await repository.commit({ 'a.yaml': config('a', owned) });
  await box.apply(gitSource('prod', repository.path, { prune: true }));
  expect((await sourceReaches(box, 'prod', 'InvalidRevision')).message).toMatch(
    /a\.yaml:\d+.*have no owners/,
  );

  await repository.commit({ 'a.yaml': config('a') });
  await box.ok('sync', 'prod', '--wait');
  expect(await ownersOf('a')).toBeUndefined();
  await box.client.patch(ref('a', 'cfg'), { metadata: owned });
  await until(async () => !(await ownersOf('a')));
});

test('a restore deletes nothing through an owner', async () => {
  const [box, fresh] = await Promise.all([daemon(), daemon()]);
  const ownedBy = (name) => ({ ownerReferences: [ref(name)] });
  await box.apply(config('saved'));
  const backup = await box.client.backup();
  const volume = { ...service('data', { 'fs#1': { type: 'flag' } }, {}, ownedBy('needed')), kind: 'Volume' };
  await box.apply(
    widgetDefinition(),
    widget('spare'),
    widget('needed'),
    config('saved', ownedBy('spare')),
    volume,
  );
  await box.client.restore(backup, { overwrite: true, prune: true });
  await untilGone(box, ref('spare'));
  expect((await box.client.get(ref('saved', 'cfg'))).metadata.ownerReferences).toBeUndefined();
  for (const kept of [ref('needed'), ref('data', 'vol'), ref('widgets.example.org', 'crd')])
    expect((await box.client.get(kept)).metadata.deletionTimestamp, kept.name).toBeUndefined();

  await box.apply(widget('leaving'), config('child', ownedBy('leaving')));
  await box.client.controllers.updateFinalizers({ ref: ref('leaving'), add: [HOLD] });
  await box.ok('delete', 'widget', 'leaving');
  await fresh.client.restore(await box.client.backup());
  expect((await fresh.client.get(ref('child', 'cfg'))).metadata.ownerReferences).toBeUndefined();
});

test('a source passes over them unless asked, and then brings and prunes a kind with its objects in one commit', async () => {
  const box = await daemon();
  const repository = new Repository(box);
  const foreign = { apiVersion: 'apps/v1', kind: 'Deployment', metadata: { name: 'web' } };
  await repository.commit({
    'a.yaml': widget('a'),
    'crd.yaml': widgetDefinition(),
    'cfg.yaml': config('a'),
    'other.yaml': foreign,
  });
  const source = (more) => gitSource('prod', repository.path, { role: 'root', prune: true, ...more });
  await box.apply(source());
  expect((await sourceReaches(box, 'prod', 'ready')).message).toContain('1 object');

  await box.apply(source({ custom_kinds: true }));
  expect((await sourceReaches(box, 'prod', 'Progressing')).message).toContain('waiting for widget/a');
  await box.client.controllers.writeStatus({ ref: ref('a'), report: ready(1) });
  await sourceReaches(box, 'prod', 'ready');
  await box.client.patch(ref('a'), { spec: { colour: 'green' } });
  await until(async () => (await box.client.get(ref('a'))).spec.colour === 'red');

  await box.apply(source());
  expect((await sourceReaches(box, 'prod', 'InvalidRevision')).message).toContain('needs custom_kinds: true');
  await repository.commit({ 'a.yaml': null, 'crd.yaml': null });
  await box.apply(source({ custom_kinds: true }));
  await untilGone(box, ref('widgets.example.org', 'crd'));
});

test('a backup brings back definitions, objects, finalizers and owners', async () => {
  const [box, fresh] = await Promise.all([daemon(), daemon()]);
  await box.apply(widgetDefinition(), widget('a'), config('child', { ownerReferences: [ref('a')] }));
  await box.client.controllers.updateFinalizers({ ref: ref('a'), add: [HOLD] });
  await box.client.controllers.writeStatus({ ref: ref('a'), status: { made: 7 }, report: ready(1) });
  await fresh.apply(widgetDefinition(), widget('z'));
  await fresh.client.restore(await box.client.backup(), { overwrite: true });
  const restored = await fresh.client.get(ref('a'));
  expect([
    restored.apiVersion,
    restored.metadata.finalizers,
    restored.status.made,
    currentCondition(restored),
  ]).toEqual(['example.org/v1', [HOLD], 7, undefined]);
  expect((await fresh.client.get(ref('child', 'cfg'))).metadata.ownerReferences[0].uid).toBe(
    restored.metadata.uid,
  );

  const other = await sandbox().start();
  await other.apply(widgetDefinition({ scope: 'Cluster' }), widget('z'));
  await expect(other.client.restore(await box.client.backup(), { overwrite: true })).rejects.toThrow(
    'scope: cannot change',
  );
});

test('a grant for one kind reaches that kind alone', async () => {
  const { box, login } = await listeningDaemon();
  const inDemo = { namespace: 'demo' };
  await box.apply(widgetDefinition(), config('a', inDemo));
  const client = await login('ada', ['admin:demo:widget']);
  await client.apply([{ manifest: widget('a', undefined, inDemo) }]);
  await client.controllers.writeStatus({ ref: { ...ref('a'), ...inDemo }, report: ready(1) });
  for (const denied of [
    () => client.apply([{ manifest: widget('a') }]),
    () => client.apply([{ manifest: widgetDefinition() }]),
    () => client.apply([{ manifest: config('b', inDemo) }]),
    () => client.get({ ...ref('a', 'cfg'), ...inDemo }),
    () => client.patch({ ...ref('a', 'cfg'), ...inDemo }, {}),
    () => client.controllers.acquireLease({ lease: { name: 'a', ...inDemo }, durationMs: 1000 }),
  ])
    await expect(denied()).rejects.toMatchObject({ code: 'denied' });
  expect([await client.list({ kind: 'cfg' }), await client.select({ selectors: ['**'] })]).toEqual([[], []]);
  expect((await client.list({ kind: 'event' })).map(({ spec }) => spec.subject.kind)).toEqual(['Widget']);
});

testNeeding('etcd')(
  'in a cluster, a large apply brings its definition, and a deposed holder can write through no node',
  async () => {
    const [n1, n2, n3] = await loopbackCluster(3);
    const many = Array.from({ length: 150 }, (_, n) =>
      widget(`w${n}`, undefined, n > 0 ? { ownerReferences: [ref('last')] } : {}),
    );
    await n1.apply(...many, widget('last'), widgetDefinition());
    expect(await n3.client.list({ kind: 'wg' })).toHaveLength(151);

    const acquire = (node, holder, lease = { name: 'widgets' }) =>
      node.client.controllers.acquireLease({ lease, holder, durationMs: holder === 'a' ? 1000 : 600_000 });
    const { lease } = await acquire(n1, 'a');
    await n2.client.controllers.writeStatus({ ref: ref('w0'), report: ready(1), lease });
    const taken = await until(async () => (await acquire(n2, 'b')).lease);
    expect(await acquire(n1, 'a', lease)).toEqual({ lease: undefined, holder: 'b' });
    for (const { client } of [n1, n3])
      for (const write of [
        () => client.controllers.writeStatus({ ref: ref('w1'), report: ready(1), lease }),
        () => client.controllers.updateFinalizers({ ref: ref('w1'), add: [HOLD], lease }),
        () => client.controllers.recordEvent({ ref: ref('w1'), reason: 'Late', lease }),
        () => client.apply([{ manifest: config('late') }], { lease }),
        () => client.patch(ref('w1'), { spec: { size: 9 } }, { lease }),
        () => client.delete(ref('w1'), { lease }),
      ])
        await expect(write()).rejects.toThrow('the lease widgets has passed to b');
    await n1.client.controllers.releaseLease({ lease });
    await n3.client.delete(ref('last'), { lease: taken });
    await until(async () => (await n1.client.list({ kind: 'wg' })).length === 1);
  },
);
