import type { Peer } from '../roles/peers.js';
import { type Candidate, hasLiveClaim, isFrozen, isGone, isWorking, mayBeUp } from './candidates.js';

function isMeantToRun({ instance, report, orders, host }: Candidate, isPlaced: boolean): boolean {
  const isShutDown = instance?.status?.yields === 'shut down' || host.member?.absence === 'shut down';
  const isHeld = orders.stopped || orders.hold === 'created' || report?.replication?.state === 'stopped';
  return isPlaced && !isShutDown && !isHeld;
}

/** A candidate as the choice of a primary sees it. `runsHere` is whether placement and the spec have it started. */
export function peerOf(candidate: Candidate, runsHere: boolean, hasFailed: boolean): Peer {
  const { node, role, host, instance, report, orders } = candidate;
  const { claim, isExclusive } = instance?.spec ?? {};
  const { replication } = instance?.status ?? {};
  const isHalted = isFrozen(candidate) || orders.hold !== undefined;
  const isAway = isWorking(candidate) ? 'working' : 'away';
  return {
    node,
    address: host.member?.address,
    isListed: role === 'node',
    presence: isGone(candidate) ? 'out' : isAway,
    isMeantToRun: isMeantToRun(candidate, runsHere),
    exclusion: isHalted ? `${node} is frozen` : undefined,
    isFrozen: isHalted,
    hasFailed,
    yields: !isHalted && report?.yields !== undefined && report.yields !== 'shut down',
    // A lone node has no claims, and nobody to race.
    mayHoldRole:
      host.member || host.state === 'removed' ? mayBeUp(candidate) : replication?.state === 'primary',
    hasLostClaim:
      claim && !claim.isRevoked && (!hasLiveClaim(candidate) || (isGone(candidate) && isExclusive)),
    report: replication,
    reportedOn: report && instance?.spec.replication?.serial,
  };
}
