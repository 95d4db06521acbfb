import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { expect } from 'vitest';
import { sandbox, until } from '../support/fixtures.js';
import { filesOf, gitSource, Repository, sourceReaches } from '../support/git.js';
import { testNeeding } from '../support/needs.js';
import { config, documents } from '../support/overlays.js';
import { asGitHub, BODY, deliver, hmac, hookSecret, hookUrl, TOKEN } from '../support/webhooks.js';

const test = testNeeding('git');
const HOOKED = { webhook_secret: 'system/sec/hook' };
const sourceOf = (box, name = 'prod') => box.client.get({ kind: 'GitSource', name });
const generationOf = async (box) => (await sourceOf(box)).metadata.generation;
const applies = (box, revision) =>
  until(async () => (await sourceOf(box)).status.appliedRevision === revision);

async function hooked() {
  const box = sandbox();
  await box.ok('daemon', 'start', '--webhook-listen', '127.0.0.1:0');
  const repo = new Repository(box);
  await repo.commit(filesOf(config('a')));
  await box.apply(hookSecret(), gitSource('prod', repo.path, HOOKED));
  await sourceReaches(box, 'prod', 'ready');
  return { box, repo };
}

const SIGNING_KEY = Buffer.alloc(32, 7);
function asSigningGitLab(key, ageSeconds = 0) {
  const time = Math.floor(Date.now() / 1000) - ageSeconds;
  const signature = `v1,other v1,${hmac(key, `id.${time}.${BODY}`, 'base64')}`;
  return { 'webhook-id': 'id', 'webhook-timestamp': String(time), 'webhook-signature': signature };
}

test("each forge's delivery makes the source fetch, also after a restart", async () => {
  const { box, repo } = await hooked();
  await box.ok('daemon', 'restart');
  box.client.close();
  expect(await box.ok('daemon', 'status')).toContain(await hookUrl(box, 'SOURCE'));
  // The values that GitHub's manual gives to test with.
  const published = 'sha256=757107ea0eb2509fc211221cce984b8a37570b6d7586c22c46f4379c8b043e17';
  for (const [token, headers, body] of [
    ["It's a Secret to Everybody", { 'x-hub-signature-256': published }, 'Hello, World!'],
    [`${TOKEN}\n`, asGitHub()],
    [TOKEN, { 'x-gitea-signature': hmac(TOKEN, BODY) }],
    [TOKEN, { 'x-gitlab-token': TOKEN }],
    [`whsec_${SIGNING_KEY.toString('base64')}`, asSigningGitLab(SIGNING_KEY)],
  ]) {
    await box.apply(hookSecret('hook', token));
    await box.ok('sync', 'prod', '--wait');
    const revision = await repo.commit({});
    expect((await deliver(box, 'prod', headers, body)).status).toBe(202);
    await applies(box, revision);
  }
  expect((await deliver(box, 'prod', asSigningGitLab(SIGNING_KEY, 3600))).status).toBe(401);
  expect(await box.ok('events', 'gitsource', 'prod')).toContain('A webhook asked for a fetch.');
});

test('without the token, every source looks like one that does not exist', async () => {
  const { box, repo } = await hooked();
  const other = (name, spec) => gitSource(name, repo.path, { suspend: true, ...spec });
  await box.apply(
    hookSecret('blank', ' '),
    other('unhooked'),
    other('paused', HOOKED),
    other('lacking', { webhook_secret: 'system/sec/none' }),
    other('blank', { webhook_secret: 'system/sec/blank' }),
  );
  await sourceReaches(box, 'blank', 'held');
  const generation = await generationOf(box);
  const unknown = await deliver(box, 'nobody');
  expect(unknown.status).toBe(401);
  for (const delivery of [
    ['prod', {}],
    ['prod', asGitHub('wrong')],
    ['prod', asGitHub(), `${BODY} `],
    ['prod', { 'x-gitea-signature': 'zz' }],
    ['prod', { 'x-gitlab-token': TOKEN.slice(0, -1) }],
    ['prod', asSigningGitLab('')],
    ['paused', {}],
    ['unhooked'],
    ['lacking', {}],
    ['blank', asGitHub('')],
  ])
    expect(await deliver(box, ...delivery)).toEqual(unknown);
  expect(await generationOf(box)).toBe(generation);
  const { stdout } = await box.run('daemon', 'status');
  const log = /Log: +(\S+)/.exec(stdout)[1].slice(box.folder.length);
  await until(() => box.read(log).includes('system/sec/none does not exist'));

  expect(await deliver(box, 'paused')).toEqual({ status: 200, text: expect.stringContaining('suspended') });
  expect(await sourceOf(box, 'paused')).toMatchObject({
    metadata: { generation: 1 },
    spec: { suspend: true },
  });
});

