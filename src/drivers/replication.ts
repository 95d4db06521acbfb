import type { Link } from './sync-link.js';

export type TargetGroup = 'nodes' | 'drpnodes' | 'local';

/** The target that is on the sending node itself. No node can have this name. */
export const LOCAL_TARGET = '(local)';

/** What a driver must remember from sync to sync. It outlives a reboot. */
interface Remembering<Memo> {
  memo: { get(): Memo | undefined; set(memo: Memo): Promise<void> };
}

export interface Sending<Memo> extends Remembering<Memo> {
  node: string;
  isFull: boolean;
  /** Every declared target, whether or not this run is for it. */
  targets: string[];
  /** Does the work for all of this run's targets at once. Gives those for which it worked. */
  toEach(work: (link: Link, target: string) => Promise<void>): Promise<string[]>;
}

export interface Receiving<Memo> extends Remembering<Memo> {
  link: Link;
  from: string;
  /** The mount points of the instance's filesystems that are down. */
  unmounted: string[];
  /** Tells where data was put that the transfer would have overwritten. */
  kept(place: string): Promise<void>;
}

/** What this node knows of one sync resource. Times are on the wall clock. */
export interface SyncRecord {
  /** What the copies are of. */
  source?: string;
  /** By target, when the last sync that reached it began. */
  copies: Record<string, number>;
  /** By target, why the latest sync did not. */
  faults: Record<string, string>;
  /** Where this node has lately put diverged data. */
  kept?: string[];
  memo?: unknown;
}

export interface SyncState {
  record: SyncRecord | undefined;
  /** A late reference in its keywords has no value yet, as just after the daemon's start. */
  isUnresolved: boolean;
  /** Empty unless this node is the one that sends. */
  targets: string[];
}

/** Sorts by time, and is valid in the names of snapshots and files. */
export function stampOf(date = new Date()): string {
  return date.toISOString().replace(/[-:.]/g, '');
}

/** For datasets and paths alike. */
export function isWithin(inner: string, outer: string): boolean {
  return inner === outer || inner.startsWith(outer.endsWith('/') ? outer : `${outer}/`);
}

export const overlap = (a: string, b: string): boolean => isWithin(a, b) || isWithin(b, a);
