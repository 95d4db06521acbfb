import type { MembershipSpec } from '../../../crds/membership.js';
import type { GuardStatus } from '../guard/protocol.js';
import { marginMs } from '../membership/members.js';

/** How long each peer has been silent, from the statuses of the guard. */
export class PeerSilence {
  #silences = new Map<string, number>();
  #takenAt: number | undefined;

  take({ peers }: GuardStatus, { terms, keepaliveMs }: MembershipSpec, now: number): void {
    // Added up in small steps, so that a pause of the daemon or the guard is not held against a peer.
    const elapsedMs = Math.min(now - (this.#takenAt ?? now), 2 * keepaliveMs);
    this.#takenAt = now;
    const silenceOf = (node: string): number => {
      const before = this.#silences.get(node);
      if (before === undefined) return 1;
      // A link shows as down only after the margin.
      return before === 0 ? marginMs(terms) : before + elapsedMs;
    };
    this.#silences = new Map(
      Object.entries(peers).map(([node, { links }]) => [
        node,
        Object.values(links).some(({ rx, tx }) => rx || tx) ? 0 : silenceOf(node),
      ]),
    );
  }

  isHeard(node: string): boolean {
    return this.#silences.get(node) === 0;
  }

  silentMs(node: string): number {
    return this.#silences.get(node) ?? 0;
  }
}
