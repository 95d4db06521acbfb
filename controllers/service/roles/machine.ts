import { isSynchronous, type ReplicationRecord } from '../../../crds/replication.js';
import { own, sameJson } from '../../../src/util/records.js';
import { elect, type Outcome } from './election.js';
import { isActive, isBarred, nodesOf, type Peer, type Policy, stateIn } from './peers.js';
import { nextSyncState, syncSetAfterElection } from './sync-set.js';

// The life of the role, as a state machine without effects.
//
//     electing --a winner--> promoting --it is promoted--> serving
//        ^                       |                            |
//        +--nobody holds it-- demoting <--a fault, an order---+

/** A `switch` or a `giveback` that has been accepted, and has yet to end. */
export interface Order {
  requestId: string;
  node: string;
  isForced: boolean;
}

export interface Situation {
  /** Best first by placement. */
  peers: readonly Peer[];
  policy: Policy;
  order?: Order;
}

export interface Step {
  record: ReplicationRecord;
  /** While it is electing: what that waits for. */
  election?: Extract<Outcome, { type: 'waiting' | 'blocked' }>;
}

/** Its term is above any that a node may still report on. */
export function firstRecord(peers: readonly Peer[]): ReplicationRecord {
  const term = Math.max(0, ...peers.map(({ report }) => report?.term ?? 0)) + 1;
  return { serial: 0, term, phase: 'electing', nodes: [] };
}

/** Why a replica could not take over in a planned way at this moment, as a clause. */
export function whyNotSuccessor(
  record: ReplicationRecord,
  peer: Peer,
  peers: readonly Peer[],
): string | undefined {
  const { node } = peer;
  if (peer.exclusion || !isActive(peer)) return peer.exclusion ?? `it does not run on ${node}`;
  const followers = peers.find((other) => other.node === record.primary)?.report?.followers;
  if (stateIn(record.term, peer) !== 'following' || (followers && !own(followers, node)?.isStreaming))
    return `${node} is not following the primary`;
  if (isBarred(record, peer)) return `the promotion score of ${node} is negative or missing`;
  return record.syncSet && !isSynchronous(record, node)
    ? `${node} is not a synchronous replica yet`
    : undefined;
}

export const successorsOf = (record: ReplicationRecord, peers: readonly Peer[]): Peer[] =>
  peers
    .filter((peer) => peer.isListed && peer.node !== record.primary && !whyNotSuccessor(record, peer, peers))
    .sort((a, b) => Number(a.hasFailed ?? false) - Number(b.hasFailed ?? false));

function whyRoleHasEnded(
  { phase, term }: ReplicationRecord,
  primary: Peer | undefined,
): ReplicationRecord['cause'] {
  if (!primary?.isListed) return 'planned';
  if (primary.hasLostClaim) return primary.isMeantToRun ? 'lost' : 'stopped';
  const state = stateIn(term, primary);
  if (state === 'primary') return undefined;
  if (!primary.isMeantToRun) return 'stopped';
  if (phase === 'promoting') return state === 'detached' || state === 'joining' ? undefined : 'failed';
  if (primary.isFrozen && (state === 'failed' || state === 'down')) return undefined;
  return primary.report?.hasSteppedDown ? 'planned' : 'failed';
}

function underOrder(
  record: ReplicationRecord,
  { node, requestId }: Order,
  peers: readonly Peer[],
): ReplicationRecord | undefined {
  if (record.target?.requestId !== requestId)
    return {
      ...record,
      target: { node, requestId, askedAt: node === record.primary ? undefined : record.serial + 1 },
    };
  const { askedAt = Number.POSITIVE_INFINITY } = record.target;
  const hasAnswered = peers.some((peer) => peer.node === node && (peer.reportedOn ?? 0) >= askedAt);
  return hasAnswered
    ? { ...record, target: { node, requestId }, phase: 'demoting', cause: 'planned' }
    : undefined;
}

