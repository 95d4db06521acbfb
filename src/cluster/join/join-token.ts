import { createHash, randomBytes, X509Certificate } from 'node:crypto';
import { connect, type DetailedPeerCertificate } from 'node:tls';
import * as z from 'zod/mini';
import type { Endpoint } from '../../../crds/membership.js';
import { invalid, KedgeError } from '../../errors.js';
import { readAll } from '../../store/listing.js';
import { inTransactions } from '../../store/objects.js';
import type { Store } from '../../store/store.js';
import { hostAndPort } from '../membership/members.js';

const PREFIX = 'kedge-join-';
const TOKENS_KEY = '/kedge/join-tokens/';
const CONNECT_MS = 5000;

const tokenSchema = z.tuple([z.string(), z.string(), z.array(z.tuple([z.string(), z.number()]))]);

export interface JoinToken {
  secret: string;
  /** Of the certificate of the cluster's authority. The secret is shown to no server without it. */
  caDigest: string;
  members: Endpoint[];
}

const digestOf = (data: string | Buffer): string => createHash('sha256').update(data).digest('base64url');

/** The store keeps a digest of each secret and its expiry. A token lets in any number of nodes until then. */
export async function createJoinToken(
  store: Store,
  ca: string,
  members: readonly Endpoint[],
  expiresAt: Date,
): Promise<string> {
  const secret = randomBytes(16).toString('base64url');
  const { entries } = await store.list(TOKENS_KEY, { limit: 100 });
  const expired = entries.filter(({ value }) => Date.parse(value) <= Date.now()).map(({ key }) => ({ key }));
  await store.transact({
    preconditions: [],
    operations: [...expired, { key: TOKENS_KEY + digestOf(secret), value: expiresAt.toISOString() }],
  });
  const fields = [
    secret,
    digestOf(new X509Certificate(ca).raw),
    members.map(({ address, port }) => [address, port]),
  ];
  return PREFIX + Buffer.from(JSON.stringify(fields)).toString('base64url');
}

export async function revokeJoinTokens(store: Store): Promise<void> {
  const deletions = (await readAll(store, TOKENS_KEY)).entries.map(({ key }) => ({ key }));
  for (const operations of inTransactions(store, deletions, () => 0))
    await store.transact({ preconditions: [], operations });
}

export async function assertJoinSecret(store: Store, secret: string): Promise<void> {
  const expiresAt = (await store.get(TOKENS_KEY + digestOf(secret)))?.value;
  if (expiresAt && Date.now() < Date.parse(expiresAt)) return;
  const why = expiresAt ? `expired at ${expiresAt}` : 'is not known, or has expired';
  throw new KedgeError('unauthenticated', `the token ${why}; get another with \`kedge cluster token\``);
}

export function parseJoinToken(text: string): JoinToken {
  try {
    const encoded = text.replace(/\s/g, '');
    if (!encoded.startsWith(PREFIX)) throw new Error('no prefix');
    const [secret, caDigest, members] = tokenSchema.parse(
      JSON.parse(Buffer.from(encoded.slice(PREFIX.length), 'base64url').toString()),
    );
    return { secret, caDigest, members: members.map(([address, port]) => ({ address, port })) };
  } catch {
    throw invalid('that is not a whole join token; `kedge cluster token` on a member prints one');
  }
}

/** Gets the authority's certificate from a member's handshake. The digest is what makes it trusted. */
export function fetchAuthority(at: Endpoint, caDigest: string): Promise<string> {
  return new Promise((resolve, reject) => {
    const fail = (why: string): void => reject(new KedgeError('precondition', `${hostAndPort(at)} ${why}`));
    const socket = connect({
      host: at.address,
      port: at.port,
      rejectUnauthorized: false,
      ALPNProtocols: ['h2'],
      timeout: CONNECT_MS,
    });
    socket.on('error', (error) => fail(`cannot be reached: ${error.message}`));
    socket.on('timeout', () => socket.destroy(new Error('no answer in time')));
    socket.on('secureConnect', () => {
      const { raw } = (socket.getPeerCertificate(true).issuerCertificate ??
        {}) as Partial<DetailedPeerCertificate>;
      socket.destroy();
      if (raw && digestOf(raw) === caDigest) resolve(new X509Certificate(raw).toString());
      else
        fail(
          "belongs to another cluster than the token does, or the token is from before the peers' CA was replaced",
        );
    });
  });
}
