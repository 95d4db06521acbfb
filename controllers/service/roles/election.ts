import { type Copy, comparePositions, type ReplicationRecord } from '../../../crds/replication.js';
import { ballotOf, isActive, isAwaited, isBarred, nodesOf, type Peer, type Policy } from './peers.js';

// Who is to be the next primary. Pure.
//
// Call the last primary and its synchronous set the holders. Every acknowledged commit is on `acks` + 1 of them.
// So once all but `acks` of them have stopped following and told their positions, one of those has every commit,
// and so has whichever is furthest.

export type Obstacle =
  /** Nothing is known of the data, and these nodes have not said what they have. */
  | { cause: 'unseen'; nodes: string[] }
  | { cause: 'lineages differ'; lineages: Record<string, string> }
  /** These holders may have commits that the others lack. The `emptied` ones have answered, without their data. */
  | { cause: 'no quorum'; nodes: string[]; emptied: string[] }
  | { cause: 'no data' }
  /** The nodes with the newest data, none of which may be promoted. */
  | { cause: 'excluded'; nodes: string[] }
  /** The same, where it is their promotion scores that forbid it. */
  | { cause: 'barred'; nodes: string[] }
  | { cause: 'needs an order' };

export type Outcome =
  | { type: 'won'; winner: Peer; initialises?: boolean; isForced?: boolean }
  /** The nodes must be asked again, as they now have more to go by. */
  | { type: 'repeat'; lineage: string | undefined; aboveTerm: number }
  | { type: 'waiting'; nodes: string[] }
  | { type: 'blocked'; obstacle: Obstacle };

interface Ballot {
  peer: Peer;
  copy: Copy;
  position: number[];
}

const blocked = (obstacle: Obstacle): Outcome => ({ type: 'blocked', obstacle });

class Election {
  readonly #last: Peer | undefined;
  readonly #awaited: Peer[];
  readonly #copies: { peer: Peer; copy: Copy }[];

