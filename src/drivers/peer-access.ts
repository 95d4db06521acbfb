import type { DrbdCopy, DrbdRecord, DrbdResource } from '../../crds/drbd-resource.js';
import { hasCode } from '../errors.js';

/** What a replicated disk has of the cluster. Unlike the rest of a resource's view, it stays good after the call. */
export interface PeerAccess {
  /** This node, and the path of the object. */
  node: string;
  owner: string;
  /** The object's `nodes`, and then its `drpnodes`. */
  nodes(): string[];
  /** Whether this node has started the disk, or is starting it. */
  isStarted(): boolean;
  /** The same, and it has the claim and the lease for that. */
  isOwner(): boolean;
  /** Whether the unprovision under way is for this node alone, and is not forced. */
  sparesLastCopy(): boolean;
  records: DrbdRecords;
  /** The same on every node, and for that purpose alone. It changes with the peers' CA. */
  key(purpose: string): Buffer;
}

/** The DrbdResources, as the store has them at this very moment. */
export interface DrbdRecords {
  read(name: string): Promise<DrbdResource | undefined>;
  /** Does nothing if another node is quicker. A minor and a port that are wished for are given if they are free. */
  create(
    name: string,
    wish: Pick<DrbdRecord, 'owner' | 'copies'> & Partial<Pick<DrbdRecord, 'minor' | 'port'>>,
  ): Promise<void>;
  /** These two throw `conflict` if the record has changed since it was read. Even an equal one is written. */
  replace(found: DrbdResource, spec: DrbdRecord): Promise<DrbdResource>;
  remove(found: DrbdResource): Promise<unknown>;
  /** The name of the resource that has the port, if one has. */
  userOfPort(port: number): Promise<string | undefined>;
  /** Those of the nodes that could have a copy, in their order. */
  eligibleAmong(nodes: readonly string[]): Promise<DrbdCopy[]>;
}

export async function untilNoConflict<T>(signal: AbortSignal, attempt: () => Promise<T>): Promise<T> {
  for (;;) {
    signal.throwIfAborted();
    try {
      return await attempt();
    } catch (error) {
      if (!hasCode(error, 'conflict')) throw error;
    }
  }
}
