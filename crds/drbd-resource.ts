import * as z from 'zod/mini';
import { ageColumn, type Kind, nameColumn, objectSchema } from './kind.js';
import type { KedgeObject } from './meta.js';
import { type SyncSet, syncSetSchema } from './replication.js';

// What the nodes of one DRBD resource agree on. Each changes it by compare-and-swap, so of two nodes that have
// lost each other only one can strike the other off, and only that one may write alone.

const copySchema = z.object({
  node: z.string(),
  address: z.string(),
  /** The node has DRBD's metadata on its disk. */
  isMade: z.optional(z.boolean()),
});
export type DrbdCopy = z.infer<typeof copySchema>;

const specSchema = z.object({
  /** The path of the Service or Volume that declares it. */
  owner: z.string(),
  minor: z.number(),
  port: z.number(),
  /** There are two. A copy's index is its node id. */
  copies: z.array(copySchema),
  /** Its members are the current copies: each has every acknowledged write. Absent while that is not known. */
  syncSet: z.optional(syncSetSchema),
  /** The node from which the other has taken over, with every write that had been acknowledged. */
  superseded: z.optional(z.string()),
  /** No copy has any data, and this node's is about to become the first. */
  initialises: z.optional(z.string()),
  /** On an operator's word, this node's copy is promoted although it is outdated. */
  forces: z.optional(z.string()),
  /** On an operator's word, this node gives up what it has written apart from the other. */
  discards: z.optional(z.string()),
});
export type DrbdRecord = z.infer<typeof specSchema>;
export type DrbdResource = KedgeObject<DrbdRecord>;

/** DRBD's protocol C waits for every connected copy. */
export const syncSetOf = (members: readonly string[]): SyncSet => ({
  members: members.toSorted(),
  acks: members.length,
});

export const currentCopiesOf = ({ syncSet }: DrbdRecord): string[] => syncSet?.members ?? [];

export const hasCopy = ({ copies }: DrbdRecord, node: string): boolean =>
  copies.some((copy) => copy.node === node);

/** Why one node's copy must not be destroyed while the others stay, as a clause, if it must not. */
export function whyCopyIsNeeded(
  { metadata: { name }, spec }: DrbdResource,
  node: string,
): string | undefined {
  const isMade = spec.copies.some((copy) => copy.node === node && copy.isMade);
  if (spec.syncSet ? currentCopiesOf(spec).join() !== node : !isMade) return undefined;
  return `the copy of ${name} on ${node} ${spec.syncSet ? 'is' : 'may be'} the only current one; wait until the other is current too, or add --force to lose what that lacks`;
}

export const drbdReportSchema = z.object({
  /** Of its DrbdResource. The rest is absent where DRBD does not have the resource up. */
  name: z.string(),
  isPrimary: z.optional(z.boolean()),
  /** In DRBD's own words, such as `UpToDate`. */
  disk: z.optional(z.string()),
  peerDisk: z.optional(z.string()),
  /** The last two are DRBD's refusals to join the copies. */
  connection: z.optional(z.enum(['connected', 'apart', 'split brain', 'refused'])),
  resyncPercent: z.optional(z.number()),
  /** What Kedge cannot do for this copy, as a clause. */
  fault: z.optional(z.string()),
});
/** What one node sees of a DRBD resource. */
export type DrbdReport = z.infer<typeof drbdReportSchema>;

export const drbdResourceKind: Kind<DrbdResource> = {
  name: 'DrbdResource',
  short: 'drbd',
  namespaced: false,
  declarable: false,
  hasStatus: false,
  schema: objectSchema(
    'DrbdResource',
    'Where the copies of a DRBD disk are, and which of them are current.',
    {
      name: z.string(),
      spec: specSchema,
    },
  ),
  columns: [
    nameColumn,
    { header: 'OWNER', cell: ({ spec }) => spec.owner },
    { header: 'COPIES', cell: ({ spec }) => spec.copies.map(({ node }) => node).join() },
    { header: 'CURRENT', cell: ({ spec }) => currentCopiesOf(spec).join() || '-' },
    { header: 'MINOR', cell: ({ spec }) => String(spec.minor) },
    { header: 'PORT', cell: ({ spec }) => String(spec.port) },
    ageColumn,
  ],
};
