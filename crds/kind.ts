import * as z from 'zod/mini';
import { API_VERSION, described, type KedgeObject, metadataSchema } from './meta.js';

export interface Column<T> {
  header: string;
  /** Shown only by `-o wide`. */
  isWide?: boolean;
  cell(object: T, now: number): string;
}

/** The spec of a CustomResourceDefinition, as far as this file needs to know. */
export interface KindDefinition {
  group: string;
  names: { plural: string; shortNames?: string[] };
  versions: { schema: { openAPIV3Schema: Record<string, unknown> } }[];
}

/** Everything that Kedge knows about one kind of object. */
export interface Kind<T extends KedgeObject = KedgeObject> {
  name: string;
  /** The spelling in OpenSVC paths, and the one that messages use. */
  short: string;
  /** Its other spellings, beside its name and plural. */
  aliases?: readonly string[];
  /** Absent for Kedge's own. */
  apiVersion?: string;
  /** Of a kind that a user has defined. */
  definition?: KindDefinition;
  namespaced: boolean;
  /** False for kinds that only Kedge writes. */
  declarable: boolean;
  /** Whether a controller reports on objects of this kind. */
  hasStatus: boolean;
  /** Whether the spec is made of OpenSVC keywords, and so has an INI form. */
  hasKeywords?: boolean;
  /** Put on each new object, so that a deletion waits for its controller from the first moment. */
  finalizers?: readonly string[];
  schema: z.ZodMiniType;
  columns: readonly Column<T>[];
}

export const apiVersionOf = ({ apiVersion = API_VERSION }: Pick<Kind, 'apiVersion'>): string => apiVersion;

interface Parts {
  apiVersion?: string;
  spec: z.ZodMiniType;
  isSpecRequired?: boolean;
  name?: z.ZodMiniType<string>;
  orders?: z.ZodMiniType;
  status?: z.ZodMiniType;
}

export function objectSchema(kind: string, description: string, parts: Parts): z.ZodMiniType {
  const schema = z.strictObject({
    apiVersion: z.literal(apiVersionOf(parts)),
    kind: z.literal(kind),
    metadata: metadataSchema(parts.name),
    spec: parts.isSpecRequired ? parts.spec : z.optional(parts.spec),
    ...(parts.orders && {
      orders: described(z.optional(parts.orders), 'Set by commands; ignored in a file.'),
    }),
    ...(parts.status && { status: described(z.optional(parts.status), 'Set by Kedge; ignored in a file.') }),
  });
  return described(schema, description);
}

export function age(timestamp: string, now: number): string {
  const seconds = Math.max(0, Math.floor((now - Date.parse(timestamp)) / 1000));
  if (seconds < 120) return `${seconds}s`;
  if (seconds < 2 * 3600) return `${Math.floor(seconds / 60)}m`;
  if (seconds < 2 * 86400) return `${Math.floor(seconds / 3600)}h`;
  return `${Math.floor(seconds / 86400)}d`;
}

export const nameColumn: Column<KedgeObject> = { header: 'NAME', cell: (object) => object.metadata.name };
export const ageColumn: Column<KedgeObject> = {
  header: 'AGE',
  cell: (object, now) => age(object.metadata.creationTimestamp, now),
};
