import type { ReplicationRecord, SyncSet } from '../../../crds/replication.js';
import { own, sameJson } from '../../../src/util/records.js';
import { nodesOf, type Peer, type Policy, stateIn } from './peers.js';

// Keeps the synchronous set in the store true of the primary's own. Pure.
//
// The stored set must have every member that the primary counts, and no more `acks` than it waits for. So each order
// to the primary widens the stored set in the same write, which narrows only once the primary says that it is settled.

type SyncState = Pick<ReplicationRecord, 'syncSet' | 'syncOrder'>;

/** A replica that joined with more to catch up would hold commits up until it had. */
const MOST_LAG_TO_JOIN = 16 * 2 ** 20;

const union = (some: readonly string[], others: readonly string[]): string[] =>
  [...new Set([...some, ...others])].sort();

function isFitMember(record: ReplicationRecord, peer: Peer, primary: Peer): boolean {
  const { term, syncOrder, syncSet, phase } = record;
  if (peer === primary || !peer.isListed || !peer.isMeantToRun || peer.presence === 'out') return false;
  const state = stateIn(term, peer);
  const report = phase === 'serving' ? primary.report : undefined;
  const follower = own(report?.followers, peer.node);
  if (!(syncOrder ?? syncSet)?.members.includes(peer.node))
    return (
      state === 'following' && follower?.isStreaming === true && (follower.lagBytes ?? 0) <= MOST_LAG_TO_JOIN
    );
  // A primary that cannot be asked says nothing of its replicas.
  if (follower || (report && !report.followers)) return true;
  const isOnItsWay = peer.presence === 'working' && state !== 'failed' && state !== 'rebuilding';
  return isOnItsWay && (!report || report.awaitsFollowers === true);
}

/** For a record that has a primary, or is about to. */
export function nextSyncState(record: ReplicationRecord, peers: readonly Peer[], policy: Policy): SyncState {
  const { syncSet, syncOrder } = record;
  const primary = peers.find(({ node }) => node === record.primary);
  if (!primary?.report?.canSync) return { syncSet, syncOrder };
  const isAsynchronous = policy.syncReplicas === 0;
  const members = isAsynchronous
    ? []
    : nodesOf(peers.filter((peer) => isFitMember(record, peer, primary))).sort();
  const wanted = {
    members,
    acks: Math.max(Math.min(policy.syncReplicas, members.length), policy.minReplicas),
    refusesWrites: members.length < policy.minReplicas || undefined,
  };
  const isNew = !syncOrder || !sameJson({ ...wanted, serial: syncOrder.serial }, syncOrder);
  const order = isNew ? { ...wanted, serial: record.serial + 1 } : syncOrder;
  if (isAsynchronous) return { syncSet: undefined, syncOrder: order };
  const isSettled =
    stateIn(record.term, primary) === 'primary' && primary.report.settledOrder === order.serial;
  const widened = {
    members: union(syncSet?.members ?? [], members),
    acks: Math.min(syncSet?.acks ?? 0, order.acks),
  };
  return { syncSet: isSettled ? { members, acks: order.acks } : widened, syncOrder: order };
}

/** The holders stay the same when one of them is promoted: the last primary takes the winner's place. */
export function syncSetAfterElection(
  { syncSet, primary }: ReplicationRecord,
  winner: string,
): SyncSet | undefined {
  if (!syncSet) return undefined;
  const members = union(syncSet.members, primary ? [primary] : []).filter((node) => node !== winner);
  return { members, acks: syncSet.acks };
}

/** Whether the primary has the set that it was ordered to have, and the store knows it. */
export const isSyncSettled = ({ syncSet, syncOrder }: ReplicationRecord): boolean =>
  !syncSet || (syncSet.acks === syncOrder?.acks && sameJson(syncSet.members, syncOrder.members));
