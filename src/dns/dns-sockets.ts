import { createSocket, type RemoteInfo } from 'node:dgram';
import { once } from 'node:events';
import type { Socket } from 'node:net';
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Endpoint } from '../../crds/membership.js';
import { isV6 } from '../util/ip/address.js';
import type { Responder } from './responder.js';
import { framed, messagesOf, send, serveStreams } from './streams.js';

/** For each address that is listened on. */
export const TCP_LIMITS = { connections: 256, connectionsOfAClient: 32, idleMs: 10_000 };
/** Holds a burst while the daemon is busy with something else. The kernel may grant less. */
const UDP_BUFFER_BYTES = 1024 * 1024;

export interface Answering {
  respond: Responder['respond'];
  onFault(error: unknown): void;
}

async function serveUdp({ address, port }: Endpoint, { respond, onFault }: Answering): Promise<() => void> {
  const family = isV6(address) ? 6 : 4;
  const socket = createSocket({
    type: `udp${family}`,
    recvBufferSize: UDP_BUFFER_BYTES,
    // Every address here is numeric, and the default would put off each reply by a tick.
    lookup: (host, _options, callback) => callback(null, host, family),
  });
  let isOpen = true;
  const reply = (messages: Iterable<Buffer>, client: RemoteInfo): void => {
    // Port 0 cannot be sent to.
    if (isOpen && client.port > 0)
      for (const message of messages) socket.send(message, client.port, client.address);
  };
  socket.on('error', () => {});
  socket.on('message', (packet, client) => {
    try {
      const messages = respond(packet, client.address, 'udp');
      if (messages instanceof Promise) messages.then((late) => reply(late, client)).catch(onFault);
      else reply(messages, client);
    } catch (error) {
      onFault(error);
    }
  });
  const close = (): void => {
    isOpen = false;
    socket.close();
  };
  const bound = once(socket, 'listening');
  socket.bind(port, address);
  await bound.catch((error: unknown) => {
    close();
    throw error;
  });
  return close;
}

/** Only a whole message puts the deadline off, so a client cannot hold its place by sending a byte at a time. */
async function talk(socket: Socket, client: string, { respond }: Answering): Promise<void> {
  const idle = setTimeout(() => socket.destroy(), TCP_LIMITS.idleMs);
  try {
    for await (const packet of messagesOf(socket)) {
      let isAnswered = false;
      for (const message of await respond(packet, client, 'tcp')) {
        await send(socket, framed(message));
        idle.refresh();
        isAnswered = true;
        // A long transfer or pipeline must not keep the daemon from its other work.
        await nextTurn();
      }
      if (!isAnswered) return;
    }
  } finally {
    clearTimeout(idle);
  }
}

function serveTcp({ address, port }: Endpoint, answering: Answering): Promise<() => void> {
  const counts = new Map<string, number>();
  return serveStreams({ host: address, port }, TCP_LIMITS.connections, async (socket) => {
    const client = socket.remoteAddress;
    const held = counts.get(client ?? '') ?? 0;
    if (!client || held >= TCP_LIMITS.connectionsOfAClient) return;
    counts.set(client, held + 1);
    await talk(socket, client, answering).finally(() => {
      const left = (counts.get(client) ?? 1) - 1;
      if (left > 0) counts.set(client, left);
      else counts.delete(client);
    });
  });
}

/** Listens on UDP and TCP, or on neither. Returns the way to close. */
export async function serveDns(endpoint: Endpoint, answering: Answering): Promise<() => void> {
  const closeUdp = await serveUdp(endpoint, answering);
  const closeTcp = await serveTcp(endpoint, answering).catch((error: unknown) => {
    closeUdp();
    throw error;
  });
  return () => {
    closeUdp();
    closeTcp();
  };
}
