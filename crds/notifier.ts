import * as z from 'zod/mini';
import { readyCell } from './conditions.js';
import { age, ageColumn, type Kind, nameColumn, objectSchema } from './kind.js';
import { described, type KedgeObject, nameSchema, statusShape } from './meta.js';

/** Troubles that are read from the objects' statuses, and so have an end. */
export const ALERT_REASONS = [
  'NodeLost',
  'Stalled',
  'CrashLoop',
  'TaskFailed',
  'TaskOverdue',
  'SyncFailed',
  'RolloutFailed',
] as const;
export type AlertReason = (typeof ALERT_REASONS)[number];

/** The others are the reasons of events. */
export const DEFAULT_REASONS: readonly string[] = [
  ...ALERT_REASONS,
  'Moving',
  'Promoted',
  'MonitorAction',
  'DataDiverged',
  'Stonith',
];

const text = z.union([z.string(), z.number()], { error: 'must be text' });
const someOf = <T extends z.ZodMiniType>(item: T) =>
  z.optional(z.array(item).check(z.minLength(1, 'must hold something, or be left out')));

const specSchema = z.strictObject({
  type: described(z.enum(['webhook', 'command']), 'Post to an address, or run a program.'),
  url: described(
    z.optional(z.string()),
    "For webhook: where to post. It may be in the Secret's key url instead.",
  ),
  secret: described(
    z.optional(z.string()),
    'For webhook: the path of a Secret with any of the keys url, signing_key, authorization and ca.crt.',
  ),
  command: described(
    z.optional(z.string()),
    'For command: what to run, on the leader. It reads the notices from its standard input.',
  ),
  format: described(
    z.optional(z.enum(['json', 'text', 'slack', 'alertmanager'])),
    'The default is json for webhook, and text for command.',
  ),
  namespaces: described(someOf(nameSchema), 'Only objects in these. Nodes and sources are in none.'),
  selector: described(z.optional(z.string()), 'Only objects whose labels match, such as tier=db.'),
  reasons: described(
    someOf(z.string()),
    `Only these, which may be those of any event. The default is ${DEFAULT_REASONS.join(', ')}.`,
  ),
  fold: described(z.optional(text), 'Repeats within this time are told as one. The default is 5m.'),
  timeout: described(z.optional(text), 'How long one delivery may take. The default is 10s.'),
});
export type NotifierSpec = z.infer<typeof specSchema>;

const topicShape = {
  /** An alert is `firing` and later `resolved`. An `event` has no end. */
  state: z.enum(['firing', 'resolved', 'event']),
  severity: z.enum(['warning', 'info']),
  reason: z.string(),
  object: z.object({ kind: z.string(), namespace: z.optional(z.string()), name: z.string() }),
  /** The rid of a task or a sync. */
  resource: z.optional(z.string()),
  message: z.string(),
  /** When it began. */
  since: z.string(),
};

const noticeSchema = z.object({
  /** The same in each attempt to deliver it. */
  id: z.string(),
  time: z.string(),
  ...topicShape,
  /** How often it has happened again since the last notice of it. */
  repeats: z.number(),
});
export type Notice = z.infer<typeof noticeSchema>;

const topicSchema = z.object({
  ...topicShape,
  toldAt: z.string(),
  /** Those that have yet to be told. */
  repeats: z.number(),
  /** Differs each time that it happens. */
  occurrence: z.optional(z.string()),
  /** It came back soon after its end, so its next end is told only once that has lasted. */
  isFlapping: z.optional(z.boolean()),
  wellSince: z.optional(z.string()),
  /** Of a move: an older status says nothing of its end. */
  revision: z.optional(z.number()),
});
/** What was last told of an alert that is open, or of anything whose repeats are still being folded. */
export type Topic = z.infer<typeof topicSchema>;

const statusSchema = z.object({
  ...statusShape,
  /** The last event that has been looked at. */
  cursor: z.object({ revision: z.number(), name: z.string() }),
  topics: z.array(topicSchema),
  /** The notices that wait to be delivered, oldest first. */
  outbox: z.array(noticeSchema),
  /** The count of all notices so far. */
  serial: z.number(),
  /** Why the last delivery has failed. */
  failure: z.optional(z.string()),
  lastDeliveryAt: z.optional(z.string()),
});
export type NotifierStatus = z.infer<typeof statusSchema>;

export type Notifier = KedgeObject<NotifierSpec, NotifierStatus>;

export const notifierKind: Kind<Notifier> = {
  name: 'Notifier',
  short: 'notifier',
  namespaced: false,
  declarable: true,
  hasStatus: true,
  schema: objectSchema(
    'Notifier',
    'Tells a webhook or a program of failovers and faults, and of their ends.',
    {
      spec: specSchema,
      isSpecRequired: true,
      status: statusSchema,
    },
  ),
  columns: [
    nameColumn,
    { header: 'READY', cell: readyCell },
    { header: 'TYPE', cell: ({ spec }) => spec.type },
    {
      header: 'FIRING',
      cell: ({ status }) => String(status?.topics.filter(({ state }) => state === 'firing').length ?? 0),
    },
    { header: 'WAITING', cell: ({ status }) => String(status?.outbox.length ?? 0) },
    {
      header: 'DELIVERED',
      cell: ({ status }, now) => (status?.lastDeliveryAt ? age(status.lastDeliveryAt, now) : '-'),
    },
    ageColumn,
    { header: 'MESSAGE', cell: ({ status }) => status?.message ?? '' },
  ],
};
