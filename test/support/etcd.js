import { connect as connectHttp2, createServer as createHttp2Server } from 'node:http2';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { onTestFinished } from 'vitest';
import { EtcdStore } from '../../src/store/etcd/etcd-store.js';
import { freePort } from './fixtures.js';
import { launch, succeed } from './sandbox.js';
import { scratchFolder } from './scratch.js';
import { until } from './until.js';

/** One real etcd on loopback, with its stock settings but for `flags`. It can be put back to a snapshot. */
export async function startEtcd(flags = [], scheme = 'http') {
  const folder = scratchFolder();
  const [port, peerPort] = [await freePort(), await freePort()];
  const [url, peerUrl] = [`${scheme}://127.0.0.1:${port}`, `http://127.0.0.1:${peerPort}`];
  const member = (data) => [
    ...['--data-dir', join(folder, data), '--initial-cluster', `default=${peerUrl}`],
    ...['--initial-advertise-peer-urls', peerUrl],
  ];
  let etcd;
  const start = async (data) => {
    etcd = launch([
      ...['etcd', '--logger', 'zap', ...member(data)],
      ...['--listen-client-urls', url, '--advertise-client-urls', url],
      ...['--listen-peer-urls', peerUrl, ...flags],
    ]);
    await until(() => /serving client traffic/.test(etcd.stderr));
  };
  const kill = async () => {
    etcd.child.kill('SIGKILL');
    await etcd.ended;
  };
  onTestFinished(kill);
  await start('etcd');
  const snapshot = (name = 'snapshot') => join(folder, `${name}.db`);
  let restores = 0;
  return {
    url,
    port,
    child: etcd.child,
    saveSnapshot: (name) =>
      succeed(['etcdctl', '--endpoints', url, '--command-timeout=60s', 'snapshot', 'save', snapshot(name)]),
    async restoreSnapshot(name) {
      const data = `restored-${++restores}`;
      await succeed(['etcdctl', 'snapshot', 'restore', snapshot(name), ...member(data)]);
      await kill();
      await start(data);
    },
  };
}

export function openEtcdStore(url, base) {
  const store = new EtcdStore({ urls: () => [url], tls: {} }, base);
  onTestFinished(() => store.close());
  return store;
}

/** A TCP proxy whose present connections can be ended cleanly, or left open with their traffic swallowed. */
export async function startProxy(port) {
  let pairs = [];
  const sockets = [];
  const server = createServer((near) => {
    const far = connect(port, '127.0.0.1');
    for (const socket of [near, far]) sockets.push(socket.on('error', () => {}));
    near.pipe(far).pipe(near);
    pairs.push([near, far]);
  }).listen(0, '127.0.0.1');
  await new Promise((resolve) => server.once('listening', resolve));
  onTestFinished(() => {
    for (const socket of sockets) socket.destroy();
    server.close();
  });
  const each = (act) => () => {
    for (const socket of pairs.flat()) act(socket.unpipe());
    pairs = [];
  };
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    end: each((socket) => socket.end()),
    swallow: each((socket) => socket.resume()),
  };
}

/** A gRPC proxy that passes on one method's answers only after `delayMs`, which the test may change. */
export async function startDelay(url, method) {
  const proxy = { delayMs: 0, connections: 0 };
  const sessions = [];
  const server = createHttp2Server().on('session', (near) => {
    proxy.connections += 1;
    const far = connectHttp2(url);
    for (const session of [near, far]) sessions.push(session.on('error', () => {}));
    near.on('stream', (request, headers) => {
      const answer = request.on('error', () => {}).pipe(far.request(headers).on('error', () => {}));
      let last = Promise.resolve();
      const inTurn = (act) => {
        const due = headers[':path'].endsWith(`/${method}`) ? pause(proxy.delayMs) : undefined;
        last = Promise.all([last, due]).then(() => request.closed || request.destroyed || act());
      };
      const trailers = {};
      answer.on('response', (head) =>
        inTurn(() => request.respond(head, { waitForTrailers: !head['grpc-status'] })),
      );
      answer.on('data', (data) => inTurn(() => request.write(data)));
      answer.on('trailers', (found) => Object.assign(trailers, found));
      answer.on('end', () => inTurn(() => request.end()));
      request.on('wantTrailers', () => request.sendTrailers(trailers)).on('close', () => answer.close());
    });
  });
  await new Promise((resolve) => server.listen(0, '127.0.0.1', resolve));
  onTestFinished(() => {
    for (const session of sessions) session.destroy();
    server.close();
  });
  return Object.assign(proxy, { url: `http://127.0.0.1:${server.address().port}` });
}
