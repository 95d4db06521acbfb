import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { request } from 'node:http';
import { createInterface } from 'node:readline';
import { expect, onTestFinished, test } from 'vitest';
import { addContext, startDashboard } from '../support/dashboard.js';
import { daemon, freePort, sandbox, service, simple, until } from '../support/fixtures.js';
import { flag } from '../support/git.js';
import { listeningDaemon, user } from '../support/remote.js';

/** Not fetch, which neither sends another Host nor leaves a path as it is. */
async function open({ origin }, path, { body, ...options } = {}) {
  const sent = request(origin, { path, agent: false, ...options }).end(body);
  onTestFinished(() => void sent.on('error', () => {}).destroy());
  const [response] = await once(sent, 'response');
  return response.setEncoding('utf8');
}

async function ask(dashboard, path, options) {
  const response = await open(dashboard, path, options);
  return {
    status: response.statusCode,
    headers: response.headers,
    text: (await response.toArray()).join(''),
  };
}

function exchange(dashboard, link, headers = {}) {
  const token = link.split('#token=')[1];
  return ask(dashboard, '/api/session', { method: 'POST', headers: { 'kedge-token': token, ...headers } });
}

const signIn = async (dashboard) => ({ 'kedge-session': (await exchange(dashboard, dashboard.link)).text });

/** The messages of a stream so far. */
async function collect(dashboard, path, headers) {
  const messages = [];
  createInterface({ input: await open(dashboard, path, { headers }) })
    .on('line', (line) => messages.push(JSON.parse(line)))
    .on('error', () => {});
  return messages;
}

const overviewOf = (updates) => updates.findLast(({ overview }) => overview)?.overview;
const rowsOf = (updates, table) =>
  [...new Map(updates.flatMap(({ changes }) => changes?.[table] ?? [])).values()].filter(Boolean);
const pathsOf = (updates) => rowsOf(updates, 'objects').map(({ path }) => path);

test('it listens on 127.0.0.1 alone, prints only its link on stdout, and ends with Ctrl-C', async () => {
  const [box, port] = [await daemon(), await freePort()];
  const dashboard = await startDashboard(box, '--port', String(port));
  expect(dashboard.stdout).toMatch(new RegExp(`^http://127\\.0\\.0\\.1:${port}/#token=[\\w-]{43}\\n$`));
  const hexPort = port.toString(16).toUpperCase().padStart(4, '0');
  const listeners = readFileSync('/proc/net/tcp', 'utf8').match(
    new RegExp(`\\w+:${hexPort}(?= 0+:0000 0A)`, 'g'),
  );
  expect(listeners).toEqual([`0100007F:${hexPort}`]);

  expect(await box.run('dashboard', '--port', String(port))).toEqual({
    code: 1,
    stdout: '',
    stderr: `error: cannot listen on 127.0.0.1:${port}: the port is in use; leave --port out to take a free one\n`,
  });

  dashboard.child.stdin.end();
  const updates = await collect(dashboard, '/api/state', await signIn(dashboard));
  await until(() => overviewOf(updates).isLoading === false);
  dashboard.child.kill('SIGINT');
  expect(await dashboard.ended).toEqual([0, null]);
  expect(dashboard.stderr).toContain('Enter prints a new one');
});

test('a bad port and a missing daemon are named, and no link is printed', async () => {
  const box = sandbox();
  for (const port of ['http', '65536', '']) {
    const usage = { code: 2, stdout: '', stderr: expect.stringContaining('expected a port from 1 to 65535') };
    expect(await box.run('dashboard', '--port', port)).toEqual(usage);
  }
  const failure = { code: 1, stdout: '', stderr: expect.stringContaining('no daemon answers') };
  expect(await box.run('dashboard')).toEqual(failure);
});

test('a token opens one session, and Enter replaces it', async () => {
  const dashboard = await startDashboard(await daemon());
  const { link } = dashboard;
  const statusWith = async (session, path = '/api/state') =>
    (await open(dashboard, path, { headers: session ? { 'kedge-session': session } : {} })).statusCode;
  expect(await statusWith(undefined)).toBe(401);
  expect(await statusWith(undefined, '/api/logs?kind=Service&name=web')).toBe(401);
  expect(await statusWith(link.split('=')[1])).toBe(401);
  expect((await exchange(dashboard, '#token=wrong')).status).toBe(401);

  const answers = await Promise.all([exchange(dashboard, link), exchange(dashboard, link)]);
  const [first, second] = answers.sort((a, b) => a.status - b.status);
  expect(first.headers['set-cookie']).toBeUndefined();
  expect(second).toMatchObject({ status: 401, text: expect.stringContaining('press Enter') });
  expect((await exchange(dashboard, '#token=')).status).toBe(401);

  const [replaced, newest] = [await dashboard.newLink(), await dashboard.newLink()];
  expect((await exchange(dashboard, replaced)).status).toBe(401);
  expect(await statusWith((await exchange(dashboard, newest)).text)).toBe(200);
  expect(await statusWith(first.text)).toBe(200);
});

