import { boolean, parseBoolean } from '../../config/language/converters.js';
import type { Keywords, KeywordType } from '../../config/language/keyword.js';

const optIn: KeywordType<boolean> = {
  ...boolean,
  featureOf: (text) => (parseBoolean(text) ? 'reservations' : undefined),
};

export const reservationKeywords = {
  scsireserv: {
    type: optIn,
    default: 'false',
    live: true,
    text: 'Hold a SCSI-3 persistent reservation on the disks beneath, so that no other node can write to them. A takeover then needs no power fencing.',
  },
  no_preempt_abort: {
    type: optIn,
    default: 'false',
    live: true,
    text: "Take a reservation over without aborting its holder's commands, for disks that refuse to do that.",
  },
} as const satisfies Keywords;
