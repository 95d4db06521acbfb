import { resolve } from 'node:path';
import {
  absolutePath,
  boolean,
  expected,
  shellWords,
  size,
  string,
  timeLimit,
} from '../../config/language/converters.js';
import type { Keywords, KeywordType } from '../../config/language/keyword.js';
import { contentKeywords } from '../contents/keywords.js';

const mountPoint: KeywordType<string> = {
  name: absolutePath.name,
  parse(text) {
    const path = resolve(absolutePath.parse(text));
    if (path === '/') throw expected('a directory other than /', text);
    return path;
  },
};

const device: KeywordType<string> = {
  name: 'device',
  parse(text) {
    if (!/^(\/|(PART)?(UUID|LABEL)=.)/.test(text))
      throw expected('an absolute path, UUID=... or LABEL=...', text);
    return text;
  },
};

const mountKeywords = {
  mnt: {
    type: mountPoint,
    required: true,
    inherit: 'never',
    example: '/srv/{fqdn}',
    text: 'The mount point. A start creates it if it is missing.',
  },
  mnt_opt: { type: string, inherit: 'never', example: 'noatime,nodev', text: 'The mount options.' },
  check_read: {
    type: boolean,
    default: 'false',
    live: true,
    text: 'Read the top directory whenever the status is taken, and warn if that fails. Otherwise only the mount table counts.',
  },
  stat_timeout: {
    type: timeLimit,
    default: '5s',
    live: true,
    text: 'How long the filesystem may take to answer, in a start and for `check_read`.',
  },
  ...contentKeywords,
} as const satisfies Keywords;

export const blockKeywords = {
  dev: {
    type: device,
    required: true,
    inherit: 'never',
    example: '{disk#1.exposed_devs[0]}',
    text: 'The block device, as a path, `UUID=...` or `LABEL=...`. The file of a disk.loop stands for its device.',
  },
  promote_rw: {
    type: boolean,
    default: 'false',
    live: true,
    text: 'Make the device, and those that it is built on, writable before using it.',
  },
  ...mountKeywords,
} as const satisfies Keywords;

export const formatKeywords = {
  ...blockKeywords,
  mkfs_opt: {
    type: shellWords,
    inherit: 'never',
    live: true,
    example: '-L data',
    text: 'More options for mkfs.',
  },
} as const satisfies Keywords;

export const remoteKeywords = {
  dev: {
    type: string,
    required: true,
    inherit: 'never',
    example: 'nas:/export/data',
    text: 'What to mount.',
  },
  ...mountKeywords,
} as const satisfies Keywords;

export const memoryKeywords = {
  dev: { type: string, default: 'none', inherit: 'never', text: 'The name that the mount table shows.' },
  ...mountKeywords,
} as const satisfies Keywords;

export const tmpfsKeywords = {
  ...memoryKeywords,
  size: {
    type: size,
    inherit: 'never',
    live: true,
    example: '100m',
    text: 'How much it may hold. Raising it takes effect online; lowering it, at the next start.',
  },
} as const satisfies Keywords;

export const bindKeywords = {
  dev: {
    type: absolutePath,
    required: true,
    inherit: 'never',
    example: '/srv/data/www',
    text: 'The directory to show at `mnt`. It must exist.',
  },
  ...mountKeywords,
} as const satisfies Keywords;
