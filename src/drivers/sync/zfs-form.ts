import type { Key } from '../zfs/encryption.js';
import type { Dataset, Snapshot } from '../zfs/zfs.js';
import { type Form, isSyncMark, type Offered } from './zfs-protocol.js';

// Which form of stream a receiver asks for.

/** The features that the receiving pool has. */
export interface PoolFeatures {
  largeBlocks: boolean;
  encryption: boolean;
}

/** The last snapshot up to `base` that a finished sync has left, as only those say whether they are exact. */
export function lastSynced({ snapshots }: Dataset, base: Snapshot): Snapshot | undefined {
  return snapshots.slice(0, snapshots.indexOf(base) + 1).findLast(({ mark }) => isSyncMark(mark));
}

/**
 * An increment must be of the form that made the copy. ZFS refuses a raw one unless both ends have the same IV set.
 * It does not refuse one with -L from a copy whose blocks were split, and then empties the files of one large block.
 */
export function incrementForm({ snapshots }: Offered, present: Dataset, base: Snapshot): Form {
  const theirs = (own?: Snapshot) => snapshots.find(({ guid }) => guid === own?.guid);
  if (base.ivset && base.ivset === theirs(base)?.ivset) return 'raw';
  const synced = lastSynced(present, base);
  return synced?.isExact && theirs(synced)?.isExact ? 'large' : 'plain';
}

export interface Landing {
  name: string;
  features: PoolFeatures;
  /** That of the dataset which is there now. */
  key?: Key;
  parentKey?: Key;
  /** The parent has the sender's key, which this node need not be able to load. */
  isParentRaw: boolean;
}

/** Throws if the data, or the dataset that it replaces, would lose its encryption. */
export function wholeForm(
  { traits }: Offered,
  { name, features, key, parentKey, isParentRaw }: Landing,
): Form {
  const inherits = parentKey !== undefined && !isParentRaw;
  if (traits?.key && (!inherits || key?.root === name)) {
    if (features.encryption) return 'raw';
    throw new Error(
      `the source of ${name} is encrypted, and the pool ${name.split('/')[0]} has no encryption feature`,
    );
  }
  if (key && !inherits)
    throw new Error(
      `${name} is encrypted, and what would replace it is not; ${traits ? 'rename it to accept a plaintext copy' : 'upgrade Kedge on the sender'}`,
    );
  return traits?.isOpenZfs && features.largeBlocks ? 'large' : 'plain';
}

/** Where a raw copy finds its key. This node's own choice comes first, and no peer makes it fetch a URL. */
export function keyLocationFor({ traits }: Offered, { key, parentKey }: Landing): string | undefined {
  const { isInherited, location } = traits?.key ?? {};
  const theirs = location?.startsWith('file://') ? location : undefined;
  return key?.location ?? (isInherited ? parentKey?.location : undefined) ?? theirs;
}
