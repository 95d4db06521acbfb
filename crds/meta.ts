import * as z from 'zod/mini';

export const API_VERSION = 'kedge/v1';
export const ROOT_NAMESPACE = 'root';

/** Wraps a schema with the text that editors show for it. */
export function described<T extends z.ZodMiniType>(schema: T, description: string): T {
  z.globalRegistry.add(schema, { description });
  return schema;
}

const NAME_RULE =
  'must be 1 to 63 lower-case letters, digits, dots or hyphens, starting with a letter or digit';
export const nameSchema = z.string().check(z.regex(/^[a-z0-9][a-z0-9.-]{0,62}$/, NAME_RULE));

const mapKey = z
  .string()
  .check(
    z.regex(
      /^(?!__proto__$)[\w][^\s=!,()]{0,252}$/,
      'must start with a letter or digit and hold no space or any of = ! , ( )',
    ),
  );

const ownerReferenceSchema = z.strictObject({
  apiVersion: described(z.optional(z.string()), 'Not needed, as no two kinds have one name.'),
  kind: z.string(),
  name: z.string(),
  uid: described(z.optional(z.string()), 'Unset, it is that of the object which has the name now.'),
});

/** The metadata of an object as a user may write it. The fields that Kedge sets are tolerated. */
export function metadataSchema(name: z.ZodMiniType<string> = nameSchema) {
  return z.strictObject({
    name: described(z.clone(name), 'Unique among the objects of this kind in the namespace.'),
    namespace: described(z.optional(nameSchema), 'Defaults to root.'),
    labels: described(z.optional(z.record(mapKey, z.string())), 'What `-l` selects on.'),
    annotations: described(z.optional(z.record(z.string(), z.string())), 'Free notes for tools.'),
    resourceVersion: described(z.optional(z.string()), 'If given, a change applies only to this version.'),
    ownerReferences: described(
      z.optional(z.array(ownerReferenceSchema).check(z.maxLength(16, 'may hold at most 16 owners'))),
      'The object is deleted once all of these have gone. Its data is kept.',
    ),
    uid: z.optional(z.string()),
    generation: z.optional(z.number()),
    creationTimestamp: z.optional(z.string()),
    deletionTimestamp: z.optional(z.string()),
    finalizers: z.optional(z.array(z.string())),
    homeNode: z.optional(z.string()),
    scalerUid: z.optional(z.string()),
    consumers: z.optional(z.array(z.string())),
    isMadeByConsumer: z.optional(z.boolean()),
    revisions: z.optional(z.array(z.number())),
  });
}

/** What a user declares of an object's metadata. Cluster-scoped kinds have no namespace. */
export interface ManifestMetadata {
  name: string;
  namespace?: string;
  labels?: Record<string, string>;
  annotations?: Record<string, string>;
  resourceVersion?: string;
  ownerReferences?: OwnerReference[];
}

/** An owner is in the object's namespace, or has none. Once stored, a reference has its uid. */
export interface OwnerReference {
  kind: string;
  name: string;
  uid?: string;
}

export interface Metadata extends ManifestMetadata {
  uid: string;
  /** Grows when the spec or the orders change, or deletion begins. */
  generation: number;
  resourceVersion: string;
  creationTimestamp: string;
  deletionTimestamp?: string;
  finalizers?: string[];
  /** In a cluster, the node that stands for "this node" in the spec, whichever node reads it. */
  homeNode?: string;
  /** Of the service whose `scale` made this one. */
  scalerUid?: string;
  /** Of a Volume: the paths of the objects that have provisioned with it, and whether one of them made it. */
  consumers?: string[];
  isMadeByConsumer?: boolean;
  /** Of a Service: the numbers of its Revisions. The last is that of its spec. */
  revisions?: number[];
}

/** An object as declared in a file. */
export interface Manifest<Spec = object> {
  apiVersion: string;
  kind: string;
  metadata: ManifestMetadata;
  spec: Spec;
}

/** An object as stored. Files own `spec`, operators own `orders` and controllers own `status`. */
export interface KedgeObject<Spec = object, Status = object, Orders = object> extends Manifest<Spec> {
  metadata: Metadata;
  orders?: Orders;
  status?: Status;
}

const conditionSchema = z.object({
  type: z.enum(['Ready', 'Reconciling', 'Stalled']),
  status: z.enum(['True', 'False']),
  reason: z.string(),
  message: z.string(),
  lastTransitionTime: z.string(),
});
export type Condition = z.infer<typeof conditionSchema>;

/** The fields that every status has. */
export const statusShape = {
  observedGeneration: z.number(),
  conditions: z.array(conditionSchema),
  /** One plain sentence: what the controller did or waits for. */
  message: z.string(),
};
export type CommonStatus = z.infer<z.ZodMiniObject<typeof statusShape>>;
