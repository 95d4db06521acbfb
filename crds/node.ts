import * as z from 'zod/mini';
import { readyCell } from './conditions.js';
import { type KeywordSpec, settingsSchema } from './keywords.js';
import { ageColumn, type Kind, nameColumn, objectSchema } from './kind.js';
import { type KedgeObject, statusShape } from './meta.js';

const statusSchema = z.object({
  ...statusShape,
  version: z.string(),
  /** See `FEATURES`. The first release lists none. */
  features: z.optional(z.array(z.string())),
  kernel: z.string(),
  bootId: z.string(),
  /** The addresses of `cluster.dns` that it holds, if any. */
  dnsAddresses: z.optional(z.array(z.string())),
  /** Of a member: when its certificate ends, and its copy of the authority's. In RFC 3339. */
  certificateExpiresAt: z.optional(z.string()),
  authorityExpiresAt: z.optional(z.string()),
});
export type NodeStatus = z.infer<typeof statusSchema>;

const ordersSchema = z.object({
  /** Nothing is started, stopped or repaired there except on request, and nothing moves to it. */
  frozen: z.optional(z.boolean()),
  /** Everything there is stopped, and what may move has moved. */
  drained: z.optional(z.boolean()),
});
export type NodeOrders = z.infer<typeof ordersSchema>;

export type Node = KedgeObject<KeywordSpec, NodeStatus, NodeOrders>;

/** In a request, the node whose daemon takes it. */
export const LOCAL_NODE = 'localhost';

export const nodeNameSchema = z
  .string()
  .check(z.regex(/^[a-z0-9][a-z0-9._-]{0,126}$/, 'must be a host name in lower case'));

export const nodeKind: Kind<Node> = {
  name: 'Node',
  short: 'node',
  namespaced: false,
  declarable: true,
  hasKeywords: true,
  hasStatus: true,
  schema: objectSchema('Node', 'A host that runs a Kedge daemon. Its labels are what `nodes` selects on.', {
    name: nodeNameSchema,
    spec: settingsSchema,
    orders: ordersSchema,
    status: statusSchema,
  }),
  columns: [
    nameColumn,
    { header: 'READY', cell: readyCell },
    { header: 'VERSION', cell: ({ status }) => status?.version ?? '-' },
    ageColumn,
    {
      header: 'ORDERS',
      isWide: true,
      cell: ({ orders }) => (orders?.drained ? 'drained' : orders?.frozen ? 'frozen' : '-'),
    },
    { header: 'KERNEL', isWide: true, cell: ({ status }) => status?.kernel ?? '-' },
    { header: 'MESSAGE', cell: ({ status }) => status?.message ?? '' },
  ],
};
