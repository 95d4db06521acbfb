import * as z from 'zod/mini';
import type { KeywordSpec } from './keywords.js';
import { ageColumn, type Kind, nameColumn, objectSchema } from './kind.js';
import { type KedgeObject, statusShape } from './meta.js';
import { ordersSchema, requestResultSchema } from './orders.js';

export const availabilitySchema = z.enum(['up', 'down', 'warn', 'n/a', 'undef', 'stdby up', 'stdby down']);
export type Availability = z.infer<typeof availabilitySchema>;

const resourceStatusSchema = z.object({
  type: z.string(),
  label: z.string(),
  status: availabilitySchema,
  /** Absent for a resource with nothing to provision. */
  provisioned: z.optional(z.boolean()),
  /** Restarts since the resource was last started on purpose. */
  restarts: z.optional(z.number()),
  log: z.optional(z.array(z.object({ level: z.enum(['info', 'warn', 'error']), message: z.string() }))),
  info: z.optional(z.record(z.string(), z.union([z.string(), z.number()]))),
  optional: z.optional(z.boolean()),
  disable: z.optional(z.boolean()),
  standby: z.optional(z.boolean()),
  monitor: z.optional(z.boolean()),
  encap: z.optional(z.boolean()),
  /** An operator stopped this resource apart from the rest. */
  stopped: z.optional(z.boolean()),
  tags: z.optional(z.array(z.string())),
  subset: z.optional(z.string()),
  /** For a task. Times are RFC 3339. */
  runs: z.optional(
    z.object({
      running: z.number(),
      schedule: z.optional(z.string()),
      lastAt: z.optional(z.string()),
      lastResult: z.optional(z.string()),
      nextAt: z.optional(z.string()),
    }),
  ),
});
export type ResourceStatus = z.infer<typeof resourceStatusSchema>;

const failureSchema = z.object({
  rid: z.string(),
  action: z.string(),
  message: z.string(),
  /** The end of what the resource printed. */
  output: z.string(),
});
export type ResourceFailure = z.infer<typeof failureSchema>;

/** What is known of one object on one node. A Service's status repeats it for each node. */
export const instanceReportShape = {
  avail: availabilitySchema,
  overall: availabilitySchema,
  /** `idle`, what is under way (`starting`), or what went wrong (`start failed`). */
  state: z.string(),
  message: z.string(),
  resources: z.record(z.string(), resourceStatusSchema),
  failure: z.optional(failureSchema),
  frozen: z.optional(z.boolean()),
  provisioned: z.optional(z.enum(['true', 'false', 'mixed', 'n/a'])),
  /** Until this time, a task has asked that trouble raise no alarm. */
  snoozedUntil: z.optional(z.string()),
  /** The latest request that has ended here. */
  request: z.optional(requestResultSchema),
};
export type InstanceReport = z.infer<z.ZodMiniObject<typeof instanceReportShape>>;

const specSchema = z.object({
  node: z.string(),
  owner: z.object({ kind: z.string(), name: z.string(), uid: z.string() }),
  target: z.enum(['started', 'stopped']),
  orders: z.optional(ordersSchema),
  /** The owner's spec. A copy, so that instances can take a change one at a time. */
  config: z.record(z.string(), z.unknown()),
});
export type InstanceSpec = Omit<z.infer<typeof specSchema>, 'config'> & { config: KeywordSpec };

const statusSchema = z.object({ ...statusShape, ...instanceReportShape });
export type InstanceStatus = z.infer<typeof statusSchema>;

export type Instance = KedgeObject<InstanceSpec, InstanceStatus>;

export const INSTANCE_FINALIZER = 'kedge/stop-resources';

export function instanceName(owner: { name: string; short: string }, node: string): string {
  return `${owner.name}.${owner.short}@${node}`;
}

export const instanceKind: Kind<Instance> = {
  name: 'Instance',
  short: 'instance',
  namespaced: true,
  declarable: false,
  hasStatus: true,
  finalizers: [INSTANCE_FINALIZER],
  schema: objectSchema('Instance', 'One object on one node: its target and what was observed.', {
    name: z.string(),
    spec: specSchema,
    status: statusSchema,
  }),
  columns: [
    nameColumn,
    { header: 'TARGET', cell: ({ spec }) => spec.target },
    { header: 'AVAIL', cell: ({ status }) => status?.avail ?? 'undef' },
    { header: 'STATE', cell: ({ status }) => status?.state ?? 'init' },
    ageColumn,
    { header: 'MESSAGE', cell: ({ status }) => status?.message ?? '' },
  ],
};
