import { accessSync, constants } from 'node:fs';
import { isIP } from 'node:net';
import { checkServerIdentity, type PeerCertificate } from 'node:tls';
import { Client, type ClientOptions, credentials, Metadata } from '@grpc/grpc-js';
import { DEFAULT_PORT, parseAddress } from '../config/language/address.js';
import { hasCode, invalid, KedgeError } from '../errors.js';
import { socketAddress } from '../host/system/paths.js';
import { DIRECT_CHANNEL } from '../wire/definition.js';
import { lastErrorIn } from '../wire/errors.js';

/** A daemon's network listener, and a token or a client certificate for it. Keys and certificates are in PEM. */
export interface RemoteTarget {
  /** `HOST` or `HOST:PORT`. */
  server: string;
  /** The cluster's CA certificate. No other is trusted. */
  ca: string;
  token?: string;
  certificate?: string;
  key?: string;
}

/** How to reach one daemon, and how to word the failure to. */
export interface Endpoint {
  open(): Client;
  metadata(): Metadata;
  unreachable(cause: string): KedgeError;
}

export function localEndpoint(socket: string): Endpoint {
  let address: string | undefined;
  const unreachable = (): KedgeError => {
    try {
      accessSync(socket, constants.W_OK);
    } catch (error) {
      if (hasCode(error, 'EACCES'))
        return new KedgeError('denied', `${socket} is only for the user who runs its daemon`);
    }
    return new KedgeError(
      'unavailable',
      `no daemon answers at ${socket}; start one with \`kedge daemon start\``,
    );
  };
  return {
    unreachable,
    metadata: () => new Metadata(),
    open() {
      try {
        address ??= socketAddress(socket);
      } catch {
        throw unreachable();
      }
      return new Client(address, credentials.createInsecure(), DIRECT_CHANNEL);
    },
  };
}

function adviceFor(cause: string): string {
  if (/altnames/.test(cause))
    return "its certificate does not carry that name; add the name to the node's listener.names";
  if (/certificate/i.test(cause))
    return "its certificate was not issued by this context's CA, or is out of date";
  if (/ECONNREFUSED/.test(cause)) return 'the connection was refused; is its listener on?';
  return lastErrorIn(cause);
}

export function remoteEndpoint({ server, ca, token, certificate, key }: RemoteTarget): Endpoint {
  const { host, port } = parseAddress(server) ?? {};
  if (!host) throw invalid(`the server must be HOST or HOST:PORT, and not ${server}`);
  const address = port === undefined ? `${server}:${DEFAULT_PORT}` : server;
  const identity = {
    checkServerIdentity: (_: string, peer: PeerCertificate) => checkServerIdentity(host, peer),
  };
  const bytes = (text: string | undefined): Buffer | null => (text ? Buffer.from(text) : null);
  const options: ClientOptions = {
    ...DIRECT_CHANNEL,
    // Without pings, a call on a connection that has died would wait for its whole deadline.
    'grpc.keepalive_time_ms': 10_000,
    'grpc.keepalive_timeout_ms': 10_000,
    // TLS allows no address as the server's name. The certificate is still checked against the address.
    ...(isIP(host) && { 'grpc.ssl_target_name_override': 'kedge' }),
  };
  return {
    open: () =>
      new Client(
        `dns:${address}`,
        credentials.createSsl(Buffer.from(ca), bytes(key), bytes(certificate), identity),
        options,
      ),
    metadata() {
      const metadata = new Metadata();
      if (token) metadata.set('authorization', `Bearer ${token}`);
      return metadata;
    },
    unreachable: (cause) => new KedgeError('unavailable', `cannot reach ${address}: ${adviceFor(cause)}`),
  };
}
