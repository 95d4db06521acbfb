import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { onTestFinished } from 'vitest';
import { KedgeClient } from '../../src/client/client.js';
import { sandbox } from './fixtures.js';

export const user = (name, ...grants) => ({
  apiVersion: 'kedge/v1',
  kind: 'User',
  metadata: { name },
  spec: { grants },
});

export function remoteClient(target) {
  const client = new KedgeClient(target);
  onTestFinished(() => client.close());
  return client;
}

/** A daemon with its listener on, and the way to call it as a new user with some grants. */
export async function listeningDaemon() {
  const box = sandbox();
  await box.ok('daemon', 'start', '--listen', '127.0.0.1:0');
  const server = (await box.client.daemon.status({})).listenAddress;
  const ca = await box.ok('ca');
  const login = async (name, grants, lifetimeSeconds = 0) => {
    await box.apply(user(name, ...grants));
    const { token, id } = await box.client.access.createToken({ user: name, lifetimeSeconds });
    return Object.assign(remoteClient({ server, ca, token }), { token, tokenId: id });
  };
  return { box, server, ca, login };
}

/** A TCP relay. `swallow` makes it drop, without a word, all traffic of the connections that it has. */
export async function relayTo(address, from = '127.0.0.1') {
  const [host, port] = address.split(':');
  const sockets = [];
  let isRefusing = false;
  const server = createServer((near) => {
    if (isRefusing) return near.destroy();
    const far = connect(Number(port), host);
    for (const socket of [near, far]) sockets.push(socket.on('error', () => {}));
    near.pipe(far).pipe(near);
  }).listen(0, from);
  await once(server, 'listening');
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return {
    address: `${from}:${server.address().port}`,
    swallow() {
      isRefusing = true;
      for (const socket of sockets) socket.unpipe().resume();
    },
    recover() {
      isRefusing = false;
    },
  };
}
