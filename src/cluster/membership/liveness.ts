import type { Member, MembershipSpec, QuorumSettings } from '../../../crds/membership.js';
import { own, sameJson } from '../../util/records.js';
import { acksNeeded, marginMs, memberOf, withLeader, withMember, withNewEpoch, withVote } from './members.js';

// The membership rules of one node (docs/cluster.md), as a state machine without effects. Every time is
// passed in, from the node's own monotonic clock.

/** What must be on the node's own disk before it acts on it in the store. */
export interface LivenessMemory {
  membership: MembershipSpec;
  /** For each node, the newest epoch that this one refuses. It refuses its own when it steps out. */
  refused: Record<string, number>;
}

/** What the rules cannot know by themselves. */
export interface LocalFacts {
  isDaemonDown: boolean;
  /** Every exclusive instance has been seen down. */
  isClear: boolean;
  watchdog?: Pick<Member, 'watchdogMs' | 'watchdogFault'>;
}

const NEVER = Number.NEGATIVE_INFINITY;

export class Liveness {
  #membership: MembershipSpec;
  readonly #refused: Map<string, number>;
  /** Until when this node has promised not to vote against each other one. */
  readonly #promises = new Map<string, number>();
  /** For each peer, when the newest beat that it acked was sent, and the newest that it answered at all. */
  readonly #acks = new Map<string, number>();
  readonly #answers = new Map<string, number>();
  #leaseUntil = NEVER;
  #refusedByPeer = 0;
  #tickedAt: number;
  #isSteppingOut = false;

  constructor(
    readonly self: string,
    { membership, refused }: LivenessMemory,
    now: number,
  ) {
    this.#membership = membership;
    this.#refused = new Map(Object.entries(refused));
    this.#tickedAt = now;
    this.#ackEveryone(now);
  }

  get membership(): MembershipSpec {
    return this.#membership;
  }

