import { createPublicKey } from 'node:crypto';
import { rmSync } from 'node:fs';
import { clusterKind } from '../../../crds/cluster.js';
import { isImplied } from '../../../crds/dns-backend.js';
import { FEATURES } from '../../../crds/features.js';
import { KINDS } from '../../../crds/index.js';
import type { MembershipSpec } from '../../../crds/membership.js';
import type { KedgeObject } from '../../../crds/meta.js';
import { DEFAULT_NETWORK, networkKind } from '../../../crds/network.js';
import { type Node, nodeKind, nodeNameSchema } from '../../../crds/node.js';
import { DEFAULT_POOL, poolKind } from '../../../crds/pool.js';
import { describeObject } from '../../config/language/object-path.js';
import { invalid, KedgeError, messageOf } from '../../errors.js';
import {
  type AdmitRequest,
  type AdmitResponse,
  PeerServiceDefinition,
} from '../../gen/kedge/peer/v1/peer_service.js';
import type { JoinRequest } from '../../gen/kedge/v1/cluster_service.js';
import type { Host } from '../../host/host.js';
import { makePrivateFolder } from '../../host/system/files.js';
import type { Reader } from '../../runtime/controller.js';
import { keyringOf } from '../../secrets/keyring.js';
import { opened, resealed } from '../../secrets/secret-fields.js';
import type { Vault } from '../../secrets/vault.js';
import { newObject, objectKey, readObject, writeObjects } from '../../store/objects.js';
import { isEmpty } from '../../util/records.js';
import type { ClusterNode } from '../cluster-node.js';
import { findEtcd, NO_ETCD, requireEtcd } from '../etcd/etcd-program.js';
import { signatureKey, signatureOf } from '../etcd/store-vetting.js';
import { type ClusterCharter, type MemberMemory, writeIdentity } from '../membership/identity.js';
import { assertEndpointFree, MOST_VOTERS, memberOf, withNewcomer } from '../membership/members.js';
import { changeMembership } from '../membership/store.js';
import { PeerConnection } from '../peers/peers.js';
import { checkedEndpoint } from '../peers/ports.js';
import { signerIn } from '../pki/bundle.js';
import { type ClusterKeys, NODE_LIFETIME_MS } from '../pki/cluster-keys.js';
import { assertJoinSecret, fetchAuthority, type JoinToken, parseJoinToken } from './join-token.js';

// Both ends of a join.

const ADMIT_MS = 15_000;
const ALWAYS_THERE = new Map([
  [poolKind.name, DEFAULT_POOL],
  [networkKind.name, DEFAULT_NETWORK],
]);

/** A node that joins takes on the cluster's objects, so it must have none that would be lost. */
export function assertNothingToLose(reader: Reader): void {
  const kinds = KINDS.filter((kind) => kind.declarable && kind !== nodeKind && kind !== clusterKind);
  const isUsers = ({ kind, metadata, spec }: KedgeObject): boolean =>
    ALWAYS_THERE.get(kind) !== metadata.name || !isEmpty(spec);
  const names = kinds
    .flatMap((kind) => reader.list(kind))
    .filter((object) => isUsers(object) && !isImplied(object))
    .map(describeObject);
  if (names.length === 0) return;
  const listed = `${names.slice(0, 5).join(', ')}${names.length > 5 ? ` and ${names.length - 5} more` : ''}`;
  throw new KedgeError(
    'precondition',
    `this node has objects of its own (${listed}); save them with \`get -o yaml\`, delete them, join, and apply them again`,
  );
}

async function askAnyMember(
  token: JoinToken,
  request: AdmitRequest,
): Promise<{ ca: string; admission: AdmitResponse }> {
  const reached = token.members.map(async (at) => ({ at, ca: await fetchAuthority(at, token.caDigest) }));
  const { at, ca } = await Promise.any(reached).catch((error: AggregateError) => {
    throw new KedgeError('precondition', `cannot join: ${error.errors.map(messageOf).join('; ')}`);
  });
  const connection = new PeerConnection({ ca }, undefined, at);
  try {
    return {
      ca,
      admission: await connection.stubs(PeerServiceDefinition).admit(request, { timeoutMs: ADMIT_MS }),
    };
  } finally {
    connection.close();
  }
}

