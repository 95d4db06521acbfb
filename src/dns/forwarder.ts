import { randomInt } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { on, once } from 'node:events';
import { connect } from 'node:net';
import type { Endpoint } from '../../crds/membership.js';
import { isV6 } from '../util/ip/address.js';
import { withDeadline } from '../util/time.js';
import { framed, messagesOf } from './streams.js';
import { FLAG, HEADER_BYTES, type Query } from './wire.js';

/** Lets a second server answer before a stub resolver gives up, at 5 s. */
const UPSTREAM_MS = 2000;
/** Each takes a socket. The limit also ends a loop among forwarders. */
const MOST_IN_FLIGHT = 256;

export type Transport = 'udp' | 'tcp';

/** A socket of its own for each query gives it a port that a forger has to guess. */
async function* overUdp({ address, port }: Endpoint, packet: Buffer, signal: AbortSignal) {
  const socket = createSocket(isV6(address) ? 'udp6' : 'udp4').on('error', () => {});
  try {
    socket.connect(port, address);
    await once(socket, 'connect', { signal });
    socket.send(packet);
    for await (const [message] of on(socket, 'message', { signal })) yield message as Buffer;
  } finally {
    socket.close();
  }
}

function overTcp({ address, port }: Endpoint, packet: Buffer, signal: AbortSignal) {
  const socket = connect({ host: address, port, signal }).on('error', () => {});
  socket.write(framed(packet));
  return messagesOf(socket);
}

function isReplyTo(packet: Buffer, { questionEnd }: Query, reply: Buffer): boolean {
  const question = (message: Buffer) => message.toString('latin1', HEADER_BYTES, questionEnd).toLowerCase();
  return (
    reply.length >= questionEnd &&
    reply.readUInt16BE(0) === packet.readUInt16BE(0) &&
    (reply.readUInt16BE(2) & FLAG.reply) !== 0 &&
    question(reply) === question(packet)
  );
}

async function ask(server: Endpoint, query: Query, transport: Transport, signal: AbortSignal) {
  const packet = Buffer.from(query.packet);
  packet.writeUInt16BE(randomInt(0x1_0000));
  for await (const reply of (transport === 'udp' ? overUdp : overTcp)(server, packet, signal)) {
    if (!isReplyTo(packet, query, reply)) continue;
    query.packet.copy(reply, 0, 0, 2);
    reply.writeUInt16BE((reply.readUInt16BE(2) & ~FLAG.aa) | FLAG.ra, 2);
    return reply;
  }
  return undefined;
}

/** Passes queries on to other servers, and caches nothing. */
export class Forwarder {
  #inFlight = 0;

  constructor(private readonly servers: readonly Endpoint[]) {}

  /** The reply of the first server that gives one. */
  async forward(query: Query, transport: Transport): Promise<Buffer | undefined> {
    if (this.#inFlight >= MOST_IN_FLIGHT) return undefined;
    this.#inFlight++;
    try {
      for (const server of this.servers) {
        const asked = withDeadline(UPSTREAM_MS, undefined, (signal) => ask(server, query, transport, signal));
        const reply = await asked.catch(() => undefined);
        if (reply) return reply;
      }
      return undefined;
    } finally {
      this.#inFlight--;
    }
  }
}
