import { X509Certificate } from 'node:crypto';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import PQueue from 'p-queue';
import type { Logger } from 'pino';
import { messageOf, StoreUnavailable } from '../../errors.js';
import { replaceFile } from '../../host/system/files.js';
import type { Paths } from '../../host/system/paths.js';
import type { KeyPair, Validity } from '../../secrets/certificates.js';
import { sleep } from '../../util/time.js';
import type { Identity } from '../membership/identity.js';
import { amendIdentity } from '../membership/identity-changes.js';
import { signerIn, withSigner } from './bundle.js';
import { CA_LIFETIME_MS, type ClusterKeys, NODE_LIFETIME_MS } from './cluster-keys.js';

// A node signs for itself, with its own copy of the authority's key, since with an expired certificate it could
// reach neither the store nor a peer.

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

/** Each change starts from what the one before it has left. */
const changes = new PQueue({ concurrency: 1 });

/** The node keeps its key: etcd reads both files at each handshake, and two files cannot be replaced at once. */
async function sign({ paths, identity }: RenewalSetting, authority: KeyPair, address: string): Promise<void> {
  const { makeNodeCertificate } = await import('../../secrets/certificates.js');
  const validity = prolonged(identity.certificate, NODE_LIFETIME_MS);
  const certificate = await makeNodeCertificate(authority, { ...identity, address }, identity.key, validity);
  const file = join(paths.cluster, 'node.crt');
  const giveToEtcd = (): void => void (existsSync(file) && replaceFile(file, certificate));
  // First, so that a renewal that is cut short is still due. And again, for an etcd that was launched in between.
  giveToEtcd();
  const ca = withSigner(identity.ca, authority.certificate);
  await amendIdentity(paths, identity, { address, certificate, ca, authorityKey: authority.key });
  giveToEtcd();
}

function renew(setting: RenewalSetting, address?: string): Promise<void> {
  return changes.add(async () => {
    const { identity } = setting;
    const { makeAuthority } = await import('../../secrets/certificates.js');
    let authority = { certificate: signerIn(identity.ca), key: identity.authorityKey ?? '' };
    if (Date.now() >= authorityDueAt(identity))
      authority = await makeAuthority(authority, prolonged(identity.ca, CA_LIFETIME_MS));
    await sign(setting, authority, address ?? identity.address);
  });
}

/** It is valid from when the present one was, so no node's clock is too far behind for it. */
export async function newPeerAuthority({ ca }: Identity): Promise<KeyPair> {
  const { makeAuthority } = await import('../../secrets/certificates.js');
  return makeAuthority(undefined, prolonged(ca, CA_LIFETIME_MS));
}

/** Gives the node a certificate from another authority, under which it renews from then on. */
export const signUnder = (setting: RenewalSetting, authority: KeyPair): Promise<void> =>
  changes.add(() => sign(setting, authority, setting.identity.address));

export const changeTrust = (
  { paths, identity }: RenewalSetting,
  change: (ca: string) => string,
): Promise<void> => changes.add(() => amendIdentity(paths, identity, { ca: change(identity.ca) }));

async function ensureAuthorityKey({ paths, identity }: RenewalSetting, keys: ClusterKeys): Promise<void> {
  if (identity.authorityKey) return;
  const { key } = await keys.peerAuthority();
  await changes.add(() => amendIdentity(paths, identity, { authorityKey: identity.authorityKey ?? key }));
}

/** With an `address`, the node takes that on as its own. */
export async function renewCertificate(
  setting: RenewalSetting,
  keys: ClusterKeys,
  address?: string,
): Promise<void> {
  await ensureAuthorityKey(setting, keys);
  await renew(setting, address);
}

/** For a node that was off for long. It comes before etcd starts, which reads the authority only then. */
export async function renewIfDue(setting: RenewalSetting & { log: Logger }): Promise<void> {
  const { identity, log } = setting;
  if (!identity.authorityKey || Date.now() < dueAt(identity)) return;
  await renew(setting).then(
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
    await ensureAuthorityKey(setting, keys).catch((error: unknown) => {
      if (!signal.aborted && !(error instanceof StoreUnavailable))
        log.warn(`cannot get the key that renews this node's certificate: ${messageOf(error)}`);
    });
    await renewIfDue(setting);
    const leftMs = identity.authorityKey ? dueAt(identity) - Date.now() : 0;
    await sleep(Math.min(leftMs > 0 ? leftMs : retryMs, CHECK_MS), signal).catch(() => {});
    retryMs = leftMs > 0 ? FIRST_RETRY_MS : retryMs * 2;
  }
}
