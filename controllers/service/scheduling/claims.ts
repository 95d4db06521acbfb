import type { Claim, InstanceSpec } from '../../../crds/instance.js';
import { absenceOf, type Candidate, hasLiveClaim, isSeenUp, isWorking } from './candidates.js';

// Who may run a service now. This is what keeps a failover service from running twice: a claim is
// granted only while no other is live, and ends only with a report of "down" or with an eviction.

export interface Grant {
  claim?: Claim;
  wait?: InstanceSpec['wait'];
  /** The candidate that keeps this one waiting. */
  blocker?: Candidate;
}

interface ClaimRules {
  isFailover: boolean;
  /** The nodes fence it. */
  isExclusive: boolean;
}

/** A node that has not looked at the service yet may find it running. */
const isYetToProbe = (candidate: Candidate): boolean =>
  candidate.role !== 'former' && isWorking(candidate) && !candidate.instance?.status;

function waitFor(blocker: Candidate): Grant {
  const absence = absenceOf(blocker);
  let message = `Waiting for ${blocker.node} to have it down${absence ? `, but ${absence}` : ''}.`;
  if (!hasLiveClaim(blocker) && !isSeenUp(blocker)) message = 'Waiting for the other nodes to look at it.';
  return { blocker, wait: { state: 'wait peers', message } };
}

export function grantFor(
  candidate: Candidate,
  isPlaced: boolean,
  candidates: readonly Candidate[],
  rules: ClaimRules,
): Grant {
  const { member } = candidate.host;
  const held = hasLiveClaim(candidate) ? candidate.instance?.spec.claim : undefined;
  if (!isPlaced)
    return {
      claim: held && {
        ...held,
        isRevoked: true,
        isFenced: (held.isFenced && rules.isExclusive) || undefined,
      },
    };
  if (!member) return {};
  if (held) {
    // A claim that was granted unfenced counts as fenced only once its node has said that it is.
    const isFenced = rules.isExclusive && (held.isFenced || candidate.report?.holding === 'fenced');
    const isOutdated = !member.absence && held.epoch < member.firstEpoch;
    return { claim: { epoch: isOutdated ? member.epoch : held.epoch, isFenced: isFenced || undefined } };
  }
  const others = rules.isFailover ? candidates.filter((other) => other !== candidate) : [];
  const blocker = others.find((other) => hasLiveClaim(other) || isSeenUp(other)) ?? others.find(isYetToProbe);
  if (blocker) return waitFor(blocker);
  if (member.absence) return { wait: { state: 'wait peers', message: 'Waiting for its node to be let in.' } };
  return { claim: { epoch: member.epoch, isFenced: rules.isExclusive || undefined } };
}
