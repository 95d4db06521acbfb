import { X509Certificate } from 'node:crypto';
import type { KeyPair } from '../../secrets/certificates.js';
import { newSealKey } from '../../secrets/seal.js';
import type { Vault } from '../../secrets/vault.js';
import type { Store } from '../../store/store.js';

export const KEYS_PREFIX = '/kedge/keys/';
export const CA_KEY = `${KEYS_PREFIX}ca`;
export const PEER_CA_KEY = `${KEYS_PREFIX}peer-ca`;
export const SEAL_KEY = `${KEYS_PREFIX}seal`;
export const DAY_MS = 86_400_000;
export const CA_LIFETIME_MS = 3650 * DAY_MS;
export const NODE_LIFETIME_MS = 1825 * DAY_MS;

/** After two thirds of its life. */
export function isDueForRenewal(certificate: string, now: number): boolean {
  const { validFrom, validTo } = new X509Certificate(certificate);
  const [from, to] = [Date.parse(validFrom), Date.parse(validTo)];
  return now < from || now > from + ((to - from) * 2) / 3;
}

/** The cluster's private keys, made on first use. They are sealed, and no objects, so nothing lists or prunes them. */
export class ClusterKeys {
  constructor(
    private readonly store: Store,
    private readonly vault: Vault,
  ) {}

  authority(now = Date.now()): Promise<KeyPair> {
    return this.#kept<KeyPair>(CA_KEY, async (ca) => {
      if (ca && !isDueForRenewal(ca.certificate, now)) return ca;
      return (await import('../../secrets/certificates.js')).makeAuthority(ca, {
        now,
        lifetimeMs: CA_LIFETIME_MS,
      });
    });
  }

  /** For nodes and etcd. It is apart from the users' authority, so that no user's certificate opens either. */
  peerAuthority(): Promise<KeyPair> {
    const validity = { now: Date.now(), lifetimeMs: CA_LIFETIME_MS };
    return this.#kept<KeyPair>(
      PEER_CA_KEY,
      async (ca) => ca ?? (await import('../../secrets/certificates.js')).makeAuthority(undefined, validity),
    );
  }

  /** An authority that replaces the first is stored without its key, as a removed node may have the vault's. */
  async notePeerAuthority(certificate: string): Promise<void> {
    await this.#kept<KeyPair>(PEER_CA_KEY, async () => ({ certificate, key: '' }));
  }

  sealKey(): Promise<string> {
    return this.#kept<string>(SEAL_KEY, async (key) => key ?? newSealKey());
  }

  async #kept<T>(key: string, renew: (kept: T | undefined) => Promise<T>): Promise<T> {
    for (;;) {
      const entry = await this.store.get(key);
      const kept: T | undefined = entry && JSON.parse(this.vault.unseal(entry.value, key));
      const wanted = await renew(kept);
      if (wanted === kept) return wanted;
      const operations = [{ key, value: this.vault.seal(JSON.stringify(wanted), key) }];
      if (
        (await this.store.transact({ preconditions: [{ key, revision: entry?.revision ?? 0 }], operations }))
          .succeeded
      )
        return wanted;
    }
  }
}
