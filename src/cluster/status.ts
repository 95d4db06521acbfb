import type { Member } from '../../crds/membership.js';
import { nodeKind } from '../../crds/node.js';
import { messageOf } from '../errors.js';
import type { StatusResponse } from '../gen/etcdserverpb/client.js';
import type { ClusterMember, DescribeResponse, Link } from '../gen/kedge/v1/cluster_service.js';
import { readProcFile } from '../host/system/procfs.js';
import type { Reader } from '../runtime/controller.js';
import { objectKey } from '../store/objects.js';
import { own } from '../util/records.js';
import { settlesWithin } from '../util/time.js';
import type { ClusterNode } from './cluster-node.js';
import { etcdUrl, hostAndPort, linksOf } from './membership/members.js';
import { hasLostAddress } from './peers/ports.js';
import type { Fencing } from './quorum/recovery.js';

/** The cluster is described in about this time, whatever is down. */
const STORE_MS = 1500;
const NO_ETCD_THERE = { etcd: '', etcdVersion: '' };

export function stateOf({ absence, isLeaving, isDaemonDown }: Member): string {
  if (isLeaving) return 'leaving';
  return absence ?? (isDaemonDown ? 'no daemon' : 'up');
}

export function linksTo({ guard, identity }: ClusterNode, node: string, member: Member): Link[] {
  const states = own(guard.status?.peers, node)?.links;
  return Object.entries(linksOf(member))
    .filter(([name]) => node === identity.node || own(states, name))
    .map(([name, at]) => ({
      name,
      address: hostAndPort(at),
      receives: own(states, name)?.rx ?? false,
      sends: own(states, name)?.tx ?? false,
    }));
}

function etcdRoleOf(status: StatusResponse | undefined, isVoter: boolean): string {
  if (!status) return 'down';
  if (!isVoter) return 'learner';
  if (status.leaderId === '0') return 'no leader';
  return status.leaderId === status.header?.memberId ? 'leader' : 'follower';
}

async function etcdOf(
  cluster: ClusterNode,
  node: string,
  member: Member,
): Promise<Pick<ClusterMember, 'etcd' | 'etcdVersion'>> {
  const { etcdNodes, terms } = cluster.membership;
  if (!etcdNodes.includes(node)) return NO_ETCD_THERE;
  const status = await cluster.etcd.status(etcdUrl(member, 'etcdClients')).catch(() => undefined);
  return { etcd: etcdRoleOf(status, terms.voters.includes(node)), etcdVersion: status?.version ?? '' };
}

export async function storeErrorOf({ store }: ClusterNode): Promise<string> {
  const asked = store.revision();
  return settlesWithin(asked, STORE_MS).then(
    (isAnswered) => (isAnswered ? '' : 'etcd does not answer'),
    messageOf,
  );
}

export async function describeCluster(
  cluster: ClusterNode,
  { stonith, quorumRecovery }: Fencing,
  { asksEtcd, mirror }: { asksEtcd: boolean; mirror: Reader },
): Promise<Partial<DescribeResponse>> {
  const { membership, guard, identity } = cluster;
  // No node powers itself off, so its own devices are those that a peer would use.
  const devicesOf = (name: string): string[] => {
    const users = name === identity.node ? Object.keys(membership.members) : [undefined];
    return [
      ...new Set(users.flatMap((by) => stonith.devices(name, undefined, by).map((device) => device.name))),
    ];
  };
  const reasonOf = (name: string): string | undefined =>
    mirror.get(nodeKind, objectKey({ name }))?.status?.conditions[0]?.reason;
  const members = Object.entries(membership.members).map(
    async ([name, member]): Promise<ClusterMember> => ({
      name,
      address: hostAndPort(member),
      state: stateOf(member),
      isVoter: membership.terms.voters.includes(name),
      isWitness: member.isWitness ?? false,
      epoch: member.epoch,
      votes: member.votes,
      links: linksTo(cluster, name, member),
      loadAverage: cluster.loadOf(name).load ?? 0,
      isConfirmedDown: member.isConfirmedDown ?? false,
      stonithDevices: asksEtcd ? devicesOf(name) : [],
      stonithObstacle: member.stonith?.obstacle ?? '',
      watchdogMs: member.watchdogMs ?? 0,
      watchdogFault: member.watchdogFault ?? '',
      hasLostAddress:
        name === identity.node
          ? await hasLostAddress(member)
          : !member.absence && reasonOf(name) === 'AddressLost',
      ...(asksEtcd ? await etcdOf(cluster, name, member) : NO_ETCD_THERE),
    }),
  );
  const [storeError, ...described] = await Promise.all([asksEtcd ? storeErrorOf(cluster) : '', ...members]);
  return {
    isClustered: true,
    members: described,
    leader: membership.leader,
    storeError,
    externalEtcd: identity.etcd?.urls,
    deadtimeMs: membership.terms.deadtimeMs,
    keepaliveMs: membership.keepaliveMs,
    mayRun: guard.covers(Number.POSITIVE_INFINITY),
    guardPid: guard.pid,
    etcdPid: cluster.ownEtcd.pid,
    etcdProgram: readProcFile(cluster.ownEtcd.pid ?? 0, 'cmdline')?.split('\0')[0],
    etcdFault: cluster.ownEtcd.fault,
    pairNote: quorumRecovery.note,
  };
}
