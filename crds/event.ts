import * as z from 'zod/mini';
import { age, type Kind, objectSchema } from './kind.js';
import type { KedgeObject } from './meta.js';

const specSchema = z.object({
  time: z.string(),
  type: z.enum(['Normal', 'Warning']),
  reason: z.string(),
  message: z.string(),
  /** The object that the event is about. It is in the event's namespace, unless it is cluster-scoped. */
  subject: z.object({ kind: z.string(), name: z.string(), isClusterScoped: z.optional(z.boolean()) }),
  /** Who made the change: `local`, `user/NAME` or a source. Absent for what Kedge did by itself. */
  by: z.optional(z.string()),
  node: z.string(),
});
export type EventSpec = z.infer<typeof specSchema>;

export type Event = KedgeObject<EventSpec>;

export const eventKind: Kind<Event> = {
  name: 'Event',
  short: 'event',
  namespaced: true,
  declarable: false,
  hasStatus: false,
  schema: objectSchema('Event', 'Something that happened. Names sort by time.', { spec: specSchema }),
  columns: [
    { header: 'AGE', cell: ({ spec }, now) => age(spec.time, now) },
    { header: 'TYPE', cell: ({ spec }) => spec.type },
    { header: 'OBJECT', cell: ({ spec }) => `${spec.subject.kind.toLowerCase()}/${spec.subject.name}` },
    { header: 'REASON', cell: ({ spec }) => spec.reason },
    { header: 'BY', cell: ({ spec }) => spec.by ?? '-' },
    // Scripts count on the places of the columns above, and on the message being last.
    { header: 'TIME', cell: ({ spec }) => spec.time.replace(/\.\d+/, '') },
    { header: 'NODE', cell: ({ spec }) => spec.node },
    { header: 'MESSAGE', cell: ({ spec }) => spec.message },
  ],
};
