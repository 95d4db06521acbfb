import * as z from 'zod/mini';

// What the leader and the nodes tell each other about a service with `topology: replicated`.

export const roleSchema = z.enum(['primary', 'replica']);
export type Role = z.infer<typeof roleSchema>;

const copySchema = z.object({
  isEmpty: z.optional(z.boolean()),
  /** Names the database that it is a copy of, for people too. Copies of different lineages have nothing in common. */
  lineage: z.optional(z.string()),
  /** The term of the primary that wrote its newest data, if the driver can tell. */
  term: z.optional(z.number()),
  /** How far it has got, compared number by number. Absent while it has only been identified. */
  position: z.optional(z.array(z.number())),
});
/** What one node has of the data. */
export type Copy = z.infer<typeof copySchema>;

export const syncSetSchema = z.object({
  members: z.array(z.string()),
  /** How many of them must have a commit before it is acknowledged. */
  acks: z.number(),
});
export type SyncSet = z.infer<typeof syncSetSchema>;

const syncOrderSchema = z.object({
  ...syncSetSchema.shape,
  /** There are fewer replicas than `min_replicas`. */
  refusesWrites: z.optional(z.boolean()),
  /** The record's serial when this was last changed. */
  serial: z.number(),
});
/** The synchronous set that the primary is to have. */
export type SyncOrder = z.infer<typeof syncOrderSchema>;

const bulletinSchema = z.object({
  /** Whether each replica may be promoted, where the primary has a say in that. */
  promotable: z.record(z.string(), z.boolean()),
  /** What the replicas need in order to follow, in the driver's own terms. */
  properties: z.record(z.string(), z.string()),
});
/** What a primary's driver tells the other nodes. It outlives that primary, until the next one serves. */
export type Bulletin = z.infer<typeof bulletinSchema>;

export const replicationRecordSchema = z.object({
  /** Grows with each change of the record. */
  serial: z.number(),
  /** Grows with each election. */
  term: z.number(),
  phase: z.enum(['electing', 'promoting', 'serving', 'demoting']),
  /** While electing, the last one. Absent until the first election has ended. */
  primary: z.optional(z.string()),
  /** Where the replicas reach it. */
  address: z.optional(z.string()),
  /** The nodes that are to have a copy. */
  nodes: z.array(z.string()),
  /** Why the last primary has given up the role, or is doing so. */
  cause: z.optional(z.enum(['lost', 'failed', 'stopped', 'planned'])),
  /** The node that is to be the next primary, and the request that has asked for it. */
  target: z.optional(
    z.object({
      node: z.string(),
      requestId: z.optional(z.string()),
      /** The primary stays until that node has reported on this serial, and so has shown that it is well now. */
      askedAt: z.optional(z.number()),
    }),
  ),
  lineage: z.optional(z.string()),
  /** No node has any data, so the primary creates it. */
  initialises: z.optional(z.boolean()),
  /** The last term in which a primary is known to have been promoted, and whether that was `primary`. */
  servedTerm: z.optional(z.number()),
  hasServed: z.optional(z.boolean()),
  /** The last term that began without a quorum's word. A copy that diverged before it may hold commits, and is kept. */
  forcedTerm: z.optional(z.number()),
  /** Every acknowledged commit is on the primary and on `acks` of these. Absent if replication is asynchronous. */
  syncSet: z.optional(syncSetSchema),
  syncOrder: z.optional(syncOrderSchema),
  bulletin: z.optional(bulletinSchema),
});
/**
 * Who is primary, and who may be next. Each of a service's Instances has the same copy in its spec, so the record
 * changes in the same transaction as the claims.
 */
export type ReplicationRecord = z.infer<typeof replicationRecordSchema>;

const followerSchema = z.object({
  /** It has caught up once, and gets the log as it is written. */
  isStreaming: z.boolean(),
  lagBytes: z.optional(z.number()),
});
export type Follower = z.infer<typeof followerSchema>;

export const replicationReportSchema = z.object({
  /** The term that this is about. */
  term: z.number(),
  /**
   * One that is `down` is about to be started, and a `stopped` one is not. A `detached` copy follows nobody, and has told its position. One that is `joining` is on its way to another
   * state, and one that is `rebuilding` is being rewound or cloned. `declined` is for a node that was elected, and
   * cannot vouch for its data any more.
   */
  state: z.enum([
    'stopped',
    'down',
    'joining',
    'rebuilding',
    'failed',
    'detached',
    'declined',
    'following',
    'primary',
  ]),
  /** The driver can keep a synchronous set. */
  canSync: z.optional(z.boolean()),
  /** Of a detached copy. */
  copy: z.optional(copySchema),
  /** Of a primary. */
  lineage: z.optional(z.string()),
  /** It has given up the role in good order. */
  hasSteppedDown: z.optional(z.boolean()),
  /** Of a replica: how much it has yet to apply. */
  lagBytes: z.optional(z.number()),
  /** Of a primary whose driver can tell: the replicas that are connected. */
  followers: z.optional(z.record(z.string(), followerSchema)),
  /** Of a primary: it was promoted so recently that a replica which is not connected may be on its way. */
  awaitsFollowers: z.optional(z.boolean()),
  /** Of a primary: the serial of the order that is in force, and whose members have all that came before it. */
  settledOrder: z.optional(z.number()),
  /** Of a primary. */
  bulletin: z.optional(bulletinSchema),
  /** Of a driver that scores its nodes. A score breaks ties, and a node with a negative one, or none, is not promoted. */
  promotion: z.optional(z.object({ score: z.optional(z.number()) })),
});
export type ReplicationReport = z.infer<typeof replicationReportSchema>;

/** Whether the record has this node be the primary now. */
export const isAssignedPrimary = (record: ReplicationRecord | undefined, node: string | undefined): boolean =>
  (record?.phase === 'promoting' || record?.phase === 'serving') && record.primary === node;

/** Whether a commit waits for this replica or its like, so that it may take over. */
export const isSynchronous = ({ syncSet, syncOrder }: ReplicationRecord, node: string): boolean =>
  (syncSet?.acks ?? 0) > 0 &&
  syncSet?.members.includes(node) === true &&
  syncOrder?.members.includes(node) === true;

/** Positive if the first is further. */
export function comparePositions(a: readonly number[], b: readonly number[]): number {
  const index = a.findIndex((part, at) => part !== b[at]);
  return index < 0 ? a.length - b.length : (a[index] ?? 0) - (b[index] ?? Number.NEGATIVE_INFINITY);
}
