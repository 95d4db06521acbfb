import * as z from 'zod/mini';

const requestSchema = z.object({
  id: z.string(),
  action: z.enum([
    'start',
    'stop',
    'restart',
    'provision',
    'unprovision',
    'purge',
    'clear',
    'switch',
    'giveback',
  ]),
  /** The one node that it is for. Absent if it is for the service wherever it runs. */
  node: z.optional(z.string()),
  /** For a switch: where to. */
  to: z.optional(z.array(z.string())),
  /** Absent if the request is for the whole service. */
  rids: z.optional(z.array(z.string())),
  /** Act at once, without waiting for parents or children. */
  local: z.optional(z.boolean()),
  /** Leave what the nodes share to the leader. */
  follower: z.optional(z.boolean()),
  /** Stop standby resources too, and do not wait for parents or children. */
  force: z.optional(z.boolean()),
  /** A forced move, which does not wait for a last sync. */
  skipsSync: z.optional(z.boolean()),
  keepStarted: z.optional(z.boolean()),
});
/** Something to do once, even to a frozen service. */
export type Request = z.infer<typeof requestSchema>;

export const destroysData = (action: string): boolean => action === 'unprovision' || action === 'purge';

export const startsSomething = ({
  action,
  local,
  keepStarted,
}: Pick<Request, 'local' | 'keepStarted'> & { action: string }): boolean =>
  ['start', 'restart', 'switch', 'giveback'].includes(action) ||
  (action === 'provision' && (!local || keepStarted === true));

const standingSchema = z.object({
  /** A Volume is up without a consumer, or a flex service runs on a node on top of its `flex_target`. */
  started: z.optional(z.boolean()),
  stopped: z.optional(z.boolean()),
  /** Nothing is started, stopped or repaired, except on request. */
  frozen: z.optional(z.boolean()),
  unprovisioned: z.optional(z.boolean()),
  /** The resources that were started or stopped apart from the rest. */
  resources: z.optional(z.record(z.string(), z.enum(['started', 'stopped']))),
});

export type InstanceOrders = z.infer<typeof standingSchema>;

const pinSchema = z.object({
  revision: z.number(),
  /** That revision's spec. A copy, so that the order means the same in a backup, and when the Revision has gone. */
  config: z.record(z.string(), z.unknown()),
  /** Why the rollout failed. Absent if an operator has ordered the rollback. */
  cause: z.optional(z.string()),
});

const rolloutOrdersSchema = z.object({
  /** No instance takes a change. */
  paused: z.optional(z.boolean()),
  /** The target that is to go on past its canaries, and past the last instance that is ready. */
  promoted: z.optional(z.string()),
  /** A new value gives the instances that have failed their trial another. */
  retry: z.optional(z.string()),
  /** A rollback: this runs in place of the spec, until the spec next changes. */
  pin: z.optional(pinSchema),
});
export type RolloutOrders = z.infer<typeof rolloutOrdersSchema>;

export const ordersSchema = z.object({
  /** Nothing is started or stopped until the next order: the service was only created, or an order was aborted. */
  hold: z.optional(z.enum(['created', 'aborted'])),
  ...standingSchema.shape,
  /** What was ordered for single nodes of a service that has several. */
  nodes: z.optional(z.record(z.string(), standingSchema)),
  /** The latest request. The status says how it went. */
  request: z.optional(requestSchema),
  /** These are for the leader, and do not reach the instances. */
  rollout: z.optional(rolloutOrdersSchema),
  /** The deletion does not wait for resources that fail to stop. */
  forceDelete: z.optional(z.boolean()),
});
/** What operators have ordered. It stands beside the spec, and no apply changes it. */
export type Orders = z.infer<typeof ordersSchema>;

export const requestResultSchema = z.object({
  id: z.string(),
  /** Absent if the request succeeded. */
  error: z.optional(z.string()),
});
export type RequestResult = z.infer<typeof requestResultSchema>;
