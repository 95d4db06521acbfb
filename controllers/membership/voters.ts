import type { MembershipSpec } from '../../crds/membership.js';
import { hasQuorum, isQuorumSettled, isWorking, MOST_VOTERS } from '../../src/cluster/membership/members.js';

// The next step towards the right voters, one node at a time. Pure.

export type VoterStep =
  /** Start its etcd as a learner, and later give it its vote. */
  | { type: 'enlist' | 'promote'; node: string }
  /** Take its vote away, then its place in etcd, then its place in the membership. */
  | { type: 'demote' | 'discharge' | 'remove'; node: string }
  | { type: 'none' };

/**
 * `inEtcd` are the nodes that etcd has as members, and is absent where the user provides it. Each step
 * changes etcd before the membership, so the two differ after one that was cut short.
 */
export function nextVoterStep(membership: MembershipSpec, inEtcd: readonly string[] | undefined): VoterStep {
  const { members, terms, etcdNodes } = membership;
  if (!isQuorumSettled(membership)) return { type: 'none' };
  const leaver = Object.keys(members).find((node) => members[node]?.isLeaving);
  if (leaver && !terms.voters.includes(leaver))
    return { type: etcdNodes.includes(leaver) ? 'discharge' : 'remove', node: leaver };
  if (leaver) {
    const staying = terms.voters.filter((node) => node !== leaver);
    if (hasQuorum(membership, staying)) return { type: 'demote', node: leaver };
  }
  return recruitment(membership, inEtcd);
}

function recruitment(
  { members, terms, etcdNodes }: MembershipSpec,
  inEtcd: readonly string[] | undefined,
): VoterStep {
  const unlisted = inEtcd?.find((node) => !etcdNodes.includes(node));
  if (unlisted) return { type: 'enlist', node: unlisted };
  const learner = etcdNodes.find((node) => !terms.voters.includes(node));
  // etcd takes one learner at a time, so one that has gone must make room.
  if (learner)
    return {
      type: members[learner]?.absence || !inEtcd?.includes(learner) ? 'discharge' : 'promote',
      node: learner,
    };
  const isFit = (node: string): boolean => isWorking(members[node]) && members[node]?.isLeaving !== true;
  const candidates = Object.keys(members).filter(
    (node) => members[node]?.canVote && !terms.voters.includes(node) && isFit(node),
  );
  const recruit = candidates.find((node) => members[node]?.isWitness) ?? candidates[0];
  if (!recruit || terms.voters.length >= MOST_VOTERS) return { type: 'none' };
  return { type: inEtcd ? 'enlist' : 'promote', node: recruit };
}
