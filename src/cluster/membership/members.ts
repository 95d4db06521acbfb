import type { Endpoint, Member, Roster, Terms } from '../../../crds/membership.js';
import { own, sameJson } from '../../util/records.js';

// Questions about the roster, and changes to it. All pure.

export const MOST_VOTERS = 5;
/** The link on a node's own address, which every node has. */
export const FIRST_LINK = 'hb#0';
/** A node's ports, counted from its first. */
export const PORTS = { api: 0, beats: 1, etcdClients: 2, etcdPeers: 3, syncs: 4 } as const;

export const memberOf = (roster: Roster | undefined, node: string): Member | undefined =>
  own(roster?.members, node);

export function endpointOf({ address, port }: Endpoint, use: keyof typeof PORTS): Endpoint {
  return { address, port: port + PORTS[use] };
}

export function hostAndPort({ address, port }: Endpoint): string {
  return `${address.includes(':') ? `[${address}]` : address}:${port}`;
}

export function etcdUrl(node: Endpoint, use: 'etcdClients' | 'etcdPeers'): string {
  return `https://${hostAndPort(endpointOf(node, use))}`;
}

export function linksOf(member: Member): Record<string, Endpoint> {
  return { [FIRST_LINK]: endpointOf(member, 'beats'), ...member.links };
}

/** Any set of this many voters meets any majority. */
export const acksNeeded = ({ voters }: Terms): number => Math.ceil(voters.length / 2);
export const majorityOf = (count: number): number => Math.floor(count / 2) + 1;
/** The time that a node has to take its exclusive instances down. */
export const marginMs = ({ deadtimeMs }: Terms): number => deadtimeMs / 3;

export const isWorking = (member: Member | undefined): member is Member =>
  member !== undefined && !member.absence && !member.isDaemonDown;

/** Whether what a node was granted at an epoch still stands. */
export const isCurrentClaim = (member: Member | undefined, epoch: number): boolean =>
  member !== undefined && !member.absence && epoch >= member.firstEpoch;

/** Whether every node that is in has taken on the present terms, so that they may change again. */
export function areTermsSettled({ members, terms }: Roster): boolean {
  return Object.values(members).every((member) => member.absence || sameJson(member.terms, terms));
}

/** Whether enough of these voters are up to make a majority of them. */
export function hasQuorum(roster: Roster, voters: readonly string[]): boolean {
  const up = voters.flatMap((node) => memberOf(roster, node) ?? []).filter(({ absence }) => !absence);
  return up.length >= majorityOf(voters.length);
}

export function withMember(roster: Roster, node: string, change: Partial<Member>): Roster {
  return {
    ...roster,
    members: { ...roster.members, [node]: { ...memberOf(roster, node), ...change } as Member },
  };
}

/** Votes are against an epoch, so a new one starts with none. It takes on the cluster's terms. */
export function withNewEpoch(roster: Roster, node: string): Roster {
  const epoch = roster.lastEpoch + 1;
  const { terms } = roster;
  const member = memberOf(roster, node);
  const stay = member && !member.absence ? member : { firstEpoch: epoch, longestDeadtimeMs: 0 };
  return withMember({ ...roster, lastEpoch: epoch }, node, {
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
export function withVote(roster: Roster, node: string, voter: string): Roster {
  const member = memberOf(roster, node);
  if (!member || member.absence || member.votes.includes(voter) || !member.terms.voters.includes(voter))
    return roster;
  const votes = [...member.votes, voter];
  const isEvicted = votes.length >= majorityOf(member.terms.voters.length);
  return withMember(roster, node, { votes, absence: isEvicted ? 'evicted' : undefined });
}

/** Replaces a leader that cannot lead. The node that makes the change goes first, as it is surely alive. */
export function withLeader(roster: Roster, self: string): Roster {
  const isFit = (node: string | undefined): boolean => {
    const member = memberOf(roster, node ?? '');
    return isWorking(member) && !member.isLeaving;
  };
  const isUndisputed = (node: string): boolean => isFit(node) && memberOf(roster, node)?.votes.length === 0;
  const { leader } = roster;
  // Too few voters may be left to evict a dead leader. Its term keeps a live one from doing harm.
  const isDoubted = memberOf(roster, leader ?? '')?.votes.includes(self) && isUndisputed(self);
  if (isFit(leader) && !isDoubted) return roster;
  return { ...roster, leader: [self, ...Object.keys(roster.members)].find(isFit) };
}

/** Notes that a node was off. If it has come back since `epoch`, that is no longer known. */
export function withConfirmedDown(
  roster: Roster,
  node: string,
  epoch: number | undefined,
  self: string,
): Roster {
  const member = memberOf(roster, node);
  if (!member || member.epoch !== epoch) return roster;
  const down = withMember(roster, node, {
    absence: member.absence ?? 'evicted',
    isConfirmedDown: true,
    isDaemonDown: true,
    stonith: undefined,
    isBeingFenced: undefined,
  });
  return withLeader(down, self);
}

/** For a node whose etcd has gone on alone. The others become voters again as new nodes do. */
export function withSoleVoter(roster: Roster, self: string, down: readonly string[]): Roster {
  const alone: Roster = {
    ...roster,
    terms: { ...roster.terms, voters: [self] },
    etcdNodes: [self],
    recoveries: (roster.recoveries ?? 0) + 1,
  };
  return down.reduce((next, node) => withConfirmedDown(next, node, memberOf(next, node)?.epoch, self), alone);
}

export type Newcomer = Pick<Member, 'address' | 'port' | 'isWitness' | 'canVote'>;

/** A node is out until its guard first brings it in. */
export function withNewcomer(roster: Roster, node: string, newcomer: Newcomer): Roster {
  const blank = { links: {}, epoch: 0, firstEpoch: 0, longestDeadtimeMs: 0, terms: roster.terms, votes: [] };
  return withMember(roster, node, { ...newcomer, ...blank, absence: 'joining' });
}

export function withoutMember(roster: Roster, node: string): Roster {
  const { [node]: _, ...members } = roster.members;
  return { ...roster, members, etcdNodes: roster.etcdNodes.filter((name) => name !== node) };
}