test('a delivery neither confirms a mass deletion nor uses an old confirmation again', async () => {
  const { box, repo } = await hooked();
  const full = (await sourceOf(box)).status.appliedRevision;
  const empty = await repo.commit({ 'a.yaml': null });
  const body = JSON.stringify({ after: empty, confirm: empty });
  const isHeldBack = async () => {
    expect((await deliver(box, `prod?confirm=${empty}`, { 'x-gitlab-token': TOKEN }, body)).status).toBe(202);
    await sourceReaches(box, 'prod', 'MassDeletion');
    expect((await box.json('get', 'cfg')).items).toHaveLength(1);
  };
  await isHeldBack();
  await box.ok('sync', 'prod', '--confirm', empty, '--wait');
  const { orders } = await sourceOf(box);

  await repo.git('reset', '-q', '--hard', full);
  await deliver(box, 'prod');
  await applies(box, full);
  await repo.git('reset', '-q', '--hard', empty);
  await isHeldBack();
  expect((await sourceOf(box)).orders).toEqual(orders);
});

test('a delivery lets a fetch that is under way end, and is followed by another', async () => {
  const { box } = await hooked();
  const waiting = [];
  const remote = createServer((_, response) => waiting.push(response)).listen(0, '127.0.0.1');
  await once(remote, 'listening');
  try {
    await box.apply(gitSource('slow', `http://127.0.0.1:${remote.address().port}/repo`, HOOKED));
    await until(() => waiting.length === 1);
    for (let count = 0; count < 3; count++) expect((await deliver(box, 'slow')).status).toBe(202);
    expect([waiting.length, waiting[0].destroyed]).toEqual([1, false]);
    waiting[0].writeHead(404).end();
    await until(() => waiting.length === 2, 10_000);
  } finally {
    remote.close().closeAllConnections();
  }
});

test('deliveries are bounded in size, time and rate', async () => {
  const { box, repo } = await hooked();
  const url = await hookUrl(box, 'prod');
  /** Gives the status, or 0 if the daemon closes the connection first. */
  const unfinished = (headers, start) =>
    new Promise((resolve) => {
      request(url, { method: 'POST', headers: { 'x-gitlab-token': TOKEN, ...headers } })
        .on('response', ({ statusCode }) => resolve(statusCode))
        .on('error', () => resolve(0))
        .write(start);
    });
  const before = await generationOf(box);
  const stalled = unfinished({}, 'a');
  expect(await unfinished({ 'content-length': 26 * 2 ** 20 }, 'a')).toBe(413);
  expect(await unfinished({}, Buffer.alloc(25 * 2 ** 20 + 1))).toBe(413);
  expect((await fetch(url)).status).toBe(405);
  expect([0, 408]).toContain(await stalled);
  expect(await generationOf(box)).toBe(before);

  const revision = await repo.commit({});
  const [startedAt, burst] = [Date.now(), Array.from({ length: 40 }, () => deliver(box, 'prod'))];
  expect(new Set((await Promise.all(burst)).map(({ status }) => status))).toEqual(new Set([202]));
  expect((await generationOf(box)) - before).toBeLessThanOrEqual(1 + (Date.now() - startedAt) / 1000);
  await applies(box, revision);

  await until(async () => (await deliver(box, 'prod', {})).status === 429);
  await until(async () => (await deliver(box, 'prod')).status === 202);
});

test('an apply or a patch warns of a webhook_secret that gives no token', async () => {
  const box = sandbox();
  await box.start();
  const source = gitSource('prod', box.path('repo'), { ...HOOKED, suspend: true });
  const told = async (objects, ...flags) => {
    box.write('all.yaml', documents(...objects));
    const { code, stderr } = await box.run('apply', '-f', 'all.yaml', ...flags);
    expect(code, stderr).toBe(0);
    return stderr;
  };
  expect(await told([source])).toMatch(/warning: spec.webhook_secret: system\/sec\/hook does not exist/);
  expect(await told([source, hookSecret()], '--dry-run')).not.toContain('webhook_secret');
  expect(await told([source, hookSecret('hook', ' ')])).toContain('has no value for the key token');
  expect(await told([source, hookSecret()])).not.toContain('webhook_secret');
  expect(await told([source])).not.toContain('webhook_secret');
  const patched = await box.run(
    'patch',
    'gitsource/prod',
    '-p',
    '{"spec":{"webhook_secret":"system/sec/typo"}}',
  );
  expect(patched.stderr).toContain('system/sec/typo does not exist');
});