  /** `peers` come best first by placement. */
  constructor(
    private readonly record: ReplicationRecord,
    private readonly peers: readonly Peer[],
    private readonly policy: Policy,
  ) {
    this.#last = peers.find(({ node }) => node === record.primary);
    this.#awaited = peers.filter((peer) => isAwaited(record.term, peer));
    this.#copies = peers.flatMap((peer) => {
      const copy = ballotOf(record.term, peer);
      return copy ? { peer, copy } : [];
    });
  }

  outcome(): Outcome {
    const { servedTerm, lineage, syncSet } = this.record;
    const isUnidentified = lineage === undefined && this.#copies.some(({ copy }) => copy.lineage);
    // A first primary that was lost on its way up may or may not have created the data.
    if (servedTerm === undefined || isUnidentified) return this.#first();
    return syncSet ? this.#byQuorum(syncSet.members, syncSet.acks) : this.#amongThoseInReach();
  }

  /** The operator's word, for when the rules give another outcome. */
  forcedOn(target: Peer): Outcome | undefined {
    const copy = ballotOf(this.record.term, target);
    if (this.#awaited.length > 0) return this.#waiting();
    if (!copy || !isActive(target)) return undefined;
    if (!copy.isEmpty) return this.#repetition([copy]) ?? { type: 'won', winner: target, isForced: true };
    const hasNoneData = this.#copies.every((other) => other.copy.isEmpty);
    return hasNoneData ? { type: 'won', winner: target, isForced: true, initialises: true } : undefined;
  }

  #waiting(): Outcome {
    return { type: 'waiting', nodes: nodesOf(this.#awaited) };
  }

  #waitingOr(obstacle: Obstacle): Outcome {
    return this.#awaited.length > 0 ? this.#waiting() : blocked(obstacle);
  }

  /** A copy that was only identified has yet to give its position, and a new term must be above any on a disk. */
  #repetition(copies: readonly Copy[]): Outcome | undefined {
    const aboveTerm = Math.max(...this.#copies.map(({ copy }) => copy.term ?? 0));
    const isNeeded = aboveTerm >= this.record.term || copies.some(({ position }) => !position);
    return isNeeded ? { type: 'repeat', lineage: copies[0]?.lineage, aboveTerm } : undefined;
  }

  /** With nothing on record, any node may have the newest data, so all must answer. */
  #first(): Outcome {
    const unseen = this.peers.filter((peer) => peer.isListed && !ballotOf(this.record.term, peer));
    if (unseen.length > 0) return this.#waitingOr({ cause: 'unseen', nodes: nodesOf(unseen) });
    const filled = this.#copies.filter(({ copy }) => !copy.isEmpty);
    if (new Set(filled.map(({ copy }) => copy.lineage)).size > 1) {
      const lineages = filled.map(({ peer, copy }) => [peer.node, copy.lineage ?? '']);
      return blocked({ cause: 'lineages differ', lineages: Object.fromEntries(lineages) });
    }
    if (filled.length > 0)
      return this.#repetition(filled.map(({ copy }) => copy)) ?? this.#furthestOf(this.#ballots());
    if (this.record.lineage !== undefined) return blocked({ cause: 'no data' });
    const chosen = this.#choiceAmong(this.peers.filter(({ isListed }) => isListed));
    return chosen.type === 'won' ? { ...chosen, initialises: true } : chosen;
  }

  #ballots(): Ballot[] {
    return this.#copies.flatMap(({ peer, copy }) =>
      copy.position ? { peer, copy, position: copy.position } : [],
    );
  }

  #byQuorum(members: readonly string[], acks: number): Outcome {
    const { primary = '', servedTerm = 0, cause } = this.record;
    const holders = acks > 0 ? [primary, ...members] : [primary];
    const servedAt = this.record.hasServed ? servedTerm : undefined;
    // A last primary that has nothing of its own term has been put back to an older state.
    const ballots = this.#ballots().filter(
      ({ peer, copy }) =>
        holders.includes(peer.node) && (peer !== this.#last || (copy.term ?? 0) >= (servedAt ?? 0)),
    );
    const isLastWhole = servedAt !== undefined && ballots.some(({ peer }) => peer === this.#last);
    const hasQuorum = ballots.length >= holders.length - acks;
    if (!hasQuorum && !(isLastWhole && !this.#awaited.some(({ node }) => holders.includes(node)))) {
      const nodes = holders.filter((node) => !ballots.some(({ peer }) => peer.node === node));
      const emptied = nodes.filter((node) => this.#copies.some(({ peer }) => peer.node === node));
      return this.#waitingOr({ cause: 'no quorum', nodes, emptied });
    }
    // What was only stopped carries on where it was.
    if (cause === 'stopped' && this.#last && this.#awaited.includes(this.#last)) return this.#waiting();
    return this.#furthestOf(ballots);
  }

  /** Without a synchronous set nothing can be proved, and the best that answers is the best there is. */
  #amongThoseInReach(): Outcome {
    const ballots = this.#ballots();
    const { cause, hasServed, term } = this.record;
    const last = this.#last;
    const mayPassOver = (peer: Peer): boolean =>
      peer === last && cause === 'failed' && hasServed === true && ballots.length > 0;
    if (!this.#awaited.every(mayPassOver)) return this.#waiting();
    // One that has stopped in good order still has everything, so a fault of its own is no reason to lose any.
    const isOrderly = cause === 'planned' || cause === 'stopped';
    if (isOrderly && last && isActive(last) && !ballotOf(term, last))
      return blocked({ cause: 'no quorum', nodes: [last.node], emptied: [] });
    return ballots.length > 0 ? this.#furthestOf(ballots) : blocked({ cause: 'no data' });
  }

  #furthestOf(ballots: readonly Ballot[]): Outcome {
    if (this.#awaited.some(({ node }) => node === this.record.target?.node)) return this.#waiting();
    const furthest = ballots.filter((ballot) =>
      ballots.every((other) => comparePositions(ballot.position, other.position) >= 0),
    );
    return this.#choiceAmong(furthest.map(({ peer }) => peer));
  }

  /** Placement only breaks ties. */
  #choiceAmong(equals: readonly Peer[]): Outcome {
    const { target, cause } = this.record;
    const fit = equals.filter((peer) => peer.isListed && isActive(peer) && !peer.exclusion);
    if (fit.length === 0) return this.#waitingOr({ cause: 'excluded', nodes: nodesOf(equals) });
    const allowed = fit.filter((peer) => !isBarred(this.record, peer));
    if (allowed.length === 0) return this.#waitingOr({ cause: 'barred', nodes: nodesOf(fit) });
    const dislike = (peer: Peer): number => {
      if (peer.hasFailed) return 4;
      if (peer.node === target?.node) return 0;
      if (peer !== this.#last) return 2;
      return cause === 'planned' ? 3 : 1;
    };
    // A score counts for less than an order or a failure, and for more than having been the primary.
    const tier = (peer: Peer): number => (dislike(peer) === 1 ? 2 : dislike(peer));
    const score = (peer: Peer): number => peer.report?.promotion?.score ?? 0;
    const [winner] = allowed
      .filter((peer) => this.#mayTakeOver(peer))
      .sort((a, b) => tier(a) - tier(b) || score(b) - score(a) || dislike(a) - dislike(b));
    return winner ? { type: 'won', winner } : this.#waitingOr({ cause: 'needs an order' });
  }

  #mayTakeOver(peer: Peer): boolean {
    const { target, cause, primary = peer.node } = this.record;
    const { orchestrate } = this.policy;
    if (orchestrate === 'ha' || peer.node === primary || target || cause === 'planned') return true;
    return !this.#last?.isListed || (orchestrate === 'start' && cause === 'lost' && peer === this.peers[0]);
  }
}

/** For a record that is electing. With `isForced`, its target wins whatever the others may have. */
export function elect(
  record: ReplicationRecord,
  peers: readonly Peer[],
  policy: Policy,
  isForced: boolean,
): Outcome {
  const election = new Election(record, peers, policy);
  const outcome = election.outcome();
  const target = isForced ? peers.find(({ node }) => node === record.target?.node) : undefined;
  if (!target) return outcome;
  // Force would only lose what a serving primary can hand over, or repeat a promotion that has just failed.
  const isNeedless =
    (record.hasServed && record.cause === 'planned') || (record.primary === target.node && target.hasFailed);
  if (outcome.type === 'won' && (outcome.winner === target || isNeedless)) return outcome;
  return election.forcedOn(target) ?? outcome;
}
