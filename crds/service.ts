import * as z from 'zod/mini';
import { readyCell } from './conditions.js';
import { availabilitySchema, instanceReportShape } from './instance.js';
import { describeJobFailure, dueRunSchema, jobOutcomesOf, overdueTasksOf } from './job-outcomes.js';
import { type KeywordSpec, keywordValueSchema, sectionSchema } from './keywords.js';
import { ageColumn, type Kind, nameColumn, objectSchema } from './kind.js';
import { API_VERSION, described, type KedgeObject, statusShape } from './meta.js';
import { type Orders, ordersSchema, requestResultSchema } from './orders.js';
import { roleInBrief } from './role-status.js';

const specSchema = z.catchall(
  z.object({
    env: described(z.optional(sectionSchema), 'Free values for references such as {env.port}.'),
    resources: described(
      z.optional(z.record(z.string(), sectionSchema)),
      'The resources by id, such as app#1.',
    ),
  }),
  keywordValueSchema,
);

export const lastUseSchema = z.object({ node: z.string(), turn: z.number(), origin: z.optional(z.string()) });

const rolloutSchema = z.object({
  /** The revision in force. A slice has none. */
  revision: z.optional(z.number()),
  /** A digest of what the instances are to run: that revision, and the data of `restart_on_change`. */
  target: z.string(),
  state: z.enum(['rolling', 'paused', 'halted', 'complete']),
  /** What it takes `rollout resume` to get past. */
  awaits: z.optional(z.enum(['canary', 'another ready instance'])),
  /** A trial that has failed. It holds the rollout up also once that node or slice is stopped, frozen or gone. */
  halt: z.optional(z.object({ at: z.string(), message: z.string(), retry: z.optional(z.string()) })),
  /** The revisions whose rollout has failed. */
  failed: z.optional(z.array(z.number())),
  /** The nodes, or the slices, that do not have the target yet. */
  outdated: z.optional(z.array(z.string())),
  /** The last target that every instance has run well. */
  provenTarget: z.optional(z.string()),
  /** The revisions that every instance has run well, the latest last. */
  proven: z.optional(z.array(z.number())),
  /** By path, the `resourceVersion` of each Config and Secret of `restart_on_change` that the target takes in. */
  data: z.optional(z.record(z.string(), z.number())),
});
export type RolloutStatus = z.infer<typeof rolloutSchema>;

const statusSchema = z.object({
  ...statusShape,
  avail: availabilitySchema,
  overall: availabilitySchema,
  frozen: z.enum(['frozen', 'unfrozen', 'mixed', 'n/a']),
  provisioned: z.enum(['true', 'false', 'mixed', 'n/a']),
  /** The latest request, once every instance has ended it. */
  request: z.optional(requestResultSchema),
  instances: z.record(
    z.string(),
    z.object({
      ...instanceReportShape,
      /** A `giveback` would bring the service here. */
      leader: z.optional(z.boolean()),
      /** The service is placed here, though another node ranks better. */
      standIn: z.optional(z.boolean()),
      /** Whether the service is placed here, and why. Absent if it has no other node. */
      isPlaced: z.optional(z.boolean()),
      placement: z.optional(z.string()),
      /** Of a replica: how much of the log it has yet to apply, if that is known. */
      lagBytes: z.optional(z.number()),
      /** Of a replica: the primary waits for it, or for one of its like, before it acknowledges a commit. */
      isSynchronous: z.optional(z.boolean()),
    }),
  ),
  /** How many instances are ready and how many should be, and the nodes that run any. A scaler counts its slices'. */
  replicas: z.optional(z.object({ ready: z.number(), wanted: z.number(), nodes: z.array(z.string()) })),
  rollout: z.optional(rolloutSchema),
  /** By scheduled task, while the service is meant to run. */
  dueRuns: z.optional(z.record(z.string(), dueRunSchema)),
  /** Of a replicated service: the node that takes writes, if one does. */
  primary: z.optional(z.string()),
  /** While no primary can be elected: what `switch --force` would put at stake, as a sentence. */
  riskOfForcing: z.optional(z.string()),
  /** By path, the version of each Config and Secret that every running instance has put through `validate`. */
  validated: z.optional(z.record(z.string(), z.number())),
  /** For each shared resource, the node that has provisioned it. */
  sharedBy: z.optional(z.record(z.string(), z.string())),
  /** Of a Volume: the objects that have provisioned with it. */
  consumers: z.optional(z.array(z.string())),
  /** Of a Volume: where it was last started. */
  lastUse: z.optional(lastUseSchema),
  /** Of a Volume: the nodes that have its data. Absent if any node will do. */
  dataOn: z.optional(z.array(z.string())),
  /** The nodes with an older copy, which only a forced switch takes. */
  olderOn: z.optional(z.array(z.string())),
  /** Of a Volume: nodes whose copies were written apart, so that each may have what the others lack. */
  divergedOn: z.optional(z.array(z.string())),
  /** Of a Volume that has no storage of its own: what its pool has added to its spec. */
  layout: z.optional(z.record(z.string(), z.unknown())),
  /** With `scale`: the services that it has made, and the orders that they were last given. */
  slices: z.optional(z.object({ names: z.array(z.string()), orders: z.optional(ordersSchema) })),
});
export type ServiceStatus = Omit<z.infer<typeof statusSchema>, 'layout'> & { layout?: KeywordSpec };

