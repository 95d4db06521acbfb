import { expect, test } from 'vitest';
import { daemon, service, until } from '../support/fixtures.js';

const empty = (name, metadata) => service(name, {}, {}, metadata);
const names = (objects) => objects.map(({ metadata }) => metadata.name);

test('one invalid document stores nothing, and the error names its field', async () => {
  const box = await daemon();
  await expect(box.apply(empty('good'), service('bad', { 'app#1': { strat: 'x' } }))).rejects.toMatchObject({
    code: 'invalid',
    problems: [{ index: 1, path: ['spec', 'resources', 'app#1', 'strat'] }],
  });
  expect(await box.client.list({ kind: 'svc' })).toEqual([]);
});

test('the daemon enforces the limits itself', async () => {
  const box = await daemon();
  await expect(box.apply(service('big', {}, { comment: 'x'.repeat(2 ** 20) }))).rejects.toThrow(
    'limit of 1 MiB',
  );
  await expect(box.client.list({ kind: 'svc', labelSelector: 'a'.repeat(5000) })).rejects.toThrow(
    'limit of 4096',
  );
  await expect(box.client.get({ kind: 'svc', name: '../x' })).rejects.toMatchObject({ code: 'invalid' });
  await expect(box.client.delete({ kind: 'node', name: 'n1' })).rejects.toMatchObject({
    code: 'precondition',
  });
});

test('generation follows the spec alone, and a stale resourceVersion is refused', async () => {
  const box = await daemon();
  const [created] = await box.apply(service('web', {}, { env: { port: 80 } }));
  const [respelled] = await box.apply(service('web', {}, { env: { port: '80' } }));
  const [labelled] = await box.apply(service('web', {}, { env: { port: 80 } }, { labels: { a: 'b' } }));
  const [changed] = await box.apply(service('web', {}, { env: { port: 81 } }));
  expect(
    [created, respelled, labelled, changed].map(
      ({ outcome, object }) => `${outcome} ${object.metadata.generation}`,
    ),
  ).toEqual(['created 1', 'unchanged 1', 'configured 1', 'configured 2']);
  const { resourceVersion } = created.object.metadata;
  await expect(box.apply(empty('web', { resourceVersion }))).rejects.toMatchObject({ code: 'conflict' });
});

test('pages of a list show one revision', async () => {
  const box = await daemon();
  await box.apply(...['a', 'b', 'c'].map((name) => empty(name)));
  const filter = { kind: 'svc' };
  const first = await box.client.objects.list({ filter, pageSize: 2 });
  await box.apply(empty('d'));
  const second = await box.client.objects.list({ filter, pageSize: 2, pageToken: first.nextPageToken });
  expect([names(first.objects), names(second.objects), second.nextPageToken]).toEqual([
    ['a', 'b'],
    ['c'],
    '',
  ]);
  await expect(box.client.objects.list({ filter, pageToken: 'junk' })).rejects.toMatchObject({
    code: 'invalid',
  });
});

test.each([
  ['tier=front', ['a']],
  ['tier!=front', ['b', 'c']],
  ['tier,tier notin (front, side)', ['b']],
  ['!tier', ['c']],
])('the label selector %s', async (labelSelector, expected) => {
  const box = await daemon();
  await box.apply(
    empty('a', { labels: { tier: 'front' } }),
    empty('b', { labels: { tier: 'back' } }),
    empty('c'),
  );
  expect(names(await box.client.list({ kind: 'svc', labelSelector }))).toEqual(expected);
});

test('a watch resumes from a revision, and sees objects enter and leave its filter', async () => {
  const box = await daemon();
  const filter = { kind: 'svc', labelSelector: 'tier=front' };
  await box.applyReady(empty('web'));
  const { revision } = await box.client.objects.list({ filter });
  await box.apply(empty('web', { labels: { tier: 'front' } }));
  await box.apply(empty('web', { labels: { tier: 'back' } }));
  const types = [];
  for await (const { changes } of box.client.objects.watch({ filter, resumeRevision: revision })) {
    types.push(...changes.map(({ type }) => type));
    if (types.length >= 2) break;
  }
  expect(types).toEqual(['CHANGE_TYPE_ADDED', 'CHANGE_TYPE_DELETED']);
  await expect(box.client.objects.watch({ filter, resumeRevision: '999999' }).next()).rejects.toMatchObject({
    code: 'too-old',
  });
});

test("the client's watch goes on through a kill of the daemon with no gap", async () => {
  const box = await daemon();
  await box.apply(empty('before'));
  const events = [];
  const watching = (async () => {
    for await (const { type, object } of box.client.watch({ kind: 'svc' })) {
      if (type !== 'modified') events.push(object ? `${type} ${object.metadata.name}` : type);
      if (type === 'deleted') return;
    }
  })();
  await until(() => events.includes('synced'));
  await box.killDaemon();
  await box.ok('daemon', 'start');
  await box.ok('apply', '-f', box.write('after.json', empty('after')));
  await box.ok('delete', 'svc', 'before');
  await watching;
  expect(events).toEqual([
    'added before',
    'synced',
    'disconnected',
    'synced',
    'added after',
    'deleted before',
  ]);
});

test('a body comes as JSON only to those who ask, and says the same as the Structs', async () => {
  const box = await daemon();
  const secret = {
    apiVersion: 'kedge/v1',
    kind: 'Secret',
    metadata: { name: 'db' },
    spec: { data: { key: 'hush' } },
  };
  await box.apply(secret);
  await box.applyReady(service('web', { 'fs#1': { type: 'flag' } }, { comment: 'é "quoted"', priority: 7 }));
  await box.ok('web', 'freeze', '--wait');
  const first = async (stream) => {
    for await (const message of stream) return message;
  };
  const { objects, config } = box.client;
  for (const [kind, selector] of [
    ['svc', 'web'],
    ['sec', 'sec/db'],
  ]) {
    const readings = async (bodyAsJson) => [
      (await objects.list({ filter: { kind }, bodyAsJson })).objects[0],
      (await first(objects.watch({ filter: { kind }, bodyAsJson }))).changes[0].object,
      (await first(config.select({ selectors: [selector], bodyAsJson }))).objects[0],
    ];
    const [plain, asJson] = [await readings(false), await readings(true)];
    expect(plain.map(({ bodyJson }) => bodyJson)).toEqual(['', '', '']);
    expect(asJson.map(({ spec }) => spec)).toEqual(Array(3).fill(undefined));
    expect(asJson.map(({ bodyJson }) => JSON.parse(bodyJson))).toEqual(
      plain.map(({ spec, orders, status }) => ({ spec, orders, status })),
    );
    expect(JSON.stringify(asJson)).not.toContain('hush');
    await expect(objects.apply({ documents: [{ object: asJson[0] }] })).rejects.toThrow('not its body_json');
  }
});
