import { createHash, randomBytes, timingSafeEqual } from 'node:crypto';
import { type Credential, credentialKind, userKind } from '../../crds/user.js';
import { KedgeError } from '../errors.js';
import type { Reader } from '../runtime/controller.js';
import { objectKey } from '../store/objects.js';
import { Caller } from './caller.js';

/** What a caller shows: a token, or the DER of a certificate whose key TLS has proven that it holds. */
export interface Proof {
  type: Credential['spec']['type'];
  bytes: Buffer;
}

export function newToken(): string {
  return `kedge_${randomBytes(32).toString('base64url')}`;
}

export function digestOf(bytes: Buffer): { digest: string; id: string } {
  const digest = createHash('sha256').update(bytes).digest('hex');
  return { digest, id: digest.slice(0, 16) };
}

/** A certificate counts only while it is on record, so being signed by the CA opens nothing by itself. */
export function authenticate(
  reader: Reader,
  proof: Proof | undefined,
  now: number,
): { caller: Caller; expiresAt: number } {
  const refuse = (why: string): KedgeError => new KedgeError('unauthenticated', why);
  if (!proof) throw refuse('this call needs a token or a client certificate');
  const { digest, id } = digestOf(proof.bytes);
  const { spec } = reader.get(credentialKind, objectKey({ name: id })) ?? {};
  if (spec?.type !== proof.type || !timingSafeEqual(Buffer.from(spec.digest), Buffer.from(digest))) {
    throw refuse(`this ${proof.type} is not known: it has expired or been revoked, or is another cluster's`);
  }
  const expiresAt = Date.parse(spec.expiresAt);
  if (now >= expiresAt) throw refuse(`this ${proof.type} expired at ${spec.expiresAt}`);
  const user = reader.get(userKind, objectKey({ name: spec.user }));
  if (user?.metadata.uid !== spec.userUid) throw refuse(`the user ${spec.user} has been deleted`);
  return { caller: new Caller(`user/${spec.user}`, user.spec.grants ?? []), expiresAt };
}
