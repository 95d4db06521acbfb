import { createHash } from 'node:crypto';
import { instanceKind } from '../../crds/instance.js';
import type { ClusterNode } from '../cluster/cluster-node.js';
import { revokeJoinTokens } from '../cluster/join/join-token.js';
import type { Identity } from '../cluster/membership/identity.js';
import { amendIdentity } from '../cluster/membership/identity-changes.js';
import { signerIn, tlsDigestOf, withTrusted } from '../cluster/pki/bundle.js';
import type { ClusterKeys } from '../cluster/pki/cluster-keys.js';
import { changeTrust, newPeerAuthority, signUnder } from '../cluster/pki/renewal.js';
import { formatPath, type ObjectPath, ownerPath } from '../config/language/object-path.js';
import { KedgeError } from '../errors.js';
import type { Paths } from '../host/system/paths.js';
import type { Reader } from '../runtime/controller.js';
import type { KeyPair } from '../secrets/certificates.js';
import { loginKeysOf } from '../secrets/keyring.js';
import type { Vault } from '../secrets/vault.js';
import { settlesWithin } from '../util/time.js';
import { etcdTurnOf } from './plan.js';
import { type KeyStep, NotItsTurn, type Procedure } from './procedure.js';
import { PATIENCE_MS, untilServing, untilSo } from './waits.js';

/** etcd reads whom it trusts only as it starts. */
async function restartEtcd(cluster: ClusterNode, signal: AbortSignal): Promise<void> {
  const { identity, membership, ownEtcd } = cluster;
  const { terms } = membership;
  if (ownEtcd.hasOutdatedTrust) {
    for (const other of terms.voters.filter((node) => node !== identity.node))
      await untilServing(cluster, other, `its etcd cannot restart while that of ${other} is down`, signal);
    await ownEtcd.restart();
  }
  // A learner answers no reads, and no quorum counts on it.
  if (terms.voters.includes(identity.node))
    await untilServing(
      cluster,
      identity.node,
      'its etcd does not answer; see var/log/etcd.log there',
      signal,
    );
}

export function loginKeysAt(step: KeyStep, keys: readonly string[], newKey: string): string[] {
  const others = keys.filter((key) => key !== newKey);
  if (step === 'accept') return [...others, newKey];
  return step === 'use' ? [newKey, ...others] : [newKey];
}

export interface PeerCaSetting {
  paths: Paths;
  keys: ClusterKeys;
  vault: Vault;
  mirror: Reader;
  /** Resolves once this node's instance has had a pass. */
  refresh(path: ObjectPath, signal: AbortSignal): Promise<void>;
}

/** The logins of replicas go through the same steps, which their drivers follow in their next pass. */
async function changeLogins(
  { paths, vault, mirror, refresh }: PeerCaSetting,
  identity: Identity,
  loginKeys: string[],
  signal: AbortSignal,
): Promise<void> {
  await amendIdentity(paths, identity, { loginKeys });
  vault.use(identity);
  const replicas = mirror
    .list(instanceKind)
    .filter(({ spec }) => spec.node === identity.node && spec.replication);
  for (const path of replicas.map(ownerPath)) {
    if (!(await settlesWithin(refresh(path, signal), PATIENCE_MS, signal)))
      throw new KedgeError('precondition', `its instance of ${formatPath(path)} is busy`);
  }
}

export function peerCaProcedure(cluster: ClusterNode, parts: PeerCaSetting): Procedure {
  const [{ identity, guard }, { paths, keys }] = [cluster, parts];
  const setting = { paths, identity };
  return {
    newKey: async () => JSON.stringify(await newPeerAuthority(identity)),
    async take(step, newKey, rotation, signal) {
      const restartsEtcd = (): boolean =>
        step !== 'use' && cluster.membership.etcdNodes.includes(identity.node);
      const awaitTurn = (): void => {
        if (restartsEtcd() && etcdTurnOf(rotation, cluster.membership.etcdNodes) !== identity.node)
          throw new NotItsTurn();
      };
      awaitTurn();
      const authority: KeyPair = JSON.parse(newKey);
      if (step === 'accept') await changeTrust(setting, (ca) => withTrusted(ca, authority.certificate));
      else if (step === 'use') await signUnder(setting, authority);
      else await changeTrust(setting, signerIn);
      const loginKey = createHash('sha256').update(`kedge logins ${authority.key}`).digest('base64');
      await changeLogins(parts, identity, loginKeysAt(step, loginKeysOf(identity), loginKey), signal);
      const hasGuardFollowed = async (): Promise<boolean> =>
        guard.status?.tlsDigest === tlsDigestOf(identity);
      await untilSo(
        hasGuardFollowed,
        'its guard has not taken the change; see var/log/guard.log there',
        signal,
      );
      // Again, as it may have been given an etcd meanwhile.
      awaitTurn();
      if (restartsEtcd()) await restartEtcd(cluster, signal);
    },
    async cleanStore() {
      await keys.notePeerAuthority(signerIn(identity.ca));
      await revokeJoinTokens(cluster.store);
    },
  };
}
