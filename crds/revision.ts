import * as z from 'zod/mini';
import type { KeywordSpec } from './keywords.js';
import { ageColumn, type Kind, nameColumn, objectSchema } from './kind.js';
import type { KedgeObject } from './meta.js';

const specSchema = z.object({
  owner: z.object({ name: z.string(), uid: z.string() }),
  number: z.number(),
  /** `local`, `user/NAME` or a source. Absent for a spec that was stored by an earlier release, or by a restore. */
  by: z.optional(z.string()),
  /** The commit, or the folder's revision, that a source took it from. */
  commit: z.optional(z.string()),
  /** The keywords that differ from the revision before, without their values. */
  changed: z.array(z.string()),
  /** The service's spec. Absent if that was too large to keep. */
  config: z.optional(z.record(z.string(), z.unknown())),
});

export type Revision = KedgeObject<Omit<z.infer<typeof specSchema>, 'config'> & { config?: KeywordSpec }>;

export const revisionName = (service: string, number: number): string => `${service}.${number}`;

export const revisionKind: Kind<Revision> = {
  name: 'Revision',
  short: 'revision',
  namespaced: true,
  declarable: false,
  hasStatus: false,
  schema: objectSchema('Revision', 'One of the specs that a Service has had.', {
    name: z.string(),
    spec: specSchema,
  }),
  columns: [
    nameColumn,
    { header: 'BY', cell: ({ spec }) => spec.by ?? '-' },
    { header: 'COMMIT', cell: ({ spec }) => spec.commit ?? '-' },
    ageColumn,
    { header: 'CHANGED', cell: ({ spec }) => spec.changed.join(' ') || '-' },
  ],
};
