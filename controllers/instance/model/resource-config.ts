import type { KeywordTexts } from '../../../src/config/language/keyword.js';
import type { NestedLimits } from './declared-limits.js';

/** A resource's evaluated keywords. Plain data: the ledger keeps it for as long as the resource runs. */
export interface ResourceConfig {
  rid: string;
  driver: string;
  objectId: string;
  texts: KeywordTexts;
  /** The keywords whose text still holds a late reference. */
  late?: string[];
  /** Resources start in the order of this text, and stop in reverse. */
  rank: string;
  /** Neighbours with the same batch are started and stopped together. */
  batch?: string;
  /** The resources before this one that it may stand on. */
  foundations: string[];
  /** Absent if no pg_* keyword applies to the resource. */
  limits?: NestedLimits;
  /** In a replicated service: whether this is the resource that replicates, or one beside it. */
  inReplicaSet?: 'replicates' | 'accompanies';
  /** Of this node's copy of a replicated disk, which has no section of its own: the id of that disk. */
  copyOf?: string;
  /** The same of a SCSI reservation. */
  reservationOf?: string;
  /** Its data lies on a replicated disk. */
  isOnReplicatedDisk?: boolean;
}

/** The id under which users declare the resource, and name it in orders. */
export const sectionOf = ({ copyOf, reservationOf, rid }: ResourceConfig): string =>
  copyOf ?? reservationOf ?? rid;
