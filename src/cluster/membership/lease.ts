import type { Listeners } from '../../util/listeners.js';

/** This node's lease to run exclusive instances, as its guard last told it. */
export interface Lease {
  /** Everything exclusive is to be down. */
  readonly isFenced: boolean;
  /** The node has learned that the others have gone on without it. */
  readonly isEvicted: boolean;
  /** The last lease that was heard of has run out. Within moments, the guard renews it or the node is fenced. */
  readonly isInDoubt: boolean;
  /** The time from the end of the lease until another node may start what this one runs. */
  readonly marginMs: number;
  /** Whether what was claimed at an epoch may be started at this very moment. */
  covers(epoch: number): boolean;
  /** Called when `isFenced` changes, and when a lease comes after a time without one. */
  readonly changes: Listeners<void>;
  /** Called when a peer is heard again, or the membership changes. Either may follow a partition. */
  readonly reunions: Listeners<void>;
}
