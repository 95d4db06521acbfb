import { readFileSync } from 'node:fs';
import { initFolder } from '../config/language/builtins.js';
import {
  absolutePath,
  duration,
  expected,
  listOf,
  shellWords,
  size,
  string,
  umask,
} from '../config/language/converters.js';
import type { Keyword, Keywords, KeywordType, Values } from '../config/language/keyword.js';
import { formatPath } from '../config/language/object-path.js';
import { baseEnvironment, type Command } from '../host/process/spawn.js';
import { oneLine, shorten } from '../util/text.js';
import { ifFinite } from '../util/time.js';
import { dataEnvironment, dataReferences, usesOf } from './data-environment.js';
import type { Observation, Resource } from './driver.js';

// What all drivers that run the user's programs have in common.

/** Between SIGTERM and SIGKILL, unless `stop_timeout` says otherwise. */
export const DEFAULT_STOP_GRACE_MS = 5000;

const assignments = listOf(
  'NAME=value words',
  (word): [string, string] => {
    const equals = word.indexOf('=');
    if (equals < 1) throw expected('NAME=value (quote a value that holds spaces)', word);
    return [word.slice(0, equals), word.slice(equals + 1)];
  },
  shellWords,
);

export const returnCodes: KeywordType<Record<number, Observation['status']>> = {
  name: 'code:status words',
  listable: true,
  parse(text) {
    const pairs = text
      .replace(/:\s+/g, ':')
      .trim()
      .split(/\s+/)
      .map((word) => {
        const [, code, status] = /^(\d{1,3}):(up|down|warn|n\/a|undef)$/.exec(word) ?? [];
        if (!code) throw expected('an exit code and a status, such as 0:up, 1:down, 2:warn or 3:n/a', word);
        return [Number(code), status];
      });
    return Object.fromEntries(pairs);
  },
};

function limit(what: string, type = size): Keyword<number> {
  const isUnlimited = (text: string): boolean => /^(unlimited|infinity)$/i.test(text);
  const parse = (text: string): number => (isUnlimited(text) ? Number.POSITIVE_INFINITY : type.parse(text));
  const featureOf = (text: string) => (isUnlimited(text) ? 'host-support' : undefined);
  return { type: { ...type, parse, featureOf }, text: `The limit on ${what}, or \`unlimited\`.` };
}

export const processKeywords = {
  cwd: { type: absolutePath, text: 'The working directory. Unset, it is /.' },
  user: { type: string, text: 'The user to run as, by name or id. Needs a daemon that runs as root.' },
  group: { type: string, text: "The group to run as, by name or id. Unset, it is the user's own." },
  umask: { type: umask, example: '022', text: 'The umask.' },
  environment: {
    type: assignments,
    example: 'MODE=prod GREETING="hello there"',
    text: "Variables to add to the daemon's own environment.",
  },
  configs_environment: {
    type: dataReferences,
    dataUses: usesOf('cfg'),
    example: 'PORT=site/port site/APP_*',
    text: "Variables from the namespace's Configs, read at each start: `VAR=name/key`, or `name/glob` for each key that matches.",
  },
  secrets_environment: {
    type: dataReferences,
    dataUses: usesOf('sec'),
    example: 'PASSWORD=db/password',
    text: 'Like `configs_environment`, from Secrets.',
  },
  limit_as: limit('the address space'),
  limit_core: limit('the size of a core dump'),
  limit_cpu: limit('processor time', duration),
  limit_data: limit('the data segment'),
  limit_fsize: limit('the size of a written file'),
  limit_memlock: limit('locked memory'),
  limit_nofile: limit('open files'),
  limit_nproc: limit("the user's processes"),
  limit_rss: limit('the resident set'),
  limit_stack: limit('the stack'),
  limit_vmem: limit('the address space, like `limit_as`; the larger of the two counts'),
} as const satisfies Keywords;

/** The part of a resource that a command is made from. Any of the keywords may be unset. */
type CommandSource = Pick<Resource, 'rid' | 'object' | 'host' | 'signal' | 'data'> & {
  values: Partial<Values<typeof processKeywords>>;
};

const mostOpenFiles = (): number => Number(readFileSync('/proc/sys/fs/nr_open', 'latin1'));

function limitsOf({ values }: CommandSource): Command['limits'] {
  const addressSpace = [values.limit_as, values.limit_vmem].filter((value) => value !== undefined);
  const limits = {
    as: addressSpace.length > 0 ? Math.max(...addressSpace) : undefined,
    core: values.limit_core,
    cpu: values.limit_cpu === undefined ? undefined : values.limit_cpu / 1000,
    data: values.limit_data,
    fsize: values.limit_fsize,
    memlock: values.limit_memlock,
    // Linux refuses this one without a limit.
    nofile: values.limit_nofile === Number.POSITIVE_INFINITY ? mostOpenFiles() : values.limit_nofile,
    nproc: values.limit_nproc,
    rss: values.limit_rss,
    stack: values.limit_stack,
  };
  return Object.fromEntries(
    Object.entries(limits).flatMap(([name, value]) =>
      value === undefined ? [] : [[name, ifFinite(value) ?? 'unlimited']],
    ),
  );
}

/** OpenSVC 2's names. A service's container does not get them, as a kept one would then be created anew. */
export const olderVariables = (object: Resource['object']): Record<string, string> => ({
  OPENSVC_SVCPATH: formatPath(object),
  OPENSVC_SVCNAME: object.name,
});

export function declaredEnvironment(resource: CommandSource): Record<string, string> {
  const { values, object } = resource;
  return {
    OPENSVC_RID: resource.rid,
    OPENSVC_ID: object.id,
    OPENSVC_NAME: formatPath(object),
    OPENSVC_KIND: object.kind,
    OPENSVC_NAMESPACE: object.namespace,
    ...Object.fromEntries(values.environment ?? []),
    ...dataEnvironment('cfg', values.configs_environment, resource.data),
    ...dataEnvironment('sec', values.secrets_environment, resource.data),
  };
}

/** The command with the user, directory, limits and environment that the resource declares. */
export async function commandFor(resource: CommandSource, argv: readonly string[]): Promise<Command> {
  const { values, object, host, signal } = resource;
  const account = values.user ? await host.accounts.user(values.user, signal) : undefined;
  const gid = values.group ? await host.accounts.groupId(values.group, signal) : account?.gid;
  const env: Record<string, string> = {
    ...(account?.name && { USER: account.name, LOGNAME: account.name, HOME: account.home }),
    ...olderVariables(object),
    ...declaredEnvironment(resource),
  };
  env.PATH = `${env.PATH ?? baseEnvironment().PATH}:${initFolder(host.paths.etc, object)}`;
  const runAs = gid === undefined ? undefined : { uid: account?.uid, gid, user: account?.name };
  return { argv, env, runAs, cwd: values.cwd, umask: values.umask, limits: limitsOf(resource) };
}

export function commandLabel(argv: readonly string[] = []): string {
  const words = argv[0] === '/bin/sh' && argv[1] === '-c' ? argv.slice(2) : argv;
  return shorten(oneLine(words.join(' ')), 80);
}
