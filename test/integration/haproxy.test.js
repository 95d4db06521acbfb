import { once } from 'node:events';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { json, text } from 'node:stream/consumers';
import { expect, onTestFinished } from 'vitest';
import { currentCondition } from '../../crds/conditions.js';
import { parseKeywords } from '../../src/config/language/keyword.js';
import { Balancer } from '../../src/drivers/haproxy/balancer.js';
import { haproxyKeywords } from '../../src/drivers/haproxy/keywords.js';
import { bootFolder } from '../../src/host/system/paths.js';
import { readProcess } from '../../src/host/system/procfs.js';
import { requireTool } from '../../src/host/system/tools.js';
import { Listeners } from '../../src/util/listeners.js';
import { daemon, freePort, isRunning, sandbox, service, simple, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { launch, PROJECT, succeed } from '../support/sandbox.js';
import { scratchFolder } from '../support/scratch.js';

const test = testNeeding('haproxy', 'openssl');

/** Its start is complete once it listens. */
const site = (name, port) => ({
  'app#1': simple(`${process.execPath} ${join(PROJECT, 'test/support/site.cjs')} ${port} ${name}`, {
    check: `bash -c 'exec 3<>/dev/tcp/127.0.0.1/${port}'`,
  }),
});

const balancer = (keywords, name = 'lb') => service(name, { 'app#1': { type: 'haproxy', ...keywords } });
const resourceOf = async (box, name = 'lb') => (await box.instance(name)).resources['app#1'];
const warningsOf = async (box) =>
  ((await resourceOf(box)).log ?? []).map(({ message }) => message).join('\n');
const applyAndWait = (box, ...manifests) =>
  box.ok(
    'apply',
    '--wait',
    '-f',
    box.write('all.yaml', manifests.map((one) => JSON.stringify(one)).join('\n---\n')),
  );

/** All but the last digit of three free ports, below those that the kernel hands out. */
async function freePortPrefix() {
  const isFree = (port) => {
    const server = createServer().listen(port, '127.0.0.1');
    return once(server, 'listening').then(
      () => once(server.close(), 'close'),
      () => false,
    );
  };
  return until(async () => {
    const prefix = 1500 + Math.floor(Math.random() * 1500);
    return (
      (await Promise.all([0, 1, 2].map((digit) => isFree(prefix * 10 + digit)))).every(Boolean) && prefix
    );
  });
}

async function ask(port, path = '/', options = {}) {
  const client = options.servername ? https : http;
  const request = client.request({ host: '127.0.0.1', port, path, agent: false, ...options });
  const [response] = await once(request.end(), 'response');
  const certificate = response.socket.getPeerCertificate?.().subject?.O;
  const body = response.statusCode === 200 ? await json(response) : { body: await text(response) };
  return { status: response.statusCode, certificate, ...body };
}

/** Clients that keep their connections and never pause. They POST, which HAProxy does not send twice. */
function load(port, options) {
  const agent = new (options?.servername ? https : http).Agent({ keepAlive: true });
  const traffic = { answers: [], failures: [], isOver: false };
  const loops = [1, 2, 3, 4].map(async () => {
    while (!traffic.isOver) {
      const answer = await ask(port, '/', { agent, method: 'POST', ...options }).catch((error) => ({
        error,
      }));
      traffic[answer.status === 200 ? 'answers' : 'failures'].push(answer);
    }
  });
  traffic.end = async () => {
    traffic.isOver = true;
    await Promise.all(loops);
    agent.destroy();
    return traffic.failures;
  };
  traffic.next = async (count = 20) => {
    const from = traffic.answers.length;
    await until(() => traffic.answers.length >= from + count);
    return traffic.answers.slice(-count);
  };
  onTestFinished(traffic.end);
  return traffic;
}

async function websocket(port, options = {}) {
  const headers = {
    connection: 'Upgrade',
    upgrade: 'websocket',
    'sec-websocket-key': 'a2VkZ2Uga2VkZ2Uga2VkZw==',
  };
  const request = (options.servername ? https : http).get({
    host: '127.0.0.1',
    port,
    headers,
    agent: false,
    ...options,
  });
  request.on('response', ({ statusCode }) =>
    request.emit('error', new Error(`no upgrade, but ${statusCode}`)),
  );
  const [, socket] = await once(request, 'upgrade');
  onTestFinished(() => void socket.destroy());
  socket.on('error', () => {});
  const echo = async (word) => {
    socket.write(word);
    return String(await once(socket, 'data'));
  };
  return { socket, echo };
}

const distinct = (answers, field) => [...new Set(answers.map((answer) => answer[field]))].sort();

function filesOf(box) {
  const parent = join(bootFolder({ run: join(box.root, 'var/run') }), 'haproxy');
  return readdirSync(parent).flatMap((folder) =>
    readdirSync(join(parent, folder)).map((file) => join(parent, folder, file)),
  );
}

test('a change, a restart, a reload and a killed daemon fail no request', async () => {
  // Its sockets' paths are longer than the kernel takes.
  const folder = scratchFolder();
  const box = await sandbox({ root: join(folder, 'long'.repeat(20)) }, folder).start();
  const [port, prefix] = [await freePort(), await freePortPrefix()];
  const own = `${prefix}{short_name}`;
  const app = (version, scale = 2) => service('app', site(version, own), { scale, endpoint_port: own });
  const lb = (more) => balancer({ listen: `127.0.0.1:${port}`, service: 'app', ...more });
  await applyAndWait(box, lb(), app('v1'));
  const master = await box.pid('lb');
  const traffic = load(port);
  await until(async () => distinct(await traffic.next(), 'port').length === 2);

  await applyAndWait(box, app('v2'));
  expect(distinct(await traffic.next(), 'name')).toEqual(['v2']);
  const pid = await box.pid('0.app');
  await box.ok('0.app', 'restart', '--wait');
  expect(isRunning(pid)).toBe(false);
  await applyAndWait(box, app('v2', 3));
  await until(async () => distinct(await traffic.next(), 'port').length === 3);
  const configuration = filesOf(box).find((file) => file.endsWith('haproxy.cfg'));
  expect(readFileSync(configuration, 'utf8')).toContain(`127.0.0.1:${prefix}2`);
  expect(await box.ok('lb', 'logs')).not.toContain('reloaded HAProxy');

  await applyAndWait(box, lb({ server_timeout: '2m' }));
  expect(await box.ok('lb', 'logs')).toContain('reloaded HAProxy');
  await box.killDaemon();
  expect(distinct(await traffic.next(), 'port')).toHaveLength(3);
  await box.start();
  await applyAndWait(box, app('v3', 3));
  expect(distinct(await traffic.next(), 'name')).toEqual(['v3']);
  expect(await box.pid('lb')).toBe(master);
  expect(await traffic.end()).toEqual([]);
  for (const slice of ['0.app', '1.app']) expect(await box.ok(slice, 'logs')).not.toContain('drain_timeout');

  // HAProxy by itself gets around an instance that dies.
  const victim = await box.pid('1.app');
  await box.killDaemon();
  const readers = load(port, { method: 'GET' });
  await readers.next();
  process.kill(victim, 'SIGKILL');
  await until(async () => !distinct(await readers.next(), 'pid').includes(victim));
  expect(await readers.end()).toEqual([]);
});

test('a drain waits for the connections of an old worker, and not for idle clients', async () => {
  const box = await daemon();
  const [port, own] = [await freePort(), await freePort()];
  const lb = (more) => balancer({ listen: `127.0.0.1:${port}`, service: 'app', port: own, ...more });
  await applyAndWait(box, lb(), service('app', site('v1', own), { drain_timeout: '10m' }));
  const agent = new http.Agent({ keepAlive: true });
  onTestFinished(() => agent.destroy());
  const { pid } = await ask(port, '/', { agent });
  const tunnel = await websocket(port);
  await applyAndWait(box, lb({ client_timeout: '10m' }));

  await box.apply(service('app', site('v2', own), { drain_timeout: '10m' }));
  await until(async () => (await warningsOf(box)).includes('app has no ready endpoint'));
  expect((await ask(port)).status).toBe(503);
  expect(await tunnel.echo('still here')).toBe('still here');
  expect((await resourceOf(box)).drained).toBeUndefined();
  expect(isRunning(pid)).toBe(true);
  tunnel.socket.destroy();
  await until(async () => (await ask(port)).name === 'v2');
  expect(await ask(port, '/', { agent })).toMatchObject({
    name: 'v2',
    headers: { 'x-forwarded-for': '127.0.0.1' },
  });

  // A stop closes the port, and lets the request in hand finish.
  await applyAndWait(box, lb({ client_timeout: '10m', stop_timeout: '10m' }));
  const held = ask(port, '/hold');
  await until(async () => (await ask(own)).held === 1);
  const master = await box.pid('lb');
  const stopping = box.ok('lb', 'stop', '--wait');
  await until(() =>
    ask(port).then(
      () => false,
      ({ code }) => code === 'ECONNREFUSED',
    ),
  );
  await ask(own, '/release');
  expect((await held).status).toBe(200);
  await stopping;
  expect(isRunning(master)).toBe(false);
  expect(filesOf(box)).toEqual([]);
});

test('requests are routed by host and path, and the status says what is missing', async () => {
  const box = await daemon();
  const [port, tcpPort, a, b] = [await freePort(), await freePort(), await freePort(), await freePort()];
  const routes = [`/api=b:${b}`, '*.example.com=a', `shop.example.com=b:${b}`, 'shop.example.com/old/=a'];
  const lb = (...more) => balancer({ listen: `127.0.0.1:${port}`, routes: [...routes, ...more] });
  const tcp = (at, name) => balancer({ listen: `127.0.0.1:${at}`, mode: 'tcp', service: 'a' }, name);
  const apps = [service('a', site('a', a), { endpoint_port: a }), service('b', site('b', b))];
  await applyAndWait(box, lb(), tcp(tcpPort, 'tcp'), ...apps);
  const routeOf = async (host, path) => {
    const { name, status } = await ask(port, path, { headers: { host } });
    return name ?? status;
  };
  for (const [host, path, wanted] of [
    ['other', '/api', 'b'],
    ['other', '/api/x?y', 'b'],
    ['other', '/apiary', 404],
    ['example.com', '/', 404],
    ['www.example.com', '/api', 'a'],
    ['SHOP.example.com:8080', '/', 'b'],
    ['shop.example.com', '/old', 'a'],
  ])
    expect(await routeOf(host, path), host + path).toBe(wanted);
  const claims = { 'x-forwarded-for': '192.0.2.1', 'x-forwarded-proto': 'https' };
  expect((await ask(port, '/api', { headers: claims })).headers).toMatchObject({
    'x-forwarded-for': '127.0.0.1',
    'x-forwarded-proto': 'http',
  });
  const raw = connect(tcpPort, '127.0.0.1');
  raw.write('GET / HTTP/1.0\r\n\r\n');
  expect(await text(raw)).toContain('"headers":{}');

  const master = await box.pid('lb');
  await box.apply(lb('/gone=nobody:80', '/portless=b'));
  await until(async () => (await warningsOf(box)).includes('nobody'));
  expect(currentCondition(await box.reaches('lb', 'Waiting')).message).toContain(
    'nobody has no ready endpoint',
  );
  expect(await warningsOf(box)).toContain('b on n1 gets no traffic, as it has no port');
  expect([await routeOf('other', '/gone'), await routeOf('other', '/api')]).toEqual([503, 'b']);
  expect(await box.pid('lb')).toBe(master);

  process.kill(master, 'SIGKILL');
  await until(async () => ![master, undefined].includes(await box.pid('lb')));
  expect(await routeOf('other', '/api')).toBe('b');

  await box.apply(tcp(port, 'second'));
  expect(currentCondition(await box.reaches('second', 'StartFailed')).message).toMatch(
    new RegExp(`cannot bind socket.*127.0.0.1:${port}`),
  );
  const refused = await box.run('apply', '-f', box.write('bad.json', lb('/x#y=a')));
  expect(refused).toMatchObject({ code: 1, stderr: expect.stringMatching(/routes.*expected a path/) });
});

test('a certificate changes under open connections, and a bad one leaves the old one serving', async () => {
  const box = await daemon();
  const pair = async (owner, host, key = ['ec', '-pkeyopt', 'ec_paramgen_curve:P-256']) => {
    const files = ['-keyout', box.path(`${owner}.key`), '-out', box.path(`${owner}.crt`)];
    await succeed([
      'openssl',
      'req',
      '-x509',
      '-nodes',
      '-newkey',
      ...key,
      '-subj',
      `/O=${owner}/CN=${host}`,
      ...files,
    ]);
    return { 'tls.crt': box.read(`${owner}.crt`), 'tls.key': box.read(`${owner}.key`) };
  };
  const secret = (name, data) => ({
    apiVersion: 'kedge/v1',
    kind: 'Secret',
    metadata: { name },
    spec: { data },
  });
  const [first, second, shop] = [
    await pair('first', 'www.test'),
    await pair('second', 'www.test'),
    await pair('shop', 'shop.test'),
  ];
  const [port, own] = [await freePort(), await freePort()];
  await applyAndWait(
    box,
    secret('www', first),
    secret('shop', { pem: shop['tls.key'] + shop['tls.crt'] }),
    service('app', site('v1', own)),
    balancer({ tls_listen: `127.0.0.1:${port}`, certificates: 'www shop/pem', service: 'app', port: own }),
  );
  const www = { servername: 'www.test', ca: first['tls.crt'] };
  expect(await ask(port, '/', www)).toMatchObject({
    certificate: 'first',
    headers: { 'x-forwarded-proto': 'https' },
  });
  expect((await ask(port, '/', { servername: 'shop.test', ca: shop['tls.crt'] })).certificate).toBe('shop');
  const trusting = { servername: 'www.test', rejectUnauthorized: false };
  const [traffic, tunnel] = [load(port, trusting), await websocket(port, www)];
  const served = async () => (await ask(port, '/', trusting)).certificate;

  await box.apply(secret('www', second));
  await until(async () => (await served()) === 'second');
  for (const [data, fault] of [
    [{ ...second, 'tls.key': first['tls.key'] }, 'the key tls.key of sec/www is not the private key'],
    [await pair('weak', 'www.test', ['rsa:512']), 'HAProxy refuses the change'],
  ]) {
    await box.apply(secret('www', data));
    await until(async () => (await warningsOf(box)).includes(fault));
    expect((await resourceOf(box)).fault).toBe('upkeep');
    await box.reaches('lb', 'ChangeRejected');
    expect(await served()).toBe('second');
  }
  const keys = filesOf(box).filter((file) => file.endsWith('.pem'));
  expect(keys.map((file) => statSync(file).mode & 0o777)).toEqual([0o600, 0o600]);
  await box.apply(secret('www', first));
  await until(async () => (await served()) === 'first' && !(await resourceOf(box)).fault);
  expect(await tunnel.echo('still here')).toBe('still here');
  await traffic.next();
  expect(await traffic.end()).toEqual([]);
});

test('an unready endpoint keeps its connections, an unread store changes nothing, and a backend grows', async () => {
  const box = sandbox();
  const port = await freePort();
  const ports = await Promise.all(
    Array.from({ length: 24 }, async () => {
      const server = createServer((socket) =>
        socket.on('error', () => {}).on('data', () => socket.write(`${socket.localPort}`)),
      );
      onTestFinished(() => void server.close());
      await once(server.listen(0, '127.0.0.1'), 'listening');
      return server.address().port;
    }),
  );
  const at = (own, state = 'ready') => ({
    service: 'app',
    node: 'n1',
    address: '127.0.0.1',
    port: own,
    state,
  });
  const changes = new Listeners();
  let [endpoints, memo] = [[at(ports[0])], undefined];
  const follower = new Balancer({
    host: { paths: { run: box.folder } },
    object: { name: 'lb' },
    endpoints: { of: () => endpoints, watch: (_, onChange) => changes.add(onChange) },
    memo: {
      get: () => memo,
      set: (next) => {
        memo = next;
      },
    },
    log: () => {},
  });
  const values = parseKeywords(haproxyKeywords, { listen: `127.0.0.1:${port}`, mode: 'tcp' });
  const settings = { ...values, fallback: { service: 'app' }, certificateFiles: [] };
  follower.folder.create();
  follower.folder.writeConfiguration(settings);
  const argv = [requireTool('haproxy'), '-W', '-db', '-S', 'unix@master.sock', '-f', 'haproxy.cfg'];
  const { child } = launch(argv, { cwd: follower.folder.path, env: box.env });
  memo = { master: readProcess(child.pid), settings };
  follower.watch(() => {});
  onTestFinished(() => follower.end());
  await until(async () => (await follower.observe()).status === 'up');
  const answerOn = async (socket) => {
    onTestFinished(() => void socket.destroy());
    socket.on('error', () => {}).write('?');
    return Number(await once(socket, 'data'));
  };
  const become = async (next) => {
    endpoints = next;
    changes.call();
    const enabled = async () =>
      (await follower.snapshot()).current.filter(({ state }) => state !== 'disabled');
    const wanted = next.filter(({ state }) => state === 'ready');
    await until(async () => String(distinct(await enabled(), 'port')) === String(distinct(wanted, 'port')));
  };
  const open = connect(port, '127.0.0.1');
  expect(await answerOn(open)).toBe(ports[0]);

  await become([at(ports[0], 'unready'), at(ports[1])]);
  endpoints = undefined;
  await follower.observe();
  for (const _ of [1, 2, 3]) expect(await answerOn(connect(port, '127.0.0.1'))).toBe(ports[1]);
  expect(await answerOn(open)).toBe(ports[0]);
  await become(ports.map((own) => at(own)));
  expect(await answerOn(open)).toBe(ports[0]);
});
