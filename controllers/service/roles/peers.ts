import type { Copy, ReplicationRecord, ReplicationReport } from '../../../crds/replication.js';
import { own } from '../../../src/util/records.js';

/** What the choice of a primary goes by, of one node. */
export interface Peer {
  node: string;
  address?: string;
  /** It is one of the service's nodes. One that no longer is may still hold the role. */
  isListed: boolean;
  /** A node that is `away` has no daemon, or is silent. One that is `out` runs nothing exclusive. */
  presence: 'working' | 'away' | 'out';
  /** Neither the spec, nor an order, nor a drain keeps its instance down. */
  isMeantToRun: boolean;
  /** Why it must not be made the primary, as a clause. */
  exclusion?: string;
  /** Its faults are left as they are. */
  isFrozen?: boolean;
  /** It has lately failed as the primary, so it is chosen last. */
  hasFailed?: boolean;
  /** It is the primary, and asks for another node to take over. */
  yields?: boolean;
  /** It may still be taking writes. */
  mayHoldRole: boolean;
  /** It was granted a claim, which its node's absence has ended. */
  hasLostClaim?: boolean;
  report?: ReplicationReport;
  /** The serial of the record, if the report is about that very one. */
  reportedOn?: number;
}

/** The keywords that bear on roles. */
export interface Policy {
  orchestrate: 'no' | 'start' | 'ha';
  syncReplicas: number;
  minReplicas: number;
}

export const isActive = ({ presence, isMeantToRun }: Peer): boolean => presence === 'working' && isMeantToRun;

export const stateIn = (term: number, { report }: Peer): ReplicationReport['state'] | undefined =>
  report?.term === term ? report.state : undefined;

/** What the peer has said of its copy, for this election alone. It stands even if the node has gone since. */
export const ballotOf = (term: number, peer: Peer): Copy | undefined =>
  stateIn(term, peer) === 'detached' ? peer.report?.copy : undefined;

/** It has yet to answer, and will. */
export const isAwaited = (term: number, peer: Peer): boolean =>
  isActive(peer) && !ballotOf(term, peer) && stateIn(term, peer) !== 'failed';

/** Whether its score keeps it from being promoted. The primary's word stands in for a score that it lacks. */
export function isBarred({ bulletin }: ReplicationRecord, { node, report }: Peer): boolean {
  if (!report?.promotion) return false;
  const { score } = report.promotion;
  return (score ?? 0) < 0 || !(own(bulletin?.promotable, node) ?? score !== undefined);
}

export const nodesOf = (peers: readonly Peer[]): string[] => peers.map(({ node }) => node);