test('other hosts, origins, methods and paths are refused', async () => {
  const dashboard = await startDashboard(await daemon());
  const { port } = new URL(dashboard.origin);
  for (const host of [`rebound.example:${port}`, `127.0.0.1.example:${port}`, 'localhost.example']) {
    expect(await ask(dashboard, '/', { headers: { host } })).toMatchObject({
      status: 403,
      text: 'the Host header must be 127.0.0.1 or localhost\n',
    });
    expect((await exchange(dashboard, dashboard.link, { host })).status).toBe(403);
  }
  for (const origin of ['http://other.example', 'http://127.0.0.1:1', 'null'])
    expect((await exchange(dashboard, dashboard.link, { origin })).status).toBe(403);

  // None of those has spent the token.
  const headers = await signIn(dashboard);
  const statusOf = async (path, method) => (await ask(dashboard, path, { method, headers })).status;
  for (const method of ['POST', 'PUT', 'PATCH', 'DELETE', 'OPTIONS'])
    expect(await statusOf('/api/state', method)).toBe(405);
  for (const path of ['/../kedge.js', '/%2e%2e/kedge.js', '//', '/kedge.v1.ObjectService/Apply'])
    expect(await statusOf(path)).toBe(404);
  expect(await ask(dashboard, '/api/logs?kind=Secret&name=db', { headers })).toMatchObject({
    status: 400,
    text: 'kind must be Service or Volume, and not "Secret"\n',
  });
  expect(await statusOf('/api/logs?kind=Service')).toBe(400);
  expect((await ask(dashboard, '/api/logs?kind=Service&name=gone', { headers })).text).toContain(
    'svc/gone is not found',
  );

  const page = await ask(dashboard, '/', { headers: { host: 'localhost:8000' } });
  expect(page.status).toBe(200);
  expect(page.headers['content-security-policy']).toMatch(/^default-src 'none'; script-src 'self'; /);
  expect(page.headers['content-security-policy']).not.toMatch(/unsafe|\*/);
});

const STOP = { action: 'stop', ref: { kind: 'Service', namespace: 'root', name: 'web' } };

test('orders need --actions, a session, the page’s origin and a known form', async () => {
  const box = await daemon();
  await box.applyReady(flag('web'));
  const [readOnly, acting] = [await startDashboard(box), await startDashboard(box, '--actions')];
  const send = (dashboard, headers, order = STOP) =>
    ask(dashboard, '/api/order', { method: 'POST', headers, body: JSON.stringify(order) });
  const foreign = await signIn(readOnly);
  expect(await send(readOnly, { ...foreign, origin: readOnly.origin })).toMatchObject({
    status: 403,
    text: 'this dashboard is read-only; start it with --actions\n',
  });

  const session = await signIn(acting);
  const own = { ...session, origin: acting.origin };
  for (const [status, headers, order] of [
    [401, { origin: acting.origin }],
    [401, { ...own, ...foreign }],
    [403, session],
    [403, { ...own, origin: readOnly.origin }],
    [403, { ...own, origin: 'null' }],
    [400, own, { ...STOP, action: 'purge' }],
    [400, own, { ...STOP, force: true }],
    [400, own, { ...STOP, action: 'run', rid: '' }],
    [400, own, { ...STOP, action: 'rollback', revision: 0 }],
    [400, own, 'stop'],
    [413, own, 'x'.repeat(5000)],
    [409, own, { ...STOP, ref: { ...STOP.ref, name: 'gone' } }],
  ])
    expect((await send(acting, headers, order)).status, JSON.stringify([headers, order])).toBe(status);
  expect((await ask(acting, '/api/order', { headers: own })).status).toBe(405);
  expect(await box.ok('events')).not.toContain('Ordered');

  expect((await send(acting, own)).status).toBe(204);
  expect((await box.get('web')).orders.stopped).toBeTruthy();
  expect(acting.stderr).toContain('can give orders as local');
});

test('no Secret, spec or annotation is sent, and looking changes nothing', async () => {
  const box = await daemon();
  const secret = { kind: 'Secret', metadata: { name: 'db' }, spec: { data: { 'hush-key': 'hush-value' } } };
  await box.apply({ apiVersion: 'kedge/v1', ...secret });
  const app = simple('sleep 100000', { secrets_environment: 'PASSWORD=db/hush-key' });
  await box.applyReady(
    service('web', { 'app#1': app }, { env: { word: 'hush-env' } }, { annotations: { note: 'hush-note' } }),
  );
  await until(async () => (await box.ok('events', 'svc', 'web')).includes('Started'));
  const { revision } = await box.client.daemon.status({});

  const dashboard = await startDashboard(box);
  const headers = await signIn(dashboard);
  const updates = await collect(dashboard, '/api/state', headers);
  const logs = await collect(dashboard, '/api/logs?kind=Service&name=web', headers);
  await until(() => overviewOf(updates).isLoading === false && logs.some(({ piece }) => piece));
  expect(pathsOf(updates)).toEqual(['web']);
  expect(rowsOf(updates, 'revisions')).toHaveLength(1);
  expect(JSON.stringify([updates, logs])).not.toMatch(/hush|redacted/i);
  expect((await box.client.daemon.status({})).revision).toBe(revision);
});

test('it follows a change of grants, and says when its token is revoked', async () => {
  const listening = await listeningDaemon();
  const { box } = listening;
  await box.applyReady(flag('one', {}, { namespace: 'a' }), flag('two', {}, { namespace: 'b' }));
  const tokenId = await addContext(listening, 'visitor', ['guest:a']);
  const dashboard = await startDashboard(box, '--context', 'visitor');
  const headers = await signIn(dashboard);
  const updates = await collect(dashboard, '/api/state', headers);
  await until(() => overviewOf(updates).isLoading === false);
  expect(pathsOf(updates)).toEqual(['a/svc/one']);
  expect((await ask(dashboard, '/api/logs?kind=Service&namespace=b&name=two', { headers })).text).toContain(
    'does not have the role guest in the namespace b',
  );

  await box.apply(user('visitor', 'guest:b'));
  await until(() => overviewOf(updates).viewer.grants[0] === 'guest:b' && !overviewOf(updates).loss);
  await until(() => pathsOf(updates).includes('b/svc/two') && !pathsOf(updates).includes('a/svc/one'));

  await box.ok('token', 'revoke', tokenId);
  expect(await until(() => overviewOf(updates).loss?.reason)).toMatch(/token/);
});
