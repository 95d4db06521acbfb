import * as z from 'zod/mini';
import { ageColumn, type Kind, nameColumn, objectSchema } from './kind.js';
import type { KedgeObject } from './meta.js';

const endpointSchema = z.object({ address: z.string(), port: z.number() });
export type Endpoint = z.infer<typeof endpointSchema>;

const quorumSettingsSchema = z.object({ voters: z.array(z.string()), deadtimeMs: z.number() });
/** Whose acks let a node run exclusive instances, and whose votes evict it, after how long. */
export type QuorumSettings = z.infer<typeof quorumSettingsSchema>;

const watchdogSchema = z.object({ device: z.string(), timeoutMs: z.number() });
export type WatchdogSetting = z.infer<typeof watchdogSchema>;

const memberSchema = z.object({
  /** `port` is the first of the node's five. */
  ...endpointSchema.shape,
  /** Where it takes beats, beside its own address, by section. */
  links: z.record(z.string(), endpointSchema),
  isWitness: z.optional(z.boolean()),
  canVote: z.boolean(),
  epoch: z.number(),
  /** The epoch with which it last came in. Claims from before that are void. */
  firstEpoch: z.number(),
  /** The quorum settings that the node adopted with its epoch. They follow the cluster's, a step behind. */
  terms: quorumSettingsSchema,
  /** The longest dead time that the node has had since it came in. Its present lease may still rest on that. */
  longestDeadtimeMs: z.number(),
  /** The voters who refuse its epoch. */
  votes: z.array(z.string()),
  /** Why it is out. None of its exclusive instances runs then. */
  absence: z.optional(z.enum(['joining', 'evicted', 'shut down'])),
  /** A stonith device or an operator has said that it is off, so that nothing at all runs there. */
  isConfirmedDown: z.optional(z.boolean()),
  /** Why that is needed and has not happened. */
  stonith: z.optional(z.object({ failures: z.number(), obstacle: z.string() })),
  /** It is being powered off with no eviction first, and must start nothing if it boots before that is noted. */
  isBeingFenced: z.optional(z.boolean()),
  /** As its settings ask for it. */
  watchdog: z.optional(watchdogSchema),
  /** The node's guard confirms that the host resets this long after its lease ends, unless nothing exclusive runs. */
  watchdogMs: z.optional(z.number()),
  watchdogFault: z.optional(z.string()),
  /** That time has passed since its eviction. */
  hasWatchdogRunOut: z.optional(z.boolean()),
  isDaemonDown: z.optional(z.boolean()),
  isLeaving: z.optional(z.boolean()),
});
export type Member = z.infer<typeof memberSchema>;

const membershipSpecSchema = z.object({
  members: z.record(z.string(), memberSchema),
  terms: quorumSettingsSchema,
  keepaliveMs: z.number(),
  /** Epochs are never used twice, even by a node that leaves and joins again. */
  lastEpoch: z.number(),
  /** The node that is to run the cluster-wide controllers. */
  leader: z.optional(z.string()),
  /** The nodes that are to run an etcd: the voters, and one that is becoming one. Empty with an etcd of the user's. */
  etcdNodes: z.array(z.string()),
  /** How often one node has gone on alone with its etcd, which outdates the data of all others. */
  recoveries: z.optional(z.number()),
});
export type MembershipSpec = z.infer<typeof membershipSpecSchema>;

/** There is one Membership, so that every change to it is one compare-and-swap. A lone node has none. */
export const MEMBERSHIP_OBJECT = 'cluster';

export type Membership = KedgeObject<MembershipSpec>;

export const membershipKind: Kind<Membership> = {
  name: 'Membership',
  short: 'membership',
  namespaced: false,
  declarable: false,
  hasStatus: false,
  schema: objectSchema('Membership', "The cluster's nodes, with their epochs, voters and votes.", {
    name: z.literal(MEMBERSHIP_OBJECT),
    spec: membershipSpecSchema,
  }),
  columns: [
    nameColumn,
    { header: 'NODES', cell: ({ spec }) => Object.keys(spec.members).join(',') },
    { header: 'VOTERS', cell: ({ spec }) => spec.terms.voters.join(',') },
    { header: 'LEADER', cell: ({ spec }) => spec.leader ?? '-' },
    ageColumn,
  ],
};
