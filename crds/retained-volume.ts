import * as z from 'zod/mini';
import { ageColumn, type Kind, nameColumn, objectSchema } from './kind.js';
import type { KedgeObject } from './meta.js';
import { lastUseSchema } from './service.js';

const specSchema = z.object({
  lastUse: lastUseSchema,
  /** What its pool called its directory, image, dataset or disk. Absent if it had resources of its own. */
  storageName: z.optional(z.string()),
  pool: z.optional(z.string()),
});

/** It has the name and the namespace of the Volume, and goes once a Volume of that name has taken it over. */
export type RetainedVolume = KedgeObject<z.infer<typeof specSchema>>;

export const retainedVolumeKind: Kind<RetainedVolume> = {
  name: 'RetainedVolume',
  short: 'retained',
  namespaced: true,
  declarable: false,
  hasStatus: false,
  schema: objectSchema('RetainedVolume', 'Where the data of a Volume is that has been deleted.', {
    spec: specSchema,
  }),
  columns: [
    nameColumn,
    { header: 'NODE', cell: ({ spec }) => spec.lastUse.node },
    { header: 'STORAGE', cell: ({ spec }) => spec.storageName ?? '-' },
    ageColumn,
  ],
};
