import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import type { Writable } from 'node:stream';
import { connect, createServer, type Server, type TLSSocket } from 'node:tls';
import type { Endpoint } from '../../../crds/membership.js';
import { Link } from '../../drivers/sync-link.js';
import { messageOf } from '../../errors.js';
import type { FetchRequest } from '../../gen/kedge/peer/v1/sync_service.js';
import { abortable, withDeadline } from '../../util/time.js';
import type { Identity } from '../membership/identity.js';
import { identityChanges } from '../membership/identity-changes.js';
import { signerIn } from '../pki/bundle.js';
import { expectingPeer } from '../pki/peer-tls.js';
import { FrameReader, frameWriter } from './sync-frames.js';

// Replicated data has a TLS connection of its own for each transfer. gRPC costs three times the processor
// for the same bytes. The receiver dials, as Node reads into one reused buffer only on the dialling side.

const CONNECT_MS = 20_000;
const KEEPALIVE_MS = 10_000;

type Keys = Pick<Identity, 'node' | 'ca' | 'certificate' | 'key'>;

const tlsOptionsOf = ({ ca, certificate, key }: Keys) =>
  ({
    ca,
    key,
    cert: certificate + signerIn(ca),
    minVersion: 'TLSv1.3',
    ciphers: 'TLS_AES_128_GCM_SHA256',
  }) as const;

function linkOn(socket: TLSSocket, frames: FrameReader, onClose: (writer: Writable) => void): Link {
  socket.setNoDelay().setKeepAlive(true, KEEPALIVE_MS);
  frames.onDemand = (isWanted) => (isWanted ? socket.resume() : socket.pause());
  const writer = frameWriter(socket);
  const link = new Link(frames, writer, () => onClose(writer));
  frames.on('error', (error) => link.close(error));
  return link;
}

/** The sender's side. It listens from its first transfer on. */
export class SyncPort {
  readonly #awaited = new Map<string, { node: string; take(socket: TLSSocket): void }>();
  #listening: Promise<Server> | undefined;

  constructor(
    private readonly keys: Keys,
    private readonly at: Endpoint,
  ) {}

  /** `fetch` makes the call to the node. It lasts as long as the transfer, and says why one has failed. */
  async open(
    node: string,
    fetch: (request: FetchRequest, signal: AbortSignal) => Promise<unknown>,
    signal: AbortSignal,
  ): Promise<Link> {
    await this.#listen();
    const [ticket, call] = [randomUUID(), new AbortController()];
    const arrival = new Promise<TLSSocket>((take) => this.#awaited.set(ticket, { node, take }));
    const fetched = (async () => fetch({ node: this.keys.node, port: this.at.port, ticket }, call.signal))();
    try {
      const socket = await abortable(Promise.race([arrival, fetched.then(() => arrival)]), signal);
      const frames = new FrameReader();
      const link = linkOn(socket, frames, () => {
        socket.destroy();
        call.abort();
      });
      socket.on('data', (bytes: Buffer) => frames.feed(bytes));
      fetched.catch((error: unknown) => link.close(error));
      return link;
    } catch (error) {
      call.abort();
      throw error;
    } finally {
      this.#awaited.delete(ticket);
    }
  }

  async close(): Promise<void> {
    (await this.#listening?.catch(() => undefined))?.close();
  }

  #listen(): Promise<Server> {
    this.#listening ??= (async () => {
      const server = createServer({ ...tlsOptionsOf(this.keys), requestCert: true }, (socket) => {
        const awaited = this.#awaited.get(String((socket as { servername?: unknown }).servername));
        socket.on('error', () => {});
        if (awaited && awaited.node === socket.getPeerCertificate().subject?.CN) awaited.take(socket);
        else socket.destroy();
      });
      await once(server.listen(this.at.port, this.at.address).unref(), 'listening');
      server.on(
        'close',
        identityChanges.add(() => server.setSecureContext(tlsOptionsOf(this.keys))),
      );
      return server;
    })().catch((error: unknown) => {
      this.#listening = undefined;
      throw new Error(`cannot listen on port ${this.at.port} for syncs: ${messageOf(error)}`);
    });
    return this.#listening;
  }
}

/** The receiver's side. */
export async function dialSender(
  keys: Keys,
  address: string,
  { node, port, ticket }: FetchRequest,
  signal: AbortSignal,
): Promise<Link> {
  const frames = new FrameReader();
  const buffer = Buffer.alloc(64 * 1024);
  const onread = {
    buffer,
    callback(count: number): boolean {
      frames.feed(buffer.subarray(0, count));
      return true;
    },
  };
  const options = {
    host: address,
    port,
    servername: ticket,
    checkServerIdentity: expectingPeer(node),
    onread,
  };
  const socket = connect({ ...tlsOptionsOf(keys), ...options }).on('error', () => {});
  await withDeadline(CONNECT_MS, signal, (limited) =>
    abortable(once(socket, 'secureConnect'), limited),
  ).catch((error: unknown) => {
    socket.destroy();
    throw new Error(`the receiver cannot connect to port ${port} of ${node}: ${messageOf(error)}`);
  });
  const link = linkOn(socket, frames, (writer) => writer.end(() => socket.destroySoon()));
  socket.on('close', () => link.close(new Error('the other node has hung up')));
  return link;
}