/** Gets this node admitted. Returns the step that makes it a member, once its own store is closed. */
export async function askToJoin(
  { paths, processes }: Host,
  self: Node,
  vault: Vault,
  request: JoinRequest,
): Promise<() => Promise<void>> {
  const token = parseJoinToken(request.token);
  const endpoint = await checkedEndpoint(request.address, request.port);
  const hasEtcd = findEtcd() !== undefined;
  if (hasEtcd) await requireEtcd(processes);
  const key = (await import('../../secrets/certificates.js')).newPrivateKey();
  const { name: node, labels } = self.metadata;
  const { ca, admission } = await askAnyMember(token, {
    node,
    ...endpoint,
    secret: token.secret,
    publicKey: createPublicKey(key).export({ type: 'spki', format: 'pem' }).toString(),
    isWitness: request.witness,
    hasEtcd,
    features: [...FEATURES],
    // The cluster lacks this node's key. An older member would store `openSpec` as it is, so it reads only `spec`.
    settingsJson: JSON.stringify({ labels, spec: self.spec, openSpec: opened(self, vault).spec }),
  });
  const charter: ClusterCharter = JSON.parse(admission.charterJson);
  return () => {
    rmSync(paths.cluster, { recursive: true, force: true });
    makePrivateFolder(paths.cluster);
    const identity = { ...charter, ca, node, ...endpoint, key, certificate: admission.certificate };
    return writeIdentity(paths, identity, JSON.parse(admission.memoryJson));
  };
}

function assertRoomFor(
  membership: MembershipSpec,
  { node, address, port, isWitness, hasEtcd: canRunEtcd }: AdmitRequest,
  runsEtcd: boolean,
): void {
  // A join that was cut short may be tried again.
  const namesake = memberOf(membership, node);
  if (namesake && namesake.absence !== 'joining') {
    throw new KedgeError(
      'already-exists',
      `the cluster has a node ${node} already; give this one another name with KEDGE_NODE and a new KEDGE_ROOT, or remove the old one with \`kedge cluster leave ${node}\``,
    );
  }
  assertEndpointFree(membership, node, { address, port });
  const isFull = membership.terms.voters.length >= MOST_VOTERS;
  if (isWitness && isFull)
    throw invalid(`the cluster has its ${MOST_VOTERS} voters, so a witness would do nothing`);
  if (runsEtcd && !canRunEtcd && !isFull) throw new KedgeError('precondition', NO_ETCD);
}

/** The member's end. `assertWelcome` is asked anew whenever the membership has changed meanwhile. */
export async function admit(
  cluster: ClusterNode,
  { keys, vault }: { keys: ClusterKeys; vault: Vault },
  request: AdmitRequest,
  assertWelcome: () => Promise<void>,
): Promise<AdmitResponse> {
  const { store, identity } = cluster;
  const { node, address, port } = request;
  await assertJoinSecret(store, request.secret);
  if (!nodeNameSchema.safeParse(node).success) throw invalid("that cannot be a node's name");
  const { makeNodeCertificate } = await import('../../secrets/certificates.js');
  const validity = { now: Date.now(), lifetimeMs: NODE_LIFETIME_MS };
  const authorityKey = identity.authorityKey ?? (await keys.peerAuthority()).key;
  const certificate = await makeNodeCertificate(
    { certificate: signerIn(identity.ca), key: authorityKey },
    request,
    request.publicKey,
    validity,
  );
  const { spec: membership, metadata } = await changeMembership(store, async (before) => {
    await assertWelcome();
    assertRoomFor(before, request, !identity.etcd);
    // Before the membership, so that a host which had this name never takes the newcomer for itself.
    await store.transact({
      preconditions: [],
      operations: [{ key: signatureKey(node), value: signatureOf(request.publicKey) }],
    });
    const canVote = request.hasEtcd || identity.etcd !== undefined;
    return withNewcomer(before, node, { address, port, canVote, isWitness: request.isWitness || undefined });
  });
  const { labels, spec, openSpec } = JSON.parse(request.settingsJson);
  const newcomer = newObject(nodeKind, { name: node, labels }, openSpec ?? spec);
  if (!(await readObject(store, nodeKind, objectKey({ name: node }))))
    await writeObjects(store, [openSpec ? resealed(newcomer, undefined, vault) : newcomer]);
  const { ca, revisionBase, etcd } = identity;
  const charter: ClusterCharter = { ca, authorityKey, ...keyringOf(identity), revisionBase, etcd };
  const memory: MemberMemory = { membership, revision: Number(metadata.resourceVersion), refused: {} };
  return { certificate, charterJson: JSON.stringify(charter), memoryJson: JSON.stringify(memory) };
}
