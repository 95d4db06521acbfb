import * as z from 'zod/mini';
import { NAME_PART } from '../zfs/zfs.js';

// The sender makes an offer. Then for each dataset the receiver names the snapshot to start from, and
// takes the streams. Datasets are named relative to `src` and `dst`.
//
// The first release passes over fields that it does not know. So a receiver names a `form` only to a sender that has
// offered `traits`, and only then does a receipt follow the streams.

/** What a new copy takes over from its source. Where and whether it is mounted is not the sender's to say. */
export const CARRIED_PROPERTIES = [
  'compression',
  'recordsize',
  'checksum',
  'logbias',
  'primarycache',
  'exec',
  'setuid',
];

export const isSyncMark = (mark: string | undefined): boolean => mark?.startsWith('sync ') ?? false;

const isSuffix = (text: string): boolean =>
  text.split('/').every((part, index) => (index === 0 ? part === '' : NAME_PART.test(part)));

export const offerSchema = z.object({
  isFull: z.boolean(),
  datasets: z.array(
    z.object({
      /** Empty for the top one, and otherwise such as `/log`. */
      suffix: z.string().check(z.refine(isSuffix)),
      properties: z.record(z.string(), z.string()),
      traits: z.optional(
        z.object({
          isOpenZfs: z.boolean(),
          /** Only if it is encrypted. */
          key: z.optional(z.object({ isInherited: z.boolean(), location: z.optional(z.string()) })),
        }),
      ),
      /** Oldest first, up to the one that is being sent. */
      snapshots: z.array(
        z.object({
          name: z.string().check(z.regex(NAME_PART)),
          guid: z.string(),
          mark: z.optional(z.string()),
          isExact: z.optional(z.boolean()),
          ivset: z.optional(z.string()),
        }),
      ),
    }),
  ),
});
export type Offer = z.infer<typeof offerSchema>;
export type Offered = Offer['datasets'][number];

/** A `large` stream keeps blocks of over 128 KiB whole, and a `raw` one also keeps them encrypted. */
const formSchema = z.enum(['plain', 'large', 'raw']);
export type Form = z.infer<typeof formSchema>;

/** Without a base, the whole dataset is wanted. */
export const wishSchema = z.object({ base: z.optional(z.string()), form: z.optional(formSchema) });
export type Wish = z.infer<typeof wishSchema>;
export const streamsSchema = z.object({ count: z.number() });

/** The copy of an encrypted dataset is not encrypted, or the receiver cannot load the key of its copy. */
const flawSchema = z.enum(['plaintext', 'locked']);
export type Flaw = z.infer<typeof flawSchema>;

/** If the streams were not taken, another wish follows. */
export const receiptSchema = z.object({ isTaken: z.boolean(), flaw: z.optional(flawSchema) });
export type Receipt = z.infer<typeof receiptSchema>;
