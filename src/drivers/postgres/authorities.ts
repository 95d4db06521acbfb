import { shortDigest } from '../../config/data-uses.js';
import type { KeyPair } from '../../secrets/certificates.js';
import { type Postgres, replicaSetOf } from './context.js';

// A service has one authority for its servers and for its replicas' logins, until the peers' CA is replaced. Logins
// then get another, which a removed node cannot derive. The servers keep theirs, as clients have copies of it.

/** Certificates are made anew at each start, and must not fail for a clock that is wrong. */
export const VALIDITY = { now: Date.UTC(2000, 0), lifetimeMs: 200 * 365 * 86_400_000 };

async function authorityFrom(app: Postgres, key: Buffer, isForServers = false): Promise<KeyPair> {
  const { deriveAuthority } = await import('../../secrets/certificates.js');
  const name = key.equals(replicaSetOf(app).key())
    ? `Kedge CA for ${app.object.name}`.slice(0, 64)
    : `Kedge login CA ${shortDigest(key)}`;
  return deriveAuthority(key, name, VALIDITY, isForServers);
}

export const serverAuthorityOf = (app: Postgres): Promise<KeyPair> =>
  authorityFrom(app, replicaSetOf(app).key());

export function loginAuthorityOf(app: Postgres): Promise<KeyPair> {
  const { key, loginKeys } = replicaSetOf(app);
  return authorityFrom(app, loginKeys()[0] ?? key());
}

/** Clients check a server by the same file by which it checks logins, so the servers' authority is limited to them. */
export async function trustedBy(app: Postgres): Promise<string> {
  const { key, loginKeys } = replicaSetOf(app);
  const isRetired = !loginKeys().some((one) => one.equals(key()));
  const authorities = await Promise.all([
    ...(isRetired ? [authorityFrom(app, key(), true)] : []),
    ...loginKeys().map((one) => authorityFrom(app, one)),
  ]);
  return authorities.map(({ certificate }) => certificate).join('');
}
