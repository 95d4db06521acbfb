import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { type MembershipSpec, membershipKind } from '../../../crds/membership.js';
import type { Service } from '../../../crds/service.js';
import { RUNNABLE_KINDS } from '../../../crds/volume.js';
import type { ClusterNode } from '../../cluster/cluster-node.js';
import { clearStore, copyStore } from '../../cluster/etcd/migration.js';
import { Replaced, ROLLBACK_PREFIX, SIGNATURES_PREFIX } from '../../cluster/etcd/store-vetting.js';
import { etcdTargetOf } from '../../cluster/membership/identity.js';
import { hasQuorum, memberOf, withMember } from '../../cluster/membership/members.js';
import { changeMembership, readMembership } from '../../cluster/membership/store.js';
import { PeerConnection } from '../../cluster/peers/peers.js';
import { PEER_CA_KEY } from '../../cluster/pki/cluster-keys.js';
import { describeObject } from '../../config/language/object-path.js';
import { ordersOn } from '../../config/orders.js';
import { isUnknownAuthority, KedgeError, messageOf, StoreUnavailable } from '../../errors.js';
import { PeerServiceDefinition } from '../../gen/kedge/peer/v1/peer_service.js';
import { keyringFile, type Paths } from '../../host/system/paths.js';
import { SERIALS_PREFIX } from '../../recovery/state-serial.js';
import { writeKeyring } from '../../secrets/keyring.js';
import { EtcdStore } from '../../store/etcd/etcd-store.js';
import { LmdbStore } from '../../store/lmdb-store.js';
import { OBJECTS_PREFIX } from '../../store/objects.js';
import { own } from '../../util/records.js';
import { sleep } from '../../util/time.js';
import { type ApiContext, catchUp } from '../context.js';
import { instancesOf } from '../instances.js';
import { assertKeysAtRest } from '../rotate.js';
import { emptyThisNode } from './handover.js';

const POLL_MS = 20;
const ASK_MS = 3000;
/** What means nothing outside the cluster. */
const CLUSTER_KEYS = [
  `${OBJECTS_PREFIX}${membershipKind.name}/`,
  PEER_CA_KEY,
  '/kedge/leader',
  '/kedge/join-tokens/',
  SIGNATURES_PREFIX,
  SERIALS_PREFIX,
  ROLLBACK_PREFIX,
];

const refuse = (message: string): KedgeError => new KedgeError('precondition', message);

/** Why the service could not go on without the node, if it could not. */
function strandingOf(api: ApiContext, service: Service, node: string): string | undefined {
  const name = describeObject(service);
  if (service.status?.dataOn?.join() === node) return `${node} has the only copy of ${name}`;
  const nodes = instancesOf(api, service).map(({ spec }) => spec.node);
  if (nodes.join() === node) return `${node} is the only node of ${name}`;
  const isKeptOff = (other: string): boolean => {
    const { frozen, stopped, hold } = ordersOn(service.orders, other);
    return other === node || Boolean(frozen || stopped || hold);
  };
  return own(service.status?.instances, node)?.holding && nodes.every(isKeptOff)
    ? `orders keep ${name} from starting on another node, and \`switch\` lifts them`
    : undefined;
}

function assertOthersSuffice(
  api: ApiContext,
  membership: MembershipSpec,
  node: string,
  force: boolean,
): void {
  const staying = membership.terms.voters.filter((voter) => voter !== node);
  if (!hasQuorum(membership, staying))
    throw refuse(`without ${node} too few voters would be up; bring the others back first`);
  const stranded = RUNNABLE_KINDS.flatMap((kind) => api.mirror.list(kind)).flatMap(
    (service) => strandingOf(api, service, node) ?? [],
  );
  if (stranded.length === 0 || force) return;
  throw refuse([...stranded.slice(0, 5), 'mend that, or add --force'].join('; '));
}

async function untilRemoved(
  cluster: ClusterNode,
  node: string,
  signal: AbortSignal | undefined,
): Promise<void> {
  while (memberOf(cluster.membership, node)) await sleep(POLL_MS, signal);
}