function withPrimary(record: ReplicationRecord, { peers, policy, order }: Situation): ReplicationRecord {
  const primary = peers.find(({ node }) => node === record.primary);
  const cause = whyRoleHasEnded(record, primary);
  if (cause || !primary) return { ...record, phase: 'demoting', cause };
  const ordered = order && underOrder(record, order, peers);
  if (ordered) return ordered;
  if (record.phase === 'promoting' && stateIn(record.term, primary) === 'primary') {
    return {
      ...record,
      phase: 'serving',
      servedTerm: record.term,
      hasServed: true,
      initialises: undefined,
    };
  }
  const [successor] = primary.yields ? successorsOf(record, peers).filter(({ hasFailed }) => !hasFailed) : [];
  if (successor) return { ...record, phase: 'demoting', cause: 'planned', target: { node: successor.node } };
  // The set of a service that is being stopped stays, so that any quorum can start it again.
  if (!primary.isMeantToRun && record.syncOrder) return record;
  const lineage =
    record.lineage ?? (stateIn(record.term, primary) === 'primary' ? primary.report?.lineage : undefined);
  const bulletin = primary.report?.bulletin ?? record.bulletin;
  return { ...record, lineage, bulletin, address: primary.address, ...nextSyncState(record, peers, policy) };
}

function afterElection(record: ReplicationRecord, outcome: Outcome & { type: 'won' }): ReplicationRecord {
  const { winner, initialises, isForced } = outcome;
  // Nothing is then known to be on any node but the winner.
  const startsAfresh = isForced || record.servedTerm === undefined;
  return {
    ...record,
    phase: 'promoting',
    primary: winner.node,
    address: winner.address,
    hasServed: undefined,
    initialises,
    lineage: initialises ? undefined : record.lineage,
    servedTerm: initialises ? undefined : record.servedTerm,
    forcedTerm: startsAfresh ? record.term : record.forcedTerm,
    syncSet: startsAfresh ? undefined : syncSetAfterElection(record, winner.node),
    syncOrder: undefined,
  };
}

/** An order that comes during a handover names its target, and one that is withdrawn no longer does. */
function withTargetOf(record: ReplicationRecord, { order }: Situation): ReplicationRecord {
  if (order) return { ...record, target: { node: order.node, requestId: order.requestId } };
  return record.target?.requestId ? { ...record, target: undefined } : record;
}

function transition(record: ReplicationRecord, situation: Situation): Step {
  const { peers, policy, order } = situation;
  if (record.phase === 'promoting' || record.phase === 'serving') {
    const isTargetSpent = record.phase === 'serving' && !order;
    return { record: withPrimary(isTargetSpent ? { ...record, target: undefined } : record, situation) };
  }
  const aimed = withTargetOf(record, situation);
  const holders = peers.filter(({ mayHoldRole }) => mayHoldRole);
  if (record.phase === 'demoting')
    return { record: holders.length > 0 ? aimed : { ...aimed, phase: 'electing', term: record.term + 1 } };
  // Only after the record was lost can one be left over from an earlier one.
  if (holders.length > 0) return { record: aimed, election: { type: 'waiting', nodes: nodesOf(holders) } };
  const outcome = elect(aimed, peers, policy, order?.isForced ?? false);
  if (outcome.type === 'won') return { record: afterElection(aimed, outcome) };
  if (outcome.type !== 'repeat') return { record: aimed, election: outcome };
  const term = Math.max(record.term, outcome.aboveTerm) + 1;
  return { record: { ...aimed, term, lineage: outcome.lineage ?? record.lineage } };
}

/** All that follows from one snapshot. The record's serial grows if anything has changed. */
export function advance(stored: ReplicationRecord, situation: Situation): Step {
  const nodes = nodesOf(situation.peers.filter(({ isListed }) => isListed)).sort();
  for (let record = { ...stored, nodes }; ; ) {
    const step = transition(record, situation);
    // What the snapshot says of the winner's claim is from before it was granted.
    const mustBeStored = step.record.phase === 'promoting' && record.phase === 'electing';
    if (mustBeStored)
      step.record = { ...step.record, ...nextSyncState(step.record, situation.peers, situation.policy) };
    if (mustBeStored || sameJson(step.record, record))
      return sameJson(step.record, stored)
        ? step
        : { ...step, record: { ...step.record, serial: stored.serial + 1 } };
    record = step.record;
  }
}
