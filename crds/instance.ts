import * as z from 'zod/mini';
import { drbdReportSchema } from './drbd-resource.js';
import type { KeywordSpec } from './keywords.js';
import { ageColumn, type Kind, nameColumn, objectSchema } from './kind.js';
import { type KedgeObject, statusShape } from './meta.js';
import { ordersSchema, requestResultSchema } from './orders.js';
import { type Role, replicationRecordSchema, replicationReportSchema, roleSchema } from './replication.js';
import { lagWordOf, type RoleStatus, roleStatusOf, syncWordOf } from './role-status.js';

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
  /** What has failed, of which `log` tells people. */
  fault: z.optional(z.enum(['start', 'stop', 'upkeep'])),
  /** Whether its `ready` probe passes. Absent if it has none, or is not started. */
  ready: z.optional(z.boolean()),
  /** It has died again and again, and has yet to stay up. */
  crashLoop: z.optional(z.boolean()),
  /** The Configs and Secrets that have changed since it read them, such as `sec/db`. */
  outdated: z.optional(z.array(z.string())),
  /** Of a started balancer: the services to whose endpoints it sends traffic. */
  follows: z.optional(z.array(z.string())),
  /** The tickets of the leaving endpoints that it has finished with. */
  drained: z.optional(z.array(z.string())),
  /** Of a sync: the nodes that have a copy from this one, and the targets that have none. */
  reach: z.optional(z.object({ synced: z.array(z.string()), unsynced: z.array(z.string()) })),
  drbd: z.optional(drbdReportSchema),
  optional: z.optional(z.boolean()),
  disable: z.optional(z.boolean()),
  standby: z.optional(z.boolean()),
  /** It runs only where the instance has this role. */
  role: z.optional(roleSchema),
  monitor: z.optional(z.boolean()),
  encap: z.optional(z.boolean()),
  /** What it provisions is made once, for all nodes. */
  shared: z.optional(z.boolean()),
  /** Of a shared resource: what its driver declares. */
  onBlockDevice: z.optional(z.boolean()),
  /** Of a SCSI reservation: the WWIDs of the disks that it has taken. */
  reserved: z.optional(z.array(z.string())),
  /** Of a resource on a shared disk: all that it lies on is among those. */
  isReserved: z.optional(z.boolean()),
  /** An operator stopped this resource apart from the rest. */
  stopped: z.optional(z.boolean()),
  /** Of an address with `wait_dns`: its records appear while the instance is still starting. */
  waitsForDns: z.optional(z.boolean()),
  tags: z.optional(z.array(z.string())),
  subset: z.optional(z.string()),
  /** For a task. Times are RFC 3339. */
  runs: z.optional(
    z.object({
      running: z.number(),
      /** The start of the oldest run that is under way. */
      runningSince: z.optional(z.string()),
      /** Of a task that runs by its schedule, and can be overdue: its `max_delay`. */
      maxDelayMs: z.optional(z.number()),
      schedule: z.optional(z.string()),
      lastAt: z.optional(z.string()),
      lastResult: z.optional(z.string()),
      /** The ends of this node's last success, and of a failure after it. */
      succeededAt: z.optional(z.string()),
      failure: z.optional(z.object({ at: z.string(), cause: z.string(), isUnsure: z.optional(z.boolean()) })),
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

/** `idle`, what is under way, what the instance waits for, or what went wrong. */
export type InstanceState =
  | 'init'
  | 'idle'
  | 'lost'
  | 'shut down'
  | 'starting'
  | 'stopping'
  | 'provisioning'
  | 'unprovisioning'
  | 'running'
  | 'syncing'
  | 'promoting'
  | 'demoting'
  | 'following'
  | `wait ${'peers' | 'voters' | 'leader' | 'parents' | 'children' | 'priors' | 'balancers'}`
  | `${string} failed`;

/** The schema stays open, as a later release may have more states. */
const stateSchema = z.string() as z.ZodMiniType as z.ZodMiniType<InstanceState>;

const servingSchema = z.object({
  /** One that is `leaving` is about to stop, and waits for the balancers to finish its connections. */
  state: z.enum(['ready', 'unready', 'leaving']),
  /** Tells this departure from earlier ones. Balancers report it back. */
  ticket: z.optional(z.string()),
  /** From `endpoint_address` and `endpoint_port`. */
  address: z.optional(z.string()),
  port: z.optional(z.number()),
});
export type Serving = z.infer<typeof servingSchema>;

/** One running instance. Only those that are `ready` may be sent anything new. */
export interface Endpoint extends Pick<Serving, 'state' | 'ticket' | 'port'> {
  /** The service, or the slice, that it is an instance of. */
  service: string;
  node: string;
  address: string;
  /** Of a replicated service. */
  role?: Role;
}

const trialSchema = z.object({
  id: z.string(),
  /** Absent while it goes on. One that is `overdue` may still pass. */
  outcome: z.optional(z.enum(['passed', 'overdue', 'went bad'])),
  /** What went bad. */
  cause: z.optional(z.string()),
});
/** The time in which an instance shows that a change is good. */
export type TrialReport = z.infer<typeof trialSchema>;

/** What is known of one object on one node. A Service's status repeats it for each node. */
export const instanceReportShape = {
  avail: availabilitySchema,
  overall: availabilitySchema,
  state: stateSchema,
  message: z.string(),
  resources: z.record(z.string(), resourceStatusSchema),
  failure: z.optional(failureSchema),
  /** Whether it takes traffic. Absent if nothing of it runs. */
  serving: z.optional(servingSchema),
  /** Tells this boot of its node from earlier ones, whose reports stand until the node has written a new one. */
  boot: z.optional(z.string()),
  trial: z.optional(trialSchema),
  /** Of a replicated service, while the instance runs. */
  role: z.optional(roleSchema),
  replication: z.optional(replicationReportSchema),
  /** Something runs that the spec would have it restart. */
  runsOldSpec: z.optional(z.boolean()),
  /** By path, the versions of the Configs and Secrets whose files `validate` has passed or refused. */
  validated: z.optional(z.record(z.string(), z.number())),
  frozen: z.optional(z.boolean()),
  provisioned: z.optional(z.enum(['true', 'false', 'mixed', 'n/a'])),
  /** Until this time, a task has asked that trouble raise no alarm. */
  snoozedUntil: z.optional(z.string()),
  /** The latest request that has ended here. */
  request: z.optional(requestResultSchema),
  /** In a cluster: something of it may be up, and whether the node takes that down if it loses its lease. */
  holding: z.optional(z.enum(['fenced', 'unfenced'])),
  /** Of a Volume: the consumers that ask for it here, and the turn in which it was last started here. */
  heldBy: z.optional(z.array(z.string())),
  turn: z.optional(z.number()),
  /** Of a Volume: the first start that its data here descends from. The first release noted none. */
  origin: z.optional(z.string()),
  /** Of a Volume: the nodes that it has been synced with. A `current` one has all that was written here. */
  copies: z.optional(z.record(z.string(), z.enum(['current', 'older']))),
  /** It waits for a parent that is not on its way up: one that has failed, or that is to stay down. */
  parentIs: z.optional(z.enum(['failed', 'stopped'])),
  /** In a cluster: why another node had better run it. */
  yields: z.optional(z.enum(['start failed', 'monitor action', 'shut down'])),
};
export type InstanceReport = z.infer<z.ZodMiniObject<typeof instanceReportShape>>;

/** What may be left on a node that was not there to stop an instance. */
export function leftoversOf(report: InstanceReport | undefined): string {
  const listed = Object.entries(report?.resources ?? {})
    .filter(([, { disable, encap }]) => !disable && !encap)
    .map(([rid, { type, label }]) => `${rid} (${[type, label].filter(Boolean).join(' ')})`);
  return listed.join(', ') || 'its logs';
}

const claimSchema = z.object({
  /** The node's epoch when it was granted. */
  epoch: z.number(),
  /** The node is known to fence it, so the claim ends when the node is out. */
  isFenced: z.optional(z.boolean()),
  /** It ends once the node reports the instance down. */
  isRevoked: z.optional(z.boolean()),
});
/** The leader's permission for a node to run an instance. No two nodes are granted one for a failover service. */
export type Claim = z.infer<typeof claimSchema>;

const specSchema = z.object({
  node: z.string(),
  owner: z.object({ kind: z.string(), name: z.string(), uid: z.string() }),
  target: z.enum(['started', 'stopped']),
  orders: z.optional(ordersSchema),
  /** The service is not placed on this node. */
  isSpare: z.optional(z.boolean()),
  /** When it last was, in RFC 3339. */
  placedAt: z.optional(z.string()),
  /** Of a Volume: grows with each placement on any node. */
  turn: z.optional(z.number()),
  /** Of a Volume: the first start that the data in use descends from. */
  origin: z.optional(z.string()),
  /** Another node could run it instead, so this one needs a claim and its lease. If it is replicated, only its role does. */
  isExclusive: z.optional(z.boolean()),
  /** Its claim outlasts an eviction, until the node is confirmed to be off. */
  needsStonith: z.optional(z.boolean()),
  /** Any node that takes over preempts its SCSI reservations first. */
  isPreemptible: z.optional(z.boolean()),
  /** The reservations of lost nodes. Nothing starts on those disks until this node has them, and a stop keeps them. */
  preempts: z.optional(z.array(z.object({ node: z.string(), rid: z.string(), disks: z.array(z.string()) }))),
  claim: z.optional(claimSchema),
  replication: z.optional(replicationRecordSchema),
  /** Nothing starts but standby resources until this is lifted. */
  wait: z.optional(z.object({ state: stateSchema, message: z.string() })),
  /** Why the service left this node, which is passed over for as long as the service's generation lasts. */
  failure: z.optional(z.object({ message: z.string(), generation: z.number(), at: z.string() })),
  /** Another node provisions first. */
  isFollower: z.optional(z.boolean()),
  /** That node has, so this spare does now. */
  provisions: z.optional(z.boolean()),
  /** The shared resources that another node has provisioned. */
  followed: z.optional(z.array(z.string())),
  /** When tasks last ran on any node, in RFC 3339, as of the claim. */
  lastRuns: z.optional(z.record(z.string(), z.string())),
  /** The id of the trial that it must pass with this config. */
  trial: z.optional(z.string()),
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

const ofReplica =
  (wordOf: (roleStatus: RoleStatus) => string) =>
  ({ spec, status }: Instance): string => {
    const roleStatus = roleStatusOf(spec, status);
    return roleStatus.role === 'replica' ? wordOf(roleStatus) : '-';
  };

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
    { header: 'ROLE', cell: ({ spec, status }) => roleStatusOf(spec, status).role ?? '-' },
    { header: 'SYNC', cell: ofReplica(syncWordOf) },
    { header: 'LAG', cell: ofReplica(lagWordOf) },
    { header: 'NODE', isWide: true, cell: ({ spec }) => spec.node },
    {
      header: 'OWNER',
      isWide: true,
      cell: ({ spec: { owner } }) => `${owner.kind.toLowerCase()}/${owner.name}`,
    },
    { header: 'MESSAGE', cell: ({ status }) => status?.message ?? '' },
  ],
};