/** Takes the operator's word that a node which is out will not come back. */
export async function removeNode(
  api: ApiContext,
  cluster: ClusterNode,
  node: string,
  force: boolean,
  signal: AbortSignal,
): Promise<void> {
  await catchUp(api, signal);
  await changeMembership(cluster.store, (membership) => {
    const member = memberOf(membership, node);
    if (!member) throw new KedgeError('not-found', `the cluster has no node ${node}`);
    if (!member.absence && member.votes.length === 0)
      throw refuse(`${node} is up; run \`kedge cluster leave\` there, so that it hands its services over`);
    if (!member.absence && !force)
      throw refuse(
        `${node} has not been evicted, and may still run services; once it is surely off, add --force`,
      );
    assertOthersSuffice(api, membership, node, force);
    return withMember(membership, node, { isLeaving: true, absence: member.absence ?? 'evicted' });
  });
  await untilRemoved(cluster, node, signal);
}

async function takeObjectsAlong(paths: Paths, { identity, membership }: ClusterNode): Promise<void> {
  const [from, to] = [
    new EtcdStore(
      etcdTargetOf(identity, () => membership),
      identity.revisionBase,
    ),
    new LmdbStore(paths.store),
  ];
  try {
    await writeKeyring(keyringFile(paths), identity);
    await copyStore(from, to, ({ key, value }) =>
      CLUSTER_KEYS.some((prefix) => key.startsWith(prefix)) ? undefined : value,
    );
    rmSync(join(paths.cluster, 'identity.json'));
    if (identity.etcd) await clearStore(from);
  } finally {
    await Promise.all([from.close(), to.close()]);
  }
}

/** Whether no other node answers, and one of them shows a certificate from an authority that this node lacks. */
async function meetsAnotherAuthority({ identity, membership }: ClusterNode): Promise<boolean> {
  const others = Object.entries(membership.members).filter(([node]) => node !== identity.node);
  const answers = await Promise.allSettled(
    others.map(([node, member]) => {
      const connection = new PeerConnection(identity, node, member);
      const call = connection.stubs(PeerServiceDefinition).measure({}, { timeoutMs: ASK_MS });
      return call.finally(() => connection.close());
    }),
  );
  const failures = answers.flatMap((answer) =>
    answer.status === 'rejected' ? messageOf(answer.reason) : [],
  );
  return failures.length === others.length && failures.some(isUnknownAuthority);
}

/** Gives nothing if another host has this node's name, or the peers' CA has been replaced without it. */
async function membershipUnlessShutOut(
  cluster: ClusterNode,
  force: boolean,
): Promise<MembershipSpec | undefined> {
  try {
    return (await readMembership(cluster.store)).spec;
  } catch (error) {
    if (error instanceof Replaced) return undefined;
    if (!(error instanceof StoreUnavailable && (await meetsAnotherAuthority(cluster)))) throw error;
    if (force) return undefined;
    // Those hosts may as well have formed a new cluster, and this one have the last copy of the store.
    throw refuse(
      "the other nodes have another CA, as when this node was removed and the peers' CA then replaced; if so, add --force, which also deletes this node's copy of the store",
    );
  }
}

/** Takes this node out. Returns what is left to do once its store is closed. The last node keeps the objects. */
export async function leave(
  api: ApiContext,
  cluster: ClusterNode,
  force: boolean,
  signal: AbortSignal,
): Promise<() => Promise<void>> {
  const { node } = cluster.identity;
  const { paths } = api.host;
  const membership = await membershipUnlessShutOut(cluster, force);
  const isLast = Object.keys(membership?.members ?? {}).join() === node;
  if (isLast) await assertKeysAtRest(api, 'the last node cannot leave');
  if (membership && !isLast && memberOf(membership, node)) {
    await catchUp(api, signal);
    assertOthersSuffice(api, membership, node, force);
    await emptyThisNode(api, 'all', 'the node stays, and its services start again', signal);
    await changeMembership(cluster.store, (latest) =>
      memberOf(latest, node) ? withMember(latest, node, { isLeaving: true }) : latest,
    );
    // There is no way back from here, so it goes on if the caller leaves.
    await untilRemoved(cluster, node, undefined);
  } else if (!isLast) await emptyThisNode(api, 'all', 'the node stays', signal);
  return async () => {
    if (isLast) await takeObjectsAlong(paths, cluster);
    await cluster.stopCompanions();
    rmSync(join(paths.cluster, 'identity.json'), { force: true });
    rmSync(paths.cluster, { recursive: true, force: true });
  };
}
