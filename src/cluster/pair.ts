import type { Roster } from '../../crds/membership.js';
import { NO_DEVICE } from '../stonith/stonith.js';
import { memberOf } from './roster.js';

// What one of two voters does when the other falls silent, as neither can evict the other by vote. Pure.

export interface PairFacts {
  roster: Roster;
  self: string;
  /** How long nothing has come from the partner, on any link. */
  silentMs: number;
  /**
   * This daemon has had both the store and the partner's beats. A node that boots into a split has not: it
   * may be the one that was just powered off, and its copy of the store may be old.
   */
  hasMet: boolean;
  hasDevice: boolean;
  /** How much longer the second voter waits, so that the first wins a split. */
  delayMs: number;
}

export type PairStep =
  | { type: 'none' }
  /** It stepped out with nothing running, and took the quorum of Kedge's own etcd along. */
  | { type: 'go on alone' }
  | { type: 'stonith' }
  | { type: 'wait' | 'stuck'; why: string };

/** The only other node that has a vote or a part in etcd, if this one votes and there is just one. */
export function partnerOf({ terms, etcdNodes }: Roster, self: string): string | undefined {
  const others = new Set([...terms.voters, ...etcdNodes].filter((node) => node !== self));
  return terms.voters.includes(self) && others.size === 1 ? [...others][0] : undefined;
}

export function nextPairStep({ roster, self, silentMs, hasMet, hasDevice, delayMs }: PairFacts): PairStep {
  const { terms, etcdNodes } = roster;
  const member = memberOf(roster, partnerOf(roster, self) ?? '');
  const isHarmless = member?.absence && etcdNodes.length === 0;
  if (!member || isHarmless || silentMs < terms.deadtimeMs) return { type: 'none' };
  if (!hasMet) return { type: 'stuck', why: 'this daemon has not been in touch with it since it started' };
  if (member.absence === 'shut down' || member.isConfirmedDown) return { type: 'go on alone' };
  if (!hasDevice) return { type: 'stuck', why: NO_DEVICE };
  const [first] = terms.voters;
  return first === self || silentMs >= terms.deadtimeMs + delayMs
    ? { type: 'stonith' }
    : { type: 'wait', why: 'it has the first turn to power this node off' };
}
