import type { Endpoint, Member, MembershipSpec, QuorumSettings } from '../../../crds/membership.js';
import { KedgeError } from '../../errors.js';
import { own, sameJson } from '../../util/records.js';

// Questions about the membership, and changes to it. All pure.

export const MOST_VOTERS = 5;
/** The link on a node's own address, which every node has. */
export const FIRST_LINK = 'hb#0';
/** A node's ports, counted from its first. */
export const PORTS = { api: 0, beats: 1, etcdClients: 2, etcdPeers: 3, syncs: 4 } as const;

export const memberOf = (membership: MembershipSpec | undefined, node: string): Member | undefined =>
  own(membership?.members, node);

export function endpointOf({ address, port }: Endpoint, use: keyof typeof PORTS): Endpoint {
  return { address, port: port + PORTS[use] };
}

export function hostAndPort({ address, port }: Endpoint): string {
  return `${address.includes(':') ? `[${address}]` : address}:${port}`;
}

export function etcdUrl(node: Endpoint, use: 'etcdClients' | 'etcdPeers'): string {
  return `https://${hostAndPort(endpointOf(node, use))}`;
}

export function assertEndpointFree(
  { members }: MembershipSpec,
  node: string,
  { address, port }: Endpoint,
): void {
  for (const [name, other] of Object.entries(members)) {
    if (name !== node && other.address === address && Math.abs(other.port - port) < Object.keys(PORTS).length)
      throw new KedgeError('already-exists', `${name} is at ${hostAndPort(other)} already`);
  }
}

export function linksOf(member: Member): Record<string, Endpoint> {
  return { [FIRST_LINK]: endpointOf(member, 'beats'), ...member.links };
}

/** Any set of this many voters meets any majority. */
export const acksNeeded = ({ voters }: QuorumSettings): number => Math.ceil(voters.length / 2);
export const majorityOf = (count: number): number => Math.floor(count / 2) + 1;
/** The time that a node has to take its exclusive instances down. */
export const marginMs = ({ deadtimeMs }: QuorumSettings): number => deadtimeMs / 3;

export const isWorking = (member: Member | undefined): member is Member =>
  member !== undefined && !member.absence && !member.isDaemonDown;

/** Whether what a node was granted at an epoch still stands. */
export const isCurrentClaim = (member: Member | undefined, epoch: number): boolean =>
  member !== undefined && !member.absence && epoch >= member.firstEpoch;

/** Whether every node that is in has taken on the present quorum settings, so that they may change again. */
export function isQuorumSettled({ members, terms }: MembershipSpec): boolean {
  return Object.values(members).every((member) => member.absence || sameJson(member.terms, terms));
}

/** Whether enough of these voters are up to make a majority of them. */
export function hasQuorum(membership: MembershipSpec, voters: readonly string[]): boolean {
  const up = voters.flatMap((node) => memberOf(membership, node) ?? []).filter(({ absence }) => !absence);
  return up.length >= majorityOf(voters.length);
}

export function withMember(
  membership: MembershipSpec,
  node: string,
  change: Partial<Member>,
): MembershipSpec {
  return {
    ...membership,
    members: { ...membership.members, [node]: { ...memberOf(membership, node), ...change } as Member },
  };
}

/** Votes are against an epoch, so a new one starts with none. It takes on the cluster's quorum settings. */
export function withNewEpoch(membership: MembershipSpec, node: string): MembershipSpec {
  const epoch = membership.lastEpoch + 1;
  const { terms } = membership;
  const member = memberOf(membership, node);
  const stay = member && !member.absence ? member : { firstEpoch: epoch, longestDeadtimeMs: 0 };
  return withMember({ ...membership, lastEpoch: epoch }, node, {
    epoch,
    terms,
    votes: [],
    absence: undefined,
    isConfirmedDown: undefined,
    stonith: undefined,
    isBeingFenced: undefined,
    hasWatchdogRunOut: undefined,
    firstEpoch: stay.firstEpoch,
    longestDeadtimeMs: Math.max(stay.longestDeadtimeMs, terms.deadtimeMs),
  });
}

/** Adds a vote, and evicts the node if that makes a majority of the voters that it counts on. */
export function withVote(membership: MembershipSpec, node: string, voter: string): MembershipSpec {
  const member = memberOf(membership, node);
  if (!member || member.absence || member.votes.includes(voter) || !member.terms.voters.includes(voter))
    return membership;
  const votes = [...member.votes, voter];
  const isEvicted = votes.length >= majorityOf(member.terms.voters.length);
  return withMember(membership, node, { votes, absence: isEvicted ? 'evicted' : undefined });
}

/** Replaces a leader that cannot lead. The node that makes the change goes first, as it is surely alive. */
export function withLeader(membership: MembershipSpec, self: string): MembershipSpec {
  const isFit = (node: string | undefined): boolean => {
    const member = memberOf(membership, node ?? '');
    return isWorking(member) && !member.isLeaving;
  };
  const isUndisputed = (node: string): boolean =>
    isFit(node) && memberOf(membership, node)?.votes.length === 0;
  const { leader } = membership;
  // Too few voters may be left to evict a dead leader. Its term keeps a live one from doing harm.
  const isDoubted = memberOf(membership, leader ?? '')?.votes.includes(self) && isUndisputed(self);
  if (isFit(leader) && !isDoubted) return membership;
  return { ...membership, leader: [self, ...Object.keys(membership.members)].find(isFit) };
}

/** Notes that a node was off. If it has come back since `epoch`, that is no longer known. */
export function withConfirmedDown(
  membership: MembershipSpec,
  node: string,
  epoch: number | undefined,
  self: string,
): MembershipSpec {
  const member = memberOf(membership, node);
  if (!member || member.epoch !== epoch) return membership;
  const down = withMember(membership, node, {
    absence: member.absence ?? 'evicted',
    isConfirmedDown: true,
    isDaemonDown: true,
    stonith: undefined,
    isBeingFenced: undefined,
  });
  return withLeader(down, self);
}

/** For a node whose etcd has gone on alone. The others become voters again as new nodes do. */
export function withSoleVoter(
  membership: MembershipSpec,
  self: string,
  down: readonly string[],
): MembershipSpec {
  const alone: MembershipSpec = {
    ...membership,
    terms: { ...membership.terms, voters: [self] },
    etcdNodes: [self],
    recoveries: (membership.recoveries ?? 0) + 1,
  };
  return down.reduce((next, node) => withConfirmedDown(next, node, memberOf(next, node)?.epoch, self), alone);
}

export type Newcomer = Pick<Member, 'address' | 'port' | 'isWitness' | 'canVote'>;

/** A node is out until its guard first brings it in. */
export function withNewcomer(membership: MembershipSpec, node: string, newcomer: Newcomer): MembershipSpec {
  const blank = {
    links: {},
    epoch: 0,
    firstEpoch: 0,
    longestDeadtimeMs: 0,
    terms: membership.terms,
    votes: [],
  };
  return withMember(membership, node, { ...newcomer, ...blank, absence: 'joining' });
}

export function withoutMember(membership: MembershipSpec, node: string): MembershipSpec {
  const { [node]: _, ...members } = membership.members;
  return { ...membership, members, etcdNodes: membership.etcdNodes.filter((name) => name !== node) };
}
