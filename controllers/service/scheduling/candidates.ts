import { hasSharedDisk } from '../../../crds/first-release.js';
import type { Instance, InstanceStatus } from '../../../crds/instance.js';
import type { Member, MembershipSpec } from '../../../crds/membership.js';
import type { Node } from '../../../crds/node.js';
import type { InstanceOrders, Orders } from '../../../crds/orders.js';
import type { Service } from '../../../crds/service.js';
import { isCurrentClaim, memberOf } from '../../../src/cluster/membership/members.js';
import type { ObjectValues } from '../../../src/config/keywords/object.js';
import { ordersOn } from '../../../src/config/orders.js';
import type { HostLoad } from '../../../src/host/system/load.js';

// What placement knows of each node that a service has, or had.

export interface NodeState extends Partial<HostLoad> {
  /** A `silent` node is one that too few voters are left to evict. An `out` node runs nothing exclusive. */
  state: 'working' | 'no daemon' | 'silent' | 'out' | 'removed';
  isFrozen: boolean;
  /** Absent outside a cluster. */
  member: Member | undefined;
}

export interface Candidate {
  node: string;
  /** A `former` node still has an instance, and is no longer one of the service's. */
  role: 'node' | 'drp' | 'former';
  host: NodeState;
  instance: Instance | undefined;
  /** The instance's status, if that is about its present spec. */
  report: InstanceStatus | undefined;
  orders: Orders & InstanceOrders;
  /** By the configuration, which is known before the node has reported on it. */
  isDisabled?: boolean;
}

export function nodeStateOf(
  name: string,
  node: Node | undefined,
  membership: MembershipSpec | undefined,
): NodeState {
  const member = memberOf(membership, name);
  const isSilent = member && member.votes.length >= Math.max(member.terms.voters.length - 1, 1);
  const states: [unknown, NodeState['state']][] = [
    [membership && !member, 'removed'],
    [member?.absence, 'out'],
    [isSilent, 'silent'],
    [member?.isDaemonDown, 'no daemon'],
  ];
  const state = states.find(([applies]) => applies)?.[1] ?? 'working';
  return { state, member, isFrozen: Boolean(node?.orders?.frozen || member?.isLeaving) };
}

interface ClusterFacts {
  members: readonly string[];
  /** The members that may run services. */
  workers: readonly string[];
  disabledOn?: readonly string[];
  instanceOn(node: string): Instance | undefined;
  stateOf(node: string): NodeState;
}

/** In the order of `nodes`. Without `values`, only the nodes that still have an instance. */
export function candidatesOf(
  service: Service,
  values: ObjectValues | undefined,
  cluster: ClusterFacts,
): Candidate[] {
  const [nodes = [], drpnodes = []] = [values?.nodes, values?.drpnodes].map((list) =>
    list?.filter((node) => cluster.workers.includes(node)),
  );
  const names = new Set([
    ...nodes,
    ...drpnodes,
    ...cluster.members,
    ...Object.keys(service.status?.instances ?? {}),
  ]);
  return [...names].flatMap((node): Candidate | [] => {
    const instance = cluster.instanceOn(node);
    const declared = nodes.includes(node) ? 'node' : drpnodes.includes(node) && 'drp';
    if (!declared && !instance) return [];
    return {
      node,
      // An instance that is on its way out cannot be given anything, even if its node is wanted again.
      role: (!instance?.metadata.deletionTimestamp && declared) || 'former',
      host: cluster.stateOf(node),
      instance,
      report:
        instance?.status?.observedGeneration === instance?.metadata.generation ? instance?.status : undefined,
      orders: ordersOn(service.orders, node),
      isDisabled: cluster.disabledOn?.includes(node),
    };
  });
}

export const isWorking = ({ host }: Candidate): boolean => host.state === 'working';
export const isGone = ({ host }: Candidate): boolean => host.state === 'out' || host.state === 'removed';
/** It was drained, shut down or taken off the service's nodes, as opposed to failing. */
export const isLeftOnPurpose = ({ role, host, instance }: Candidate): boolean =>
  role === 'former' || host.member?.absence === 'shut down' || instance?.status?.yields === 'shut down';
export const wasPlaced = ({ instance, role }: Candidate): boolean =>
  role !== 'former' && instance !== undefined && !instance.spec.isSpare;
export const isFrozen = ({ host, orders }: Candidate): boolean => host.isFrozen || orders.frozen === true;

const isSurelyOff = ({ state, member }: NodeState): boolean =>
  state === 'removed' || member?.isConfirmedDown === true;

/** Whether an evicted node's self-fencing is not enough for this instance to be taken over. */
export function needsProofOfDeath(instance: Instance | undefined, member: Member | undefined): boolean {
  const { claim, isExclusive, needsStonith } = instance?.spec ?? {};
  if (!claim || member?.absence !== 'evicted' || !isExclusive) return false;
  return !claim.isFenced || needsStonith || (hasSharedDisk(instance) && !member.hasWatchdogRunOut);
}

/** Whether the candidate has a claim that neither its node's report nor its node's absence has ended. */
export function hasLiveClaim({ instance, report, host }: Candidate): boolean {
  const claim = instance?.spec.claim;
  if (!claim || isSurelyOff(host)) return false;
  const isInDoubt = needsProofOfDeath(instance, host.member);
  if (claim.isFenced && !isCurrentClaim(host.member, claim.epoch) && !isInDoubt) return false;
  return !(claim.isRevoked && report && !report.holding);
}

/** Whether something of the service was last seen up there, and has not been fenced since. */
export function isSeenUp({ instance, host }: Candidate): boolean {
  const holding = instance?.status?.holding;
  return holding !== undefined && !isSurelyOff(host) && !(holding === 'fenced' && host.state === 'out');
}

export const mayBeUp = (candidate: Candidate): boolean => hasLiveClaim(candidate) || isSeenUp(candidate);

/** What keeps a node from acting, as a clause. */
export function absenceOf({ host, node }: Candidate): string | undefined {
  const out = { joining: 'is still joining', evicted: 'is lost', 'shut down': 'is shut down' };
  const clauses = {
    working: undefined,
    'no daemon': `the daemon of ${node} is not running`,
    silent: `${node} is silent, and there are too few voters to evict it`,
    out: `${node} ${out[host.member?.absence ?? 'evicted']}`,
    removed: `${node} has left the cluster`,
  };
  return clauses[host.state];
}
