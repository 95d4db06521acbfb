import { constants } from 'node:os';
import { expected, fileMode, listOf, shellWords, string } from '../../config/language/converters.js';
import { allLive, type Keywords, type KeywordType, type Values } from '../../config/language/keyword.js';
import { splitShellWords } from '../../config/language/words.js';
import { usesOf } from '../data-environment.js';

// The keywords with which a directory, a filesystem or a volume is given what it holds.

/** Files to keep current from a Config or a Secret. */
export interface Installation {
  kind?: 'cfg' | 'sec';
  object: string;
  /** A key, or a glob of them. */
  key: string;
  /** With a slash at its end, or for a glob, it is the folder that the keys go into. */
  path: string;
  mode?: number;
  user?: string;
  group?: string;
}

export function insidePath(path: string): string {
  if (path.split('/').includes('..')) throw expected('a path that stays inside the directory', path);
  return path;
}

const installations = listOf(
  'name/key:path words',
  (word): Installation => {
    const [, object, key, path] = /^([a-z0-9][a-z0-9.-]*)\/([^:]+):(.+)$/.exec(word) ?? [];
    if (!object || !key || !path) throw expected('name/key:path or name/glob:folder/', word);
    return { object, key, path: insidePath(path) };
  },
  shellWords,
);

const INSTALL_OPTIONS = ['from', 'key', 'mode', 'perm', 'user', 'group'];

/** `PATH from cfg/NAME [key K] [mode M] [user U] [group G]`, any number of times. */
function parseInstall(text: string): Installation[] {
  const words = splitShellWords(text);
  const all: Installation[] = [];
  while (words.length > 0) {
    const path = insidePath(words.shift() ?? '');
    const options: Record<string, string | undefined> = {};
    while (INSTALL_OPTIONS.includes(words[0] ?? '') && words.length > 1)
      options[words.shift() ?? ''] = words.shift();
    const [, kind, object] = /^(?:\.\/)?(cfg|sec)\/([a-z0-9][a-z0-9.-]*)$/.exec(options.from ?? '') ?? [];
    if (!object) throw expected('PATH from cfg/NAME or sec/NAME, with key, mode, user and group', path);
    const {
      user,
      group,
      mode = options.perm,
      key = path.endsWith('/') ? '*' : (path.split('/').at(-1) ?? ''),
    } = options;
    all.push({
      kind: kind === 'sec' ? 'sec' : 'cfg',
      object,
      key,
      path,
      user,
      group,
      mode: mode ? fileMode.parse(mode) : undefined,
    });
  }
  return all;
}

const signals: KeywordType<{ signal: NodeJS.Signals; rids: string[] }[]> = listOf(
  'signal:ids words',
  (word) => {
    const [, name = '', rids] = /^(?:sig)?(\w+):([^:]+#[^:]+)$/i.exec(word) ?? [];
    const signal = `SIG${name.toUpperCase()}`;
    if (!rids || !(signal in constants.signals))
      throw expected('a signal and resources, such as hup:app#1,app#2', word);
    return { signal: signal as NodeJS.Signals, rids: rids.split(',') };
  },
);

export const installKeywords = allLive({
  configs: {
    type: installations,
    dataUses: (all: Installation[]) => usesOf('cfg')(all),
    example: 'site/nginx.conf:/etc/ site/*.html:/www/',
    text: 'Keys of Configs to keep as files. The paths are inside this resource.',
  },
  secrets: {
    type: installations,
    dataUses: (all: Installation[]) => usesOf('sec')(all),
    example: 'tls/pem:/certs/site.pem',
    text: 'Like `configs`, for Secrets.',
  },
  install: {
    type: { name: 'installations', parse: parseInstall, listable: true },
    dataUses: (all: Installation[]) => all.flatMap((one) => usesOf(one.kind ?? 'cfg')([one])),
    example: '/etc/db.pw from sec/db key pw mode 0400 user 999',
    text: 'Like `configs` and `secrets`, with an owner and a mode for each.',
  },
  signal: {
    type: signals,
    example: 'hup:app#1',
    text: 'What to send to which resources when one of those files changes.',
  },
} as const satisfies Keywords);

export const subdirectories = listOf('relative paths', insidePath);

export const contentKeywords = {
  ...allLive({
    user: {
      type: string,
      text: 'The owner of the top directory, of `directories` and of installed files, by name or id.',
    },
    group: { type: string, text: 'Their group, by name or id.' },
    perm: {
      type: fileMode,
      example: '0640',
      text: 'The mode of installed files. Unset, it is 0644, and 0600 for Secrets.',
    },
    dirperm: { type: fileMode, example: '0750', text: 'The mode of the top directory and of `directories`.' },
    directories: {
      type: subdirectories,
      example: 'data log/archive',
      text: 'Directories to create inside it.',
    },
  } as const satisfies Keywords),
  ...installKeywords,
} as const satisfies Keywords;

export type ContentValues = Values<typeof contentKeywords>;