  get memory(): LivenessMemory {
    return { membership: this.#membership, refused: Object.fromEntries(this.#refused) };
  }

  get member(): Member | undefined {
    return memberOf(this.#membership, this.self);
  }

  /** Whether the node knows that it may run nothing exclusive, whoever acks it. */
  get isOut(): boolean {
    const { member } = this;
    return !member || member.absence !== undefined || this.#refuses(this.self, member.epoch);
  }

  /** Until when this node may run exclusive instances. */
  get leaseUntil(): number {
    return this.isOut ? NEVER : this.#leaseUntil;
  }

  /** Takes in a membership that is newer than the last. */
  learn(membership: MembershipSpec, now: number): void {
    for (const [node, { epoch, longestDeadtimeMs }] of Object.entries(membership.members)) {
      // What a node holds under its old epoch and settings is honoured for a whole dead time.
      if (memberOf(this.#membership, node)?.epoch !== epoch) this.#promise(node, now + longestDeadtimeMs);
    }
    this.#membership = membership;
  }

  /** Notes that a beat goes out, which a voter acks itself, and gives its epoch. */
  beat(now: number): number {
    const epoch = this.member?.epoch ?? 0;
    this.takeAnswer(this.self, { epoch, sentAt: now, isAck: true });
    return epoch;
  }

  /** Whether to ack a beat. An ack is a promise not to vote against the node for its dead time. */
  answer(node: string, epoch: number, now: number): boolean {
    const member = memberOf(this.#membership, node);
    if (!member || this.#refuses(node, epoch)) return false;
    this.#promise(node, now + member.terms.deadtimeMs);
    return true;
  }

  takeAnswer(
    peer: string,
    { epoch, sentAt, isAck }: { epoch: number; sentAt: number; isAck: boolean },
  ): void {
    const note = (times: Map<string, number>) => times.set(peer, Math.max(times.get(peer) ?? NEVER, sentAt));
    note(this.#answers);
    if (!isAck) {
      if (this.member?.terms.voters.includes(peer))
        this.#refusedByPeer = Math.max(this.#refusedByPeer, epoch);
      return;
    }
    note(this.#acks);
    const leases = this.#settingsInForce().map((terms) => quorumTime(this.#acks, terms) + leaseMs(terms));
    this.#leaseUntil = Math.max(this.#leaseUntil, Math.min(...leases));
  }

  /** Notes that time has passed. Call it at least once a keepalive. */
  tick(now: number): void {
    // A node that was itself held up has yet to read the beats that came meanwhile.
    if (now - this.#tickedAt > marginMs(this.#membership.terms)) this.#ackEveryone(now);
    this.#tickedAt = now;
  }

  /**
   * Refuses the nodes that have been silent for their dead time. Call it only when the store has just answered:
   * a refusal cannot be taken back without the store, and a voter that is cut off finds everyone silent.
   */
  refuseSilent(now: number): void {
    this.tick(now);
    for (const [node, { epoch }, dueAt] of this.#watched()) if (now >= dueAt) this.#refused.set(node, epoch);
  }

  /** Whether there is someone to refuse, once the store has answered. */
  hasSilent(now: number): boolean {
    return this.#watched().some(([, , dueAt]) => dueAt <= now);
  }

  /** When the next node will have been silent for its dead time, if nothing is heard until then. */
  nextRefusalAfter(now: number): number {
    return Math.min(...this.#watched().flatMap(([, , dueAt]) => (dueAt > now ? dueAt : [])));
  }

  /** Gives up the epoch for good. Only for a node whose exclusive instances have been seen down. */
  stepOut(): void {
    this.#isSteppingOut = true;
    this.#refused.set(this.self, this.member?.epoch ?? 0);
  }

  /**
   * The membership as this node would have it, to be written by compare-and-swap. It rests on `saved`, so
   * that nothing reaches the store that the node could forget.
   */
  amend(saved: LivenessMemory, facts: LocalFacts, now: number): MembershipSpec {
    let { membership } = saved;
    const member = memberOf(membership, this.self);
    if (!member) return membership;
    const isRefused = (node: string, { epoch }: Member): boolean => (own(saved.refused, node) ?? -1) >= epoch;
    for (const [node, other] of Object.entries(membership.members))
      if (node !== this.self && isRefused(node, other)) membership = withVote(membership, node, this.self);

    if (!member.absence && isRefused(this.self, member))
      membership = withMember(membership, this.self, { absence: 'shut down' });
    else if (this.#needsNewEpoch(member, membership.terms, facts, now))
      membership = withNewEpoch(membership, this.self);
    return withLeader(
      withMember(membership, this.self, { isDaemonDown: facts.isDaemonDown || undefined, ...facts.watchdog }),
      this.self,
    );
  }

  #needsNewEpoch(member: Member, terms: QuorumSettings, { isClear }: LocalFacts, now: number): boolean {
    if (this.#isSteppingOut) return false;
    // Coming in without the voters in reach would only end in another eviction.
    if (member.absence)
      return isClear && !member.isLeaving && now < quorumTime(this.#answers, terms) + marginMs(terms);
    return this.#refusedByPeer >= member.epoch || !sameJson(member.terms, terms);
  }

  /** While the cluster's quorum settings are ahead of its own, the node cannot know which of them the store has for it. */
  #settingsInForce(): QuorumSettings[] {
    return [this.member?.terms ?? this.#membership.terms, this.#membership.terms];
  }

  #watched(): [node: string, member: Member, dueAt: number][] {
    return Object.entries(this.#membership.members)
      .filter(([node, { terms, epoch, absence }]) => {
        const isOurs = node !== this.self && terms.voters.includes(this.self);
        return isOurs && !absence && !this.#refuses(node, epoch);
      })
      .map(([node, member]) => [node, member, this.#promises.get(node) ?? NEVER]);
  }

  #refuses(node: string, epoch: number): boolean {
    return (this.#refused.get(node) ?? -1) >= epoch;
  }

  #ackEveryone(now: number): void {
    for (const [node, member] of Object.entries(this.#membership.members))
      this.#promise(node, now + member.longestDeadtimeMs);
  }

  #promise(node: string, until: number): void {
    this.#promises.set(node, Math.max(this.#promises.get(node) ?? NEVER, until));
  }
}

const leaseMs = (terms: QuorumSettings): number => terms.deadtimeMs - marginMs(terms);

/** The newest time that enough of the voters have reached. */
function quorumTime(times: ReadonlyMap<string, number>, terms: QuorumSettings): number {
  const reached = terms.voters.flatMap((voter) => times.get(voter) ?? []).sort((a, b) => b - a);
  return reached[acksNeeded(terms) - 1] ?? NEVER;
}
