import {
  absolutePath,
  boolean,
  expected,
  integer,
  listOf,
  size,
  string,
} from '../../config/language/converters.js';
import type { Keywords, KeywordType } from '../../config/language/keyword.js';
import { plainUuid } from '../../host/storage/md.js';
import { deviceName } from './common.js';

/** What a superblock has room for. */
export const arrayName = deviceName(32);

const uuid: KeywordType<string> = {
  name: 'UUID',
  parse(text) {
    if (!/^[0-9a-f]{32}$/.test(plainUuid(text))) throw expected('a UUID of 32 hexadecimal digits', text);
    return plainUuid(text);
  },
};

const SYNONYMS: Record<string, string> = { stripe: 'raid0', mirror: 'raid1' };
const levelOf = (text: string): string => SYNONYMS[text] ?? text.replace(/^(?=\d)/, 'raid');

export const MODULES: Record<string, string> = {
  linear: 'linear',
  raid0: 'raid0',
  raid1: 'raid1',
  raid4: 'raid456',
  raid5: 'raid456',
  raid6: 'raid456',
  raid10: 'raid10',
};

const level: KeywordType<string> = {
  name: 'RAID level',
  parse: levelOf,
  unsupported: (text) => (text && !Object.hasOwn(MODULES, levelOf(text)) ? text : undefined),
};

export const BITMAPS = ['internal', 'none'];

const atCreation = { inherit: 'never', live: true } as const;

export const mdKeywords = {
  name: {
    type: arrayName,
    inherit: 'never',
    text: "The array's name, which gives /dev/md/NAME. Unset, it is like `db.disk.1`, after the namespace if that is not root.",
  },
  uuid: {
    type: uuid,
    inherit: 'never',
    text: 'An array that exists, whatever its name and wherever its members are. Unset, it is the one of its `name` on `devs`.',
  },
  devs: {
    type: listOf('absolute paths', absolutePath.parse),
    ...atCreation,
    example: '/dev/mapper/a /dev/mapper/b',
    text: 'The devices to create it on, with the spares last. The file of a disk.loop stands for its device.',
  },
  level: {
    type: level,
    ...atCreation,
    example: 'raid1',
    text: 'The level to create it with: `linear`, or `raid` and 0, 1, 4, 5, 6 or 10.',
  },
  spares: {
    type: integer(0),
    default: '0',
    ...atCreation,
    text: 'How many of `devs` are created as spares.',
  },
  chunk: {
    type: size,
    ...atCreation,
    example: '128k',
    text: 'The chunk size to create it with, rounded up to 4 KiB.',
  },
  layout: {
    type: string,
    ...atCreation,
    example: 'f2',
    text: "The layout to create it with, in mdadm's words.",
  },
  bitmap: {
    type: { ...string, unsupported: (text: string) => (text && !BITMAPS.includes(text) ? text : undefined) },
    ...atCreation,
    example: 'internal',
    text: 'The write-intent bitmap to create it with: `internal` or `none`. Unset, mdadm decides.',
  },
  start_degraded: {
    type: boolean,
    default: 'false',
    ...atCreation,
    text: 'Start it even without a member that it had when it last ran. The members that are left may then hold older data.',
  },
} as const satisfies Keywords;
