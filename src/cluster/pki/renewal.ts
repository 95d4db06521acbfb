import { X509Certificate } from 'node:crypto';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { Logger } from 'pino';
import { messageOf, StoreUnavailable } from '../../errors.js';
import { replaceFile } from '../../host/system/files.js';
import type { Paths } from '../../host/system/paths.js';
import type { Validity } from '../../secrets/certificates.js';
import { sleep } from '../../util/time.js';
import type { Identity } from '../membership/identity.js';
import { amendIdentity } from '../membership/identity-changes.js';
import { CA_LIFETIME_MS, type ClusterKeys, NODE_LIFETIME_MS } from './cluster-keys.js';

// A node signs for itself, as every member can read the authority's key. It keeps a copy of that key,
// since with an expired certificate it could not reach the store to read it.

/** The wall clock may be set meanwhile, so no wait is longer. */
const CHECK_MS = 3_600_000;
const FIRST_RETRY_MS = 1000;

interface RenewalSetting {
  paths: Paths;
  identity: Identity;
}

const endOf = (certificate: string): number => Date.parse(new X509Certificate(certificate).validTo);

export const expiryOf = (certificate: string): string => new Date(endOf(certificate)).toISOString();

const authorityDueAt = ({ ca }: Identity): number => endOf(ca) - CA_LIFETIME_MS / 3;
const dueAt = (identity: Identity): number =>
  Math.min(endOf(identity.certificate) - NODE_LIFETIME_MS / 3, authorityDueAt(identity));

/** It covers all the time that the old one did, so a host whose clock is wrong cannot lock itself out. */
function prolonged(certificate: string, lifetimeMs: number): Validity {
  const from = Date.parse(new X509Certificate(certificate).validFrom);
  return { now: from, lifetimeMs: Math.max(endOf(certificate), Date.now() + lifetimeMs) - from };
}

/** The node keeps its key: etcd reads both files at each handshake, and two files cannot be replaced at once. */
async function renewWith(
  { paths, identity }: RenewalSetting,
  key: string,
  address = identity.address,
): Promise<void> {
  const { makeAuthority, makeNodeCertificate } = await import('../../secrets/certificates.js');
  let authority = { certificate: identity.ca, key };
  if (Date.now() >= authorityDueAt(identity))
    authority = await makeAuthority(authority, prolonged(identity.ca, CA_LIFETIME_MS));
  const validity = prolonged(identity.certificate, NODE_LIFETIME_MS);
  const certificate = await makeNodeCertificate(authority, { ...identity, address }, identity.key, validity);
  // etcd's copies go first, so that a renewal that is cut short is still due.
  for (const [name, pem] of Object.entries({ 'node.crt': certificate, 'ca.crt': authority.certificate }))
    if (existsSync(join(paths.cluster, name))) replaceFile(join(paths.cluster, name), pem);
  await amendIdentity(paths, identity, { address, certificate, ca: authority.certificate });
}

async function authorityKeyOf({ paths, identity }: RenewalSetting, keys: ClusterKeys): Promise<string> {
  if (identity.authorityKey) return identity.authorityKey;
  const { key } = await keys.peerAuthority();
  await amendIdentity(paths, identity, { authorityKey: key });
  return key;
}

/** With an `address`, the node takes that on as its own. */
export async function renewCertificate(
  setting: RenewalSetting,
  keys: ClusterKeys,
  address?: string,
): Promise<void> {
  await renewWith(setting, await authorityKeyOf(setting, keys), address);
}

/** For a node that was off for long. It comes before etcd starts, which reads the authority only then. */
export async function renewIfDue(setting: RenewalSetting & { log: Logger }): Promise<void> {
  const { identity, log } = setting;
  if (!identity.authorityKey || Date.now() < dueAt(identity)) return;
  await renewWith(setting, identity.authorityKey).then(
    () => log.info({ expiresAt: expiryOf(identity.certificate) }, "renewed this node's certificate"),
    (error: unknown) => log.warn(`cannot renew this node's certificate: ${messageOf(error)}`),
  );
}

/** Renews the certificate whenever it, or its authority's, has a third of its life left. */
export async function keepRenewed(
  setting: RenewalSetting & { log: Logger },
  keys: ClusterKeys,
  signal: AbortSignal,
): Promise<void> {
  for (let retryMs = FIRST_RETRY_MS; !signal.aborted; ) {
    const { identity, log } = setting;
    await authorityKeyOf(setting, keys).catch((error: unknown) => {
      if (!signal.aborted && !(error instanceof StoreUnavailable))
        log.warn(`cannot get the key that renews this node's certificate: ${messageOf(error)}`);
    });
    await renewIfDue(setting);
    const leftMs = identity.authorityKey ? dueAt(identity) - Date.now() : 0;
    await sleep(Math.min(leftMs > 0 ? leftMs : retryMs, CHECK_MS), signal).catch(() => {});
    retryMs = leftMs > 0 ? FIRST_RETRY_MS : retryMs * 2;
  }
}
