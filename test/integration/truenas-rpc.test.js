import { expect, onTestFinished, test, vi } from 'vitest';
import { RpcTransport } from '../../src/drivers/array/truenas-rpc.js';
import { truenasPool } from '../../src/drivers/pool/truenas.js';
import { ArrayNode, selfSigned, trueNas } from '../support/arrays.js';
import { daemon, until } from '../support/fixtures.js';
import { API_KEY, PASSWORD } from '../support/truenas-simulator.js';

// What only JSON-RPC has: the choice of it, its logins, and the connection that actions share.

const ONE = { zvols: 1, extents: 1, mappings: 1 };
const CHANGES = ['pool.dataset', 'iscsi.extent', 'iscsi.targetextent'];

async function setUp(options) {
  const nas = await trueNas({ release: '26', ...options });
  const node = new ArrayNode(nas, { diskgroup: 'tank', size: '8m' });
  const usage = () => node.usage(truenasPool, { diskgroup: 'tank' });
  const failure = () => node.call('provision').then(expect.unreachable, ({ message }) => message);
  const count = (method) => nas.requests.filter((request) => request === method).length;
  return { nas, node, usage, failure, count };
}

/** Keeps the calls of a method waiting, until the function that it returns is called. */
function hold(nas, held) {
  let release;
  const released = new Promise((resolve) => {
    release = resolve;
  });
  nas.rpc.onCall = (method) => (method === held ? released : undefined);
  return () => release();
}

/** Lets a test pass the product's deadlines at a moment of its choice. */
function fakeTimers() {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'], shouldAdvanceTime: true });
  onTestFinished(() => vi.useRealTimers());
}

test.each(['25.04', '26'])(
  'after an upgrade to %s, JSON-RPC knows the disk that REST made',
  async (release) => {
    const { nas, node, count } = await setUp({ release: '24.10' });
    await node.call('provision');
    expect([count('POST /pool/dataset'), nas.rpc.logins]).toEqual([1, 0]);
    nas.release = release;
    await node.call('unprovision');
    expect([count('pool.dataset.delete'), nas.zvols]).toEqual([1, []]);
  },
);

test.each(['/', '/api/v2.0', '/api/current'])('an address may end in %s', async (path) => {
  const { nas, node, usage } = await setUp();
  node.array.api += path;
  await usage();
  expect(nas.rpc.logins).toBe(1);
});

test('behind a proxy that passes no WebSocket, REST is used where there is one', async () => {
  const { nas, node, failure, count } = await setUp();
  nas.passesWebSockets = false;
  expect(await failure()).toMatch(/cannot open a WebSocket to \/api\/current: .*400/);
  nas.release = '25.04';
  await node.call('provision');
  expect([count('POST /pool/dataset'), nas.counts()]).toEqual([1, ONE]);
});

test.each([
  [{ password: 'outdated' }, 'the username or the password is wrong (AUTH_ERR)'],
  [{ username: 'stale' }, 'the password has expired (EXPIRED)'],
  [{ username: 'careful' }, 'the user needs a second factor; set auth = api_key (OTP_REQUIRED)'],
  [{ username: 'guest' }, 'the user has no right to the API (DENIED)'],
  [
    { username: 'standby' },
    'this is the standby controller; set api to the active one, at 192.0.2.7 (REDIRECT)',
  ],
  [{ username: 'novel' }, 'the array answered LOCKED'],
])('a refused login gives its reason, and is not tried over REST: %o', async (login, reason) => {
  const { nas, node, failure } = await setUp({ release: '25.04' });
  nas.rpc.verdicts.standby = { response_type: 'REDIRECT', urls: ['192.0.2.7'] };
  nas.rpc.verdicts.novel = { response_type: 'LOCKED' };
  Object.assign(node.array, login);
  expect(await failure()).toBe(`array#a: pool.dataset.query: the login was refused: ${reason}`);
  expect(nas.requests).toEqual(['GET /api/versions', 'auth.login_ex']);
});

