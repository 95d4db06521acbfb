import { isIP } from 'node:net';
import { resourceKeywords } from '../../config/keywords/resource.js';
import {
  absolutePath,
  expected,
  integer,
  list,
  listOf,
  shellWords,
  string,
} from '../../config/language/converters.js';
import type { Keywords, KeywordType } from '../../config/language/keyword.js';
import { processKeywords } from '../process-keywords.js';
import { readAtStart, settingList } from './settings.js';

export const OLDEST_VERSION = 14;

interface SecretKey {
  secret: string;
  key: string;
}

const secretKey: KeywordType<SecretKey> = {
  name: 'SECRET/KEY',
  parse(text) {
    const [, secret, key] = /^([a-z0-9][a-z0-9.-]*)\/(.+)$/.exec(text) ?? [];
    // The text may be the password itself, so it is not quoted.
    if (!secret || !key)
      throw new Error('expected the name of a Secret and one of its keys, such as pg/password');
    return { secret, key };
  },
};

const networks = listOf('networks', (word) => {
  const [address = '', length, ...rest] = word.split('/');
  const bits = { 4: 32, 6: 128 }[isIP(address)];
  const isValid =
    bits && rest.length === 0 && (length === undefined || (/^\d+$/.test(length) && Number(length) <= bits));
  if (!isValid) throw expected('an address or a network, such as 192.0.2.0/24', word);
  return `${address}/${length ?? bits}`;
});

const hbaRules = listOf(
  'quoted lines',
  (line) => {
    if (
      !/^(local|host|hostssl|hostnossl|hostgssenc|hostnogssenc)( +\P{Cc}+){3}$/u.test(
        line.replaceAll('\t', ' '),
      ) ||
      line.endsWith('\\')
    )
      throw expected(
        'a whole line of pg_hba.conf, such as "hostssl shop shop 10.0.0.0/8 scram-sha-256"',
        line,
      );
    return line;
  },
  shellWords,
);

const roleName: KeywordType<string> = {
  name: 'name',
  parse(text) {
    if (!/^\w[\w.-]{0,62}$/.test(text)) throw expected('the name of a role', text);
    return text;
  },
};

const { user, environment, limit_nofile, limit_core, limit_memlock } = processKeywords;

export const postgresKeywords = {
  data: {
    type: absolutePath,
    required: true,
    inherit: 'never',
    example: '/srv/pg/data',
    text: 'The data folder on each node. Kedge creates or clones it, and adopts one that is there. It must not be a mount point itself.',
  },
  password: {
    type: secretKey,
    inherit: 'never',
    live: true,
    dataUses: ({ secret, key }: SecretKey) => [{ kind: 'sec' as const, name: secret, key }],
    example: 'pg/password',
    text: "The Secret and its key that hold the superuser's password, which follows it. Unset, the password is left as it is.",
  },
  clients: {
    type: networks,
    default: '',
    inherit: 'never',
    live: true,
    example: '192.0.2.0/24',
    text: 'The networks from which any role may log in with its password, beside the host itself.',
  },
  hba: {
    type: hbaRules,
    default: '',
    inherit: 'never',
    live: true,
    example: '"hostssl shop shop 10.0.0.0/8 scram-sha-256"',
    text: "More lines for pg_hba.conf. They come after Kedge's own, and before those of `clients`.",
  },
  settings: {
    type: settingList,
    default: '',
    inherit: 'never',
    live: true,
    partReadAtStart: readAtStart,
    example: 'shared_buffers=2GB work_mem=32MB',
    text: "PostgreSQL's parameters. A change is reloaded, or rolled out with a restart if the parameter needs one.",
  },
  port: {
    type: integer(1, 65_535),
    default: '5432',
    inherit: 'never',
    scopable: false,
    text: 'The port, on every node.',
  },
  listen: {
    type: list,
    default: '*',
    inherit: 'never',
    text: "The addresses to listen on. Replicas connect to the node's address in the cluster, and a service address is added only after the start.",
  },
  version: {
    type: integer(OLDEST_VERSION),
    inherit: 'never',
    live: true,
    example: '16',
    text: 'The major version of a new database. Unset, it is the newest that is installed. Data that exists keeps its own.',
  },
  bin_dir: {
    type: absolutePath,
    inherit: 'never',
    text: "The folder of PostgreSQL's programs. Unset, Kedge looks where Debian and Red Hat put them, and on the PATH.",
  },
  initdb_options: {
    type: shellWords,
    default: '--encoding=UTF8 --locale=C.UTF-8 --data-checksums',
    inherit: 'never',
    live: true,
    text: 'The options with which a new database is created.',
  },
  superuser: {
    type: roleName,
    default: 'postgres',
    inherit: 'never',
    scopable: false,
    text: 'The role as which Kedge manages the database.',
  },
  user: {
    ...user,
    text: "The user to run as. Unset, it is postgres under a daemon that runs as root, and else the daemon's own.",
  },
  desc: {
    type: string,
    live: true,
    inherit: 'never',
    text: 'What the status shows in place of the data folder.',
  },
  stop_timeout: {
    ...resourceKeywords.stop_timeout,
    text: 'How long a shutdown may take before PostgreSQL is ended at once, to recover at its next start. Unset, it is 2m.',
  },
  environment,
  limit_nofile,
  limit_core,
  limit_memlock,
} as const satisfies Keywords;
