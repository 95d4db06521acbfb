import { X509Certificate } from 'node:crypto';
import type { PeerCertificate } from 'node:tls';
import { Client, credentials, ServerCredentials, type ServerUnaryCall } from '@grpc/grpc-js';
import type { Endpoint } from '../../../crds/membership.js';
import { DIRECT_CHANNEL } from '../../wire/definition.js';
import type { Identity } from '../membership/identity.js';
import { identityChanges } from '../membership/identity-changes.js';
import { hostAndPort } from '../membership/members.js';
import { certificatesIn, signerIn } from './bundle.js';

// Peers know each other by the names in their certificates, whatever address they are reached at.

export type PeerKeys = Pick<Identity, 'ca'> & Partial<Pick<Identity, 'certificate' | 'key'>>;

type PeerCall = Pick<ServerUnaryCall<unknown, unknown>, 'getAuthContext'>;

const contextOf = ({ ca, certificate, key }: Identity) =>
  ({ ca, key, cert: certificate + signerIn(ca), minVersion: 'TLSv1.3' }) as const;

/** Held weakly, as nothing tells when a server that never came to listen is done with. */
const serving = new Set<WeakRef<PeerServerTls>>();

identityChanges.add(() => {
  for (const tls of serving) tls.deref()?.refresh();
});

/** It asks for a client's certificate, and leaves the condition to `peerNameOf`, as a node that joins has none. */
class PeerServerTls extends ServerCredentials {
  constructor(private readonly identity: Identity) {
    super({ requestCert: true, rejectUnauthorized: false }, contextOf(identity));
    for (const tls of serving) if (!tls.deref()) serving.delete(tls);
    serving.add(new WeakRef(this));
  }

  refresh(): void {
    this.updateSecureContextOptions(contextOf(this.identity));
  }

  override _equals(other: ServerCredentials): boolean {
    return other === this;
  }
}

export const peerServerTls = (identity: Identity): ServerCredentials => new PeerServerTls(identity);

/** The node that is calling, if the cluster's authority has certified it. */
export function peerNameOf(call: PeerCall, ca: string): string | undefined {
  const raw = call.getAuthContext().sslPeerCertificate?.raw;
  if (!raw) return undefined;
  const certificate = new X509Certificate(raw);
  const isGood =
    !certificate.ca &&
    certificatesIn(ca).some((authority) => certificate.verify(new X509Certificate(authority).publicKey)) &&
    Date.now() < Date.parse(certificate.validTo);
  return isGood ? /^CN=(.*)$/m.exec(certificate.subject)?.[1] : undefined;
}

/** Calls back if the caller's authority ceases to be trusted. Returns the way to stop watching. */
export function onDistrust(call: PeerCall, identity: Identity, callback: () => void): () => void {
  return identityChanges.add(() => {
    if (peerNameOf(call, identity.ca) === undefined) callback();
  });
}

/** Checks that a server is the named node. Without a name, any member will do. */
export function expectingPeer(node: string | undefined) {
  return (_: string, { subject }: PeerCertificate): Error | undefined =>
    node === undefined || subject.CN === node
      ? undefined
      : new Error(`${subject.CN} answers there, and not ${node}`);
}

/** A channel that connects to none but the named node, or to any member if there is no name. */
export function peerChannel(keys: PeerKeys, node: string | undefined, at: Endpoint, options = {}): Client {
  const bytes = (pem: string | undefined): Buffer | null => (pem ? Buffer.from(pem) : null);
  const tls = credentials.createSsl(Buffer.from(keys.ca), bytes(keys.key), bytes(keys.certificate), {
    checkServerIdentity: expectingPeer(node),
  });
  return new Client(`${at.address.includes(':') ? 'ipv6' : 'ipv4'}:${hostAndPort(at)}`, tls, {
    ...DIRECT_CHANNEL,
    'grpc.ssl_target_name_override': 'kedge',
    ...options,
  });
}