test('a revoked key, a host that is not allowed and too many logins are each named', async () => {
  const { nas, node, failure } = await setUp({ tls: await selfSigned() });
  node.array.insecure = 'true';
  nas.rpc.isHostAllowed = false;
  expect(await failure()).toContain('You are not allowed to access this resource');
  Object.assign(nas.rpc, { isHostAllowed: true, logins: 20 });
  expect(await failure()).toContain('the login was refused: [EBUSY] Rate Limit Exceeded');
  Object.assign(nas.rpc, { isKeyRevoked: true, logins: 0 });
  Object.assign(node.array, { auth: 'api_key', password: API_KEY });
  expect(await failure()).toContain('or the key was revoked (AUTH_ERR)');
  nas.release = '25.04';
  node.array.username = 'admin';
  expect(await failure()).toContain('the API key has expired or was revoked (EXPIRED)');
});

test('a refused login is repeated only after a pause, and a new password is tried at once', async () => {
  fakeTimers();
  const { nas, node, failure } = await setUp();
  node.array.password = 'outdated';
  for (let tries = 0; tries < 25; tries++) expect(await failure()).toContain('AUTH_ERR');
  const { logins } = nas.rpc;
  expect(logins).toBeLessThan(5);
  vi.advanceTimersByTime(5000);
  await failure();
  expect(nas.rpc.logins).toBe(logins + 1);
  node.array.password = PASSWORD;
  await node.call('provision');
  expect(nas.counts()).toEqual(ONE);
});

test('many actions share one login, and stay below the limit on calls at once', async () => {
  const { nas, usage, count } = await setUp();
  const release = hold(nas, 'pool.dataset.query');
  const all = Promise.all(Array.from({ length: 30 }, usage));
  await until(() => count('GET /api/versions') === 30 && count('pool.dataset.query') >= 10);
  expect(count('pool.dataset.query')).toBe(10);
  release();
  expect(await all).toHaveLength(30);
  await usage();
  expect(nas.rpc.logins).toBe(1);
});

test('an idle connection is closed, and one that the array has logged out is replaced', async () => {
  fakeTimers();
  const { nas, usage } = await setUp();
  await usage();
  vi.advanceTimersByTime(10_000);
  await until(() => nas.rpc.server.clients.size === 0);
  await usage();
  for (const peer of nas.rpc.server.clients) peer.isLoggedIn = false;
  await expect(usage()).rejects.toThrow('Not authenticated');
  await usage();
  expect(nas.rpc.logins).toBe(3);
});

test.each(CHANGES)('a change to %s whose answer is lost is not sent again', async (collection) => {
  const { nas, node, count } = await setUp();
  for (const [action, verb] of Object.entries({ provision: 'create', unprovision: 'delete' })) {
    nas.rpc.onCall = (method) => {
      if (method === `${collection}.${verb}`) nas.cutAfter = 1;
    };
    await expect(node.call(action)).rejects.toThrow(`${collection}.${verb}: the connection was lost`);
    await node.call(action);
    expect(CHANGES.map((name) => count(`${name}.${verb}`))).toEqual([1, 1, 1]);
  }
});

test('a connection that is lost in any lookup is not taken for an empty answer', async () => {
  const { nas, node } = await setUp();
  nas.createZvol({ name: 'tank/db', volsize: 2 ** 20 });
  await node.call('provision');
  nas.requests = [];
  await node.call('provision');
  const lookups = nas.requests.filter((request) => /query|config/.test(request));
  expect(lookups.length).toBeGreaterThan(5);
  for (const [cutAt, method] of lookups.entries()) {
    let seen = 0;
    nas.rpc.onCall = (called, _, peer) => {
      if (called !== 'auth.login_ex' && seen++ === cutAt) peer.terminate();
    };
    await expect(node.call('provision')).rejects.toThrow(`${method}: the connection was lost`);
  }
  expect(nas.requests.filter((request) => /create|delete/.test(request))).toEqual([]);
  expect(node.claims).toBeUndefined();
});

test('a call that times out gives up its connection, and what it makes late is found', async () => {
  fakeTimers();
  const { nas, node, failure, count } = await setUp();
  const release = hold(nas, 'pool.dataset.create');
  const failing = failure();
  await until(() => count('pool.dataset.create'));
  vi.advanceTimersByTime(120_000);
  expect(await failing).toBe('array#a: pool.dataset.create: timed out after 2m');
  release();
  await until(() => nas.zvols.length);
  await node.call('provision');
  expect([count('pool.dataset.create'), nas.rpc.logins, nas.counts()]).toEqual([1, 2, ONE]);
});