export function runnableSchema(kind: string, description: string): z.ZodMiniType {
  return objectSchema(kind, description, { spec: specSchema, orders: ordersSchema, status: statusSchema });
}

export type Service = KedgeObject<KeywordSpec, ServiceStatus, Orders>;

export const SERVICE_FINALIZER = 'kedge/remove-instances';

/** Whether its instances report on roles. */
export const isReplicated = ({ status }: Pick<Service, 'status'>): boolean =>
  Object.values(status?.instances ?? {}).some(({ replication }) => replication !== undefined);

/** How many synchronous replicas it has once that node has left. Nothing if that makes them no fewer. */
export function synchronousLeftWithout({ status }: Service, node: string): number | undefined {
  const replicas = Object.entries(status?.instances ?? {}).filter(([, { isSynchronous }]) => isSynchronous);
  // A primary that leaves turns one of them into its successor.
  const takesOne = status?.primary === node || replicas.some(([name]) => name === node);
  return takesOne && replicas.length > 0 ? replicas.length - 1 : undefined;
}

function replicasCell({ status }: Service): string {
  const replicas = Object.entries(status?.instances ?? {}).filter(([, { role }]) => role === 'replica');
  return replicas.map(([node, report]) => `${node}(${roleInBrief(report)})`).join(',') || '-';
}

/** A task that has failed or is overdue leaves the service Ready, as its clients are served, but must not go unseen. */
export const jobTroublesOf = ({ status }: Service): string[] => [
  ...jobOutcomesOf(status?.instances).flatMap((outcome) => describeJobFailure(outcome) ?? []),
  ...overdueTasksOf(status).map(({ message }) => message),
];

const messageCell = (service: Service): string =>
  [service.status?.message ?? '', ...jobTroublesOf(service)].join(' ');

export const serviceKind: Kind<Service> = {
  name: 'Service',
  short: 'svc',
  namespaced: true,
  declarable: true,
  hasKeywords: true,
  hasStatus: true,
  finalizers: [SERVICE_FINALIZER],
  schema: runnableSchema('Service', 'Resources that start in order and are kept running.'),
  columns: [
    nameColumn,
    { header: 'READY', cell: readyCell },
    { header: 'AVAIL', cell: ({ status }) => status?.avail ?? 'undef' },
    { header: 'NODES', cell: ({ status }) => Object.keys(status?.instances ?? {}).join(',') || '-' },
    ageColumn,
    // Scripts count on the places of the columns above, and on the message being last.
    {
      header: 'INSTANCES',
      cell: ({ status }) => (status?.replicas ? `${status.replicas.ready}/${status.replicas.wanted}` : '-'),
    },
    { header: 'RUNS-ON', cell: ({ status }) => status?.replicas?.nodes.join(',') || '-' },
    { header: 'PRIMARY', cell: ({ status }) => status?.primary ?? '-' },
    { header: 'REPLICAS', cell: replicasCell },
    {
      header: 'TOPOLOGY',
      isWide: true,
      cell: ({ spec }) => String(spec.topology ?? spec.cluster_type ?? 'failover'),
    },
    { header: 'FROZEN', isWide: true, cell: ({ status }) => status?.frozen ?? '-' },
    { header: 'REVISION', isWide: true, cell: ({ status }) => String(status?.rollout?.revision ?? '-') },
    {
      header: 'RESOURCES',
      isWide: true,
      cell: ({ spec }) => Object.keys(spec.resources ?? {}).join(',') || '-',
    },
    { header: 'MESSAGE', cell: messageCell },
  ],
};

/** Why the parent that the service waits for is not on its way up, if that is so. */
export const blockingParentOf = ({ status }: Service): 'failed' | 'stopped' | undefined =>
  Object.values(status?.instances ?? {}).find(({ parentIs }) => parentIs)?.parentIs;

/** What its instances are to run, which a rollback makes an earlier spec. */
export const specInForce = ({ spec, orders }: Service): KeywordSpec =>
  (orders?.rollout?.pin?.config as KeywordSpec | undefined) ?? spec;

/** The number of its spec. One that an earlier release has stored is the first. */
export const declaredRevisionOf = ({ metadata }: Service): number => metadata.revisions?.at(-1) ?? 1;

export const revisionInForce = (service: Service): number =>
  service.orders?.rollout?.pin?.revision ?? declaredRevisionOf(service);

type Versions = Record<string, number>;

/** By path, the lowest of the versions. Nothing if there are none. */
export function oldestVersions(all: readonly (Versions | undefined)[]): Versions | undefined {
  const oldest = new Map<string, number>();
  for (const [path, version] of all.flatMap((versions) => Object.entries(versions ?? {})))
    oldest.set(path, Math.min(version, oldest.get(path) ?? version));
  return oldest.size > 0 ? Object.fromEntries(oldest) : undefined;
}

/** The Configs and Secrets that restart the service or that it validates, as its status has taken them in. */
export const dataSeenBy = ({ status }: Service): Versions =>
  oldestVersions([status?.rollout?.data, status?.validated]) ?? {};

/** Whether the status is from before the latest change to one of those. */
export function isBehindOnData(service: Service, versionOf: (path: string) => string | undefined): boolean {
  // A user's kind may have fields of the same names.
  if (service.apiVersion !== API_VERSION) return false;
  return Object.entries(dataSeenBy(service)).some(([path, seen]) => seen < Number(versionOf(path) ?? 0));
}
