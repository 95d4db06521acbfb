import type { MembershipSpec } from '../../../crds/membership.js';
import { NO_DEVICE } from '../fencing/stonith.js';
import { memberOf } from '../membership/members.js';

// What one of two voters does when the other falls silent, as neither can evict the other by vote. Pure.

export interface PairFacts {
  membership: MembershipSpec;
  self: string;
  /** How long nothing has come from the partner, on any link. */
  silentMs: number;
  /**
   * This daemon has had both the store and the partner's beats. A node that boots into a split has not: it
   * may be the one that was just powered off, and its copy of the store may be old.
   */
  hasMet: boolean;
  hasDevice: boolean;
  /** The length of a turn to fence. The first voter has the first, and so wins a split. */
  delayMs: number;
  /** What `silentMs` was when this node's last attempt failed. */
  failedAtMs?: number;
}

export type PairStep =
  | { type: 'none' }
  /** It stepped out with nothing running, and took the quorum of Kedge's own etcd along. */
  | { type: 'go on alone' }
  | { type: 'stonith' }
  | { type: 'wait' | 'stuck'; why: string };

/** The only other node that has a vote or a part in etcd, if this one votes and there is just one. */
export function partnerOf({ terms, etcdNodes }: MembershipSpec, self: string): string | undefined {
  const others = new Set([...terms.voters, ...etcdNodes].filter((node) => node !== self));
  return terms.voters.includes(self) && others.size === 1 ? [...others][0] : undefined;
}

/**
 * The two count from the same silence, and start a stonith only as a turn of their own begins. If each tried
 * again as it pleased, both attempts could be under way when the devices answer again.
 */
function nextTurnAtMs({ membership: { terms }, self, delayMs, failedAtMs }: PairFacts): number {
  const firstAtMs = terms.deadtimeMs + (terms.voters[0] === self ? 0 : delayMs);
  if (failedAtMs === undefined || failedAtMs < firstAtMs) return firstAtMs;
  const roundMs = 2 * delayMs;
  return firstAtMs + (Math.floor((failedAtMs - firstAtMs) / roundMs) + 1) * roundMs;
}

export function nextPairStep(facts: PairFacts): PairStep {
  const { membership, self, silentMs, hasMet, hasDevice } = facts;
  const { terms, etcdNodes } = membership;
  const member = memberOf(membership, partnerOf(membership, self) ?? '');
  const isHarmless = member?.absence && etcdNodes.length === 0;
  if (!member || isHarmless || silentMs < terms.deadtimeMs) return { type: 'none' };
  if (!hasMet) return { type: 'stuck', why: 'this daemon has not been in touch with it since it started' };
  if (member.absence === 'shut down' || member.isConfirmedDown) return { type: 'go on alone' };
  if (!hasDevice) return { type: 'stuck', why: NO_DEVICE };
  return silentMs >= nextTurnAtMs(facts)
    ? { type: 'stonith' }
    : { type: 'wait', why: 'it has its turn to power this node off' };
}