test('a login and a handshake have the deadline too', async () => {
  fakeTimers();
  const { nas, failure, count } = await setUp();
  const timesOut = async (isWaiting) => {
    const failing = failure();
    await until(isWaiting);
    vi.advanceTimersByTime(120_000);
    expect(await failing).toContain('timed out after 2m');
  };
  hold(nas, 'auth.login_ex');
  await timesOut(() => count('auth.login_ex'));
  let silent;
  nas.rpc.upgrade = (_, socket) => {
    silent = socket
      .on('error', () => {})
      .on('end', () => socket.destroy())
      .resume();
  };
  await timesOut(() => silent);
  await until(() => silent.destroyed);
});

test('a cancelled action sends nothing more, and disturbs no other', async () => {
  const { nas, node, usage, count } = await setUp();
  const release = hold(nas, 'pool.dataset.query');
  const others = Promise.all(Array.from({ length: 10 }, usage));
  await until(() => count('pool.dataset.query') === 10);
  const transport = new RpcTransport({ ...node.array, auth: 'password', insecure: false });
  const cancel = new AbortController();
  const waiting = transport.send(
    { verb: 'delete', collection: 'pool.dataset', id: 'tank/db' },
    cancel.signal,
  );
  await new Promise(setImmediate);
  cancel.abort(new Error('cancelled'));
  await expect(waiting).rejects.toThrow('cancelled');
  release();
  expect(await others).toHaveLength(10);
  expect(nas.rpc.logins).toBe(1);
  await usage();
  expect(count('pool.dataset.delete')).toBe(0);
});

test('the WebSocket verifies the certificate by itself', async () => {
  const { nas, node } = await setUp({ tls: await selfSigned() });
  const config = (insecure) =>
    new RpcTransport({ ...node.array, auth: 'password', insecure }).send(
      { verb: 'config', collection: 'iscsi.global' },
      new AbortController().signal,
    );
  expect(await config(true)).toEqual(nas.global);
  await expect(config(false)).rejects.toThrow('or set insecure');
  expect(nas.rpc.logins).toBe(1);
});

test('an answer that is not understood is never a success', async () => {
  const { nas, failure } = await setUp();
  const answering = (wanted, answer) => {
    nas.rpc.onCall = (method, _, peer) => (method === wanted ? answer(peer) : undefined);
    return failure();
  };
  expect(await answering('auth.login_ex', () => true)).toContain('auth.login_ex is not that of TrueNAS');
  expect(await answering('pool.dataset.query', () => [{ id: 'tank/db' }])).toContain(
    'is not that of TrueNAS, at 0.type',
  );
  const anonymous = JSON.stringify({
    jsonrpc: '2.0',
    id: null,
    error: { code: -32700, message: 'Bad JSON' },
  });
  expect(await answering('pool.dataset.query', (peer) => peer.send(anonymous))).toContain('Bad JSON');
  expect(await answering('pool.dataset.query', (peer) => peer.send('<html>'))).toContain('not JSON-RPC');
  expect(await answering('pool.dataset.create', () => 41)).toContain('began job 41');
  expect(nas.zvols).toEqual([]);
});

test('a secret that the array echoes is redacted, even if it is escaped', async () => {
  const { nas, node, failure } = await setUp();
  node.array.password = 'open"sesame\\door';
  nas.rpc.onCall = (_, params, peer) => peer.close(1011, params[0].password);
  expect(await failure()).toMatch(/closed the connection: \S*redacted/i);
  nas.rpc.onCall = (_, params) => {
    throw new Error(JSON.stringify(params));
  };
  const message = await failure();
  expect(message).toMatch(/"password":"\S*redacted/i);
  expect(message).not.toMatch(/sesame|Traceback/);
});

test("the built daemon reads a pool's usage over JSON-RPC", async () => {
  const nas = await trueNas({ release: '26' });
  const box = await daemon();
  const settings = Object.entries(nas.keywords).map(([key, value]) => `--kw=array#nas.${key}=${value}`);
  await box.ok('cluster', 'set', ...settings);
  const spec = { type: 'truenas', array: 'nas', diskgroup: 'tank' };
  await box.apply({ apiVersion: 'kedge/v1', kind: 'Pool', metadata: { name: 'nas' }, spec });
  expect(await box.ok('pool', 'status')).toMatch(/nas .*10(\.0)?g/);
  expect(nas.rpc.logins).toBe(1);
});
