import { constants } from 'node:os';
import type { Feature } from '../../../crds/features.js';
import {
  command,
  duration,
  expected,
  fileMode,
  listOf,
  shellWords,
  string,
} from '../../config/language/converters.js';
import { allLive, type Keywords, type KeywordType, type Values } from '../../config/language/keyword.js';
import { splitShellWords } from '../../config/language/words.js';
import { usesOf } from '../data-environment.js';
import { type EndpointList, LIST_OPTIONS, parseEndpointList } from './endpoint-list.js';

// The keywords with which a directory, a filesystem or a volume is given what it holds.

export interface Placement {
  path: string;
  mode?: number;
  user?: string;
  group?: string;
}

/** Files to keep current from a Config or a Secret. With a slash at its end, or for a glob, `path` is a folder. */
export interface Installation extends Placement {
  kind?: 'cfg' | 'sec';
  object: string;
  /** A key, or a glob of them. */
  key: string;
}

export interface ListInstallation extends Placement {
  list: EndpointList;
}

type Installable = Installation | ListInstallation;

export const isList = (one: Installable): one is ListInstallation => 'list' in one;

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

const LISTED_SERVICE = /^endpoints\/([a-z0-9][a-z0-9.-]*(?:\/[^/]*)?)$/;

function installableOf(path: string, options: Record<string, string | undefined>): Installable {
  const { from = '', user, group, mode = options.perm } = options;
  const placement = { path, user, group, mode: mode ? fileMode.parse(mode) : undefined };
  const [, service] = LISTED_SERVICE.exec(from) ?? [];
  if (service) {
    if (path.endsWith('/') || options.key)
      throw expected('the path of one file, and no key, for endpoints', path);
    return { ...placement, list: parseEndpointList(service, options) };
  }
  const [, kind, object] = /^(?:\.\/)?(cfg|sec)\/([a-z0-9][a-z0-9.-]*)$/.exec(from) ?? [];
  if (!object)
    throw expected(
      'PATH from cfg/NAME or sec/NAME, with key, mode, user and group, or PATH from endpoints/NAME',
      path,
    );
  const { key = path.endsWith('/') ? '*' : (path.split('/').at(-1) ?? '') } = options;
  return { ...placement, kind: kind === 'sec' ? 'sec' : 'cfg', object, key };
}

/** `PATH from SOURCE [OPTION VALUE]...`, any number of times. */
function parseInstall(text: string): Installable[] {
  const words = splitShellWords(text);
  const all: Installable[] = [];
  while (words.length > 0) {
    const path = insidePath(words.shift() ?? '');
    const options: Record<string, string | undefined> = {};
    // After any other source, a word such as `port` is the next path.
    const isOption = (word = ''): boolean =>
      INSTALL_OPTIONS.includes(word) ||
      (LIST_OPTIONS.includes(word) && LISTED_SERVICE.test(options.from ?? ''));
    while (isOption(words[0]) && words.length > 1) options[words.shift() ?? ''] = words.shift();
    all.push(installableOf(path, options));
  }
  return all;
}

function featureOfInstall(text: string): Feature | undefined {
  const lists = parseInstall(text).filter(isList);
  if (lists.some(({ list }) => list.role)) return 'roles';
  return lists.length > 0 ? 'endpoints' : undefined;
}

const timeLimit: KeywordType<number> = {
  ...duration,
  parse(text) {
    const ms = duration.parse(text);
    if (ms === 0) throw expected('a duration longer than 0', text);
    return ms;
  },
};

/** They have no defaults here, as a resource with any of these values set is taken to ask for contents. */
const ofValidation = { feature: 'rollouts', inherit: 'never' } as const;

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
    type: {
      name: 'installations',
      parse: parseInstall,
      listable: true,
      featureOf: featureOfInstall,
    },
    dataUses: (all: Installable[]) =>
      all.flatMap((one) => (isList(one) ? [] : usesOf(one.kind ?? 'cfg')([one]))),
    example: '/etc/db.pw from sec/db key pw mode 0400 user 999',
    text: 'Like `configs` and `secrets`, with an owner and a mode for each. `PATH from endpoints/NAME` lists the ready endpoints of a service, and takes `line`, `empty`, `port` and `grace`. Of a replicated service it lists the primary, and `endpoints/NAME/replica` lists the replicas.',
  },
  signal: {
    type: signals,
    example: 'hup:app#1',
    text: 'What to send to which resources when one of those files changes.',
  },
  validate: {
    ...ofValidation,
    type: command,
    example: 'nginx -t -c {staged}/nginx.conf',
    text: 'A command that must accept changed files, or the old ones stay. `{staged}` is a folder with a copy of the new files; without it, they are tried in place.',
  },
  validate_timeout: {
    ...ofValidation,
    type: timeLimit,
    text: 'How long `validate` may take before it counts as a refusal. Unset, 10 seconds.',
  },
  validate_user: {
    ...ofValidation,
    type: string,
    text: "The user that runs `validate`, by name or id. Unset, the daemon's.",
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
