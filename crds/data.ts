import * as z from 'zod/mini';
import { keywordValueSchema } from './keywords.js';
import { ageColumn, type Kind, nameColumn, objectSchema } from './kind.js';
import { described, type KedgeObject } from './meta.js';

// Config and Secret: the same shape, but a Secret's values are encrypted and never shown.

/** Keys may become file names below a folder, so they cannot climb out of it. */
const keySchema = z
  .string()
  .check(
    z.refine(
      (key) => /^[^\p{Cc}]{1,253}$/u.test(key) && key !== '__proto__' && !key.split('/').includes('..'),
      'a key has 1 to 253 printable characters, and no ".." between slashes',
    ),
  );

/** Stands for a secret value in whatever is printed. Applied again, it keeps the stored value. */
export const REDACTED = '<redacted>';

const base64 = z
  .string()
  .check(z.refine((text) => text === REDACTED || /^[\w+/\s-]*={0,2}\s*$/.test(text), 'must be base64'));
const text = z.union([z.string(), z.number(), z.boolean()], { error: 'must be text' });

const dataShape = {
  data: described(z.optional(z.record(keySchema, text)), 'Text values by key.'),
  binaryData: described(z.optional(z.record(keySchema, base64)), 'Other values by key, in base64.'),
};

export interface DataSpec {
  data?: Record<string, string | number | boolean>;
  binaryData?: Record<string, string>;
  /** Only on the way in: the daemon turns these into the other two. */
  cryptData?: Record<string, string>;
  sealedData?: Record<string, string>;
}
export const DATA_FIELDS = ['data', 'binaryData', 'cryptData', 'sealedData'] as const;

export type DataObject = KedgeObject<DataSpec>;

export function dataKeys({ data, binaryData }: DataSpec): string[] {
  return Object.keys({ ...data, ...binaryData }).sort();
}

const common = {
  namespaced: true,
  declarable: true,
  hasKeywords: true,
  hasStatus: false,
  columns: [
    nameColumn,
    { header: 'KEYS', cell: ({ spec }: DataObject) => String(dataKeys(spec).length) },
    ageColumn,
    { header: 'KEY-NAMES', isWide: true, cell: ({ spec }: DataObject) => dataKeys(spec).join(',') || '-' },
  ],
};

export const configKind: Kind<DataObject> = {
  ...common,
  name: 'Config',
  short: 'cfg',
  schema: objectSchema('Config', 'Values for services, by key.', {
    spec: z.catchall(z.object(dataShape), keywordValueSchema),
  }),
};

export const secretKind: Kind<DataObject> = {
  ...common,
  name: 'Secret',
  short: 'sec',
  schema: objectSchema('Secret', 'Values for services, by key, which are stored encrypted.', {
    spec: z.catchall(
      z.object({
        ...dataShape,
        sealedData: described(
          z.optional(z.record(keySchema, z.string())),
          'Values that `kedge seal` encrypted.',
        ),
        cryptData: described(
          z.optional(z.record(keySchema, z.string())),
          "Values encrypted by OpenSVC with the cluster's `secret`.",
        ),
      }),
      keywordValueSchema,
    ),
  }),
};
