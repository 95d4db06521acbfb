import { X509Certificate } from 'node:crypto';
import { credentialKind, type User, userKind } from '../../../crds/user.js';
import { digestOf, newToken, type Proof } from '../../access/credentials.js';
import { DAY_MS } from '../../cluster/pki/cluster-keys.js';
import { invalid } from '../../errors.js';
import type { AccessServiceDefinition } from '../../gen/kedge/v1/access_service.js';
import { objectAt } from '../../operations/addressing.js';
import { writeAudited } from '../../operations/audit.js';
import { type ApiContext, catchUp } from '../../operations/context.js';
import { publicSealKey } from '../../secrets/seal.js';
import { newObject } from '../../store/objects.js';
import type { Handlers } from '../server.js';

const LONGEST_LIFETIME_MS = 366 * DAY_MS;

function lifetimeOf(seconds: number, defaultMs: number): number {
  if (seconds < 0 || seconds * 1000 > LONGEST_LIFETIME_MS) throw invalid('a credential lasts at most a year');
  return seconds * 1000 || defaultMs;
}

const userNamed = (api: ApiContext, name: string): Promise<User> =>
  objectAt<User>(api, { kind: userKind.name, namespace: '', name });

async function register(
  api: ApiContext,
  user: User,
  { type, bytes }: Proof,
  lifetimeMs: number,
  signal: AbortSignal,
): Promise<{ id: string; expiresAt: string }> {
  const { digest, id } = digestOf(bytes);
  const expiresAt = new Date(Date.now() + lifetimeMs).toISOString();
  const { name, uid } = user.metadata;
  const object = newObject(
    credentialKind,
    { name: id },
    { type, digest, expiresAt, user: name, userUid: uid },
  );
  await writeAudited(api, [
    { object, reason: 'Issued', message: `A ${type} for ${name}, until ${expiresAt}.` },
  ]);
  // Callers are looked up in the mirror, and this one may call at once.
  await catchUp(api, signal);
  return { id, expiresAt };
}

export function accessService(api: ApiContext): Handlers<AccessServiceDefinition> {
  return {
    whoAmI: async () => ({ name: api.caller.name, grants: [...api.caller.grants] }),

    async getPublicKeys() {
      return {
        caCertificate: (await api.keys.authority()).certificate,
        sealKey: publicSealKey(await api.keys.sealKey()),
      };
    },

    async createToken({ user, lifetimeSeconds }, { signal }) {
      const token = newToken();
      const proof = { type: 'token', bytes: Buffer.from(token) } as const;
      return {
        token,
        ...(await register(
          api,
          await userNamed(api, user),
          proof,
          lifetimeOf(lifetimeSeconds, DAY_MS),
          signal,
        )),
      };
    },

    async createCertificate({ user: name, publicKey, lifetimeSeconds }, { signal }) {
      const user = await userNamed(api, name);
      const lifetimeMs = lifetimeOf(lifetimeSeconds, 90 * DAY_MS);
      const { makeClientCertificate } = await import('../../secrets/certificates.js');
      const certificate = await makeClientCertificate(await api.keys.authority(), name, publicKey, {
        now: Date.now(),
        lifetimeMs,
      });
      return {
        certificate,
        ...(await register(
          api,
          user,
          { type: 'certificate', bytes: new X509Certificate(certificate).raw },
          lifetimeMs,
          signal,
        )),
      };
    },
  };
}
