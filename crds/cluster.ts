import * as z from 'zod/mini';
import { type KeywordSpec, settingsSchema } from './keywords.js';
import { ageColumn, type Kind, nameColumn, objectSchema } from './kind.js';
import type { KedgeObject } from './meta.js';

/** There is one Cluster object. What the cluster is called is its `spec.name`. */
export const CLUSTER_OBJECT = 'cluster';

export type Cluster = KedgeObject<KeywordSpec>;

export const clusterKind: Kind<Cluster> = {
  name: 'Cluster',
  short: 'ccfg',
  namespaced: false,
  declarable: true,
  hasKeywords: true,
  hasStatus: false,
  schema: objectSchema('Cluster', 'The settings of all nodes, as in cluster.conf.', {
    name: z.literal(CLUSTER_OBJECT),
    spec: settingsSchema,
  }),
  columns: [nameColumn, { header: 'CLUSTER', cell: ({ spec }) => String(spec.name ?? 'default') }, ageColumn],
};
