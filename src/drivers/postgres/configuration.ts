import { createHash } from 'node:crypto';
import type { SyncOrder } from '../../../crds/replication.js';
import type { Setting } from './settings.js';

// The text of a server's configuration files. All pure.

export const REPLICATION_ROLE = 'kedge_replication';

/** What a server is configured to be. */
export type ServerMode =
  | { type: 'detached' }
  | { type: 'following'; term: number; conninfo: string; slot: string }
  | { type: 'primary'; term: number; order: SyncOrder | undefined };

/** The declared settings and rules, once PostgreSQL has accepted them. */
export interface Declared {
  settings: readonly Setting[];
  hba: string[];
  clients: string[];
}

export const SLOT_PREFIX = 'kedge_';

/** A replica's slot, and its name in `pg_stat_replication`. */
export function slotOf(node: string): string {
  if (/^[a-z0-9_]{1,50}$/.test(node)) return SLOT_PREFIX + node;
  const digest = createHash('sha256').update(node).digest('hex').slice(0, 8);
  return `${SLOT_PREFIX}${node.replace(/[^a-z0-9]/g, '_').slice(0, 40)}_${digest}`;
}

/** Only a certificate for the primary's own term lets a replica in, so one that has missed an election gets nothing. */
export const certificateNameOf = (term: number): string => `term-${term}`;

/** No replica has this name, so a server that is promoted acknowledges nothing until Kedge has said otherwise. */
const NOBODY = 'kedge.nobody';

export function standbyNamesOf(mode: ServerMode): string {
  const { acks, members } = (mode.type === 'primary' && mode.order) || { acks: 1, members: [] };
  const names = members.length > 0 ? members.map(slotOf) : [NOBODY];
  return acks === 0 ? '' : `ANY ${acks} (${names.map((name) => `"${name}"`).join(', ')})`;
}

const quoted = (value: string): string => `'${value.replaceAll('\\', '\\\\').replaceAll("'", "''")}'`;
const linesOf = (settings: readonly Setting[]): string[] =>
  settings.map(([name, value]) => `${name} = ${quoted(value)}`);

export const conninfoOf = (fields: Record<string, string | number>): string =>
  Object.entries(fields)
    .map(([name, value]) => `${name}='${String(value).replace(/['\\]/g, '\\$&')}'`)
    .join(' ');

/** The data folder's own postgresql.conf may change these. */
const DEFAULTS: Setting[] = [
  // A former primary needs its log back to the last checkpoint that it shares with the new one.
  ['wal_keep_size', '256MB'],
  ['max_slot_wal_keep_size', '4GB'],
  ['max_wal_senders', '20'],
  ['max_replication_slots', '20'],
  ['wal_sender_timeout', '10s'],
  ['wal_receiver_timeout', '10s'],
  ['wal_receiver_status_interval', '1s'],
  ['wal_retrieve_retry_interval', '500ms'],
];

function settingsOf(mode: ServerMode): Setting[] {
  const upstream = mode.type === 'following' ? mode : undefined;
  const settings: Setting[] = [
    ['primary_conninfo', upstream?.conninfo ?? ''],
    ['primary_slot_name', upstream?.slot ?? ''],
    ['synchronous_standby_names', standbyNamesOf(mode)],
  ];
  // No long query may hold up the replay that a promotion waits for.
  if (mode.type === 'detached')
    settings.push(['max_standby_streaming_delay', '0'], ['max_standby_archive_delay', '0']);
  if (mode.type === 'primary' && mode.order?.refusesWrites)
    settings.push(['default_transaction_read_only', 'on']);
  return settings;
}

export function postgresqlConf(data: string, { settings }: Declared, mode: ServerMode): string {
  return [
    '# Kedge writes this file. Change the keyword `settings` instead.',
    ...linesOf(DEFAULTS),
    `include_if_exists = ${quoted(`${data}/postgresql.conf`)}`,
    ...linesOf([['synchronous_commit', 'on'], ...settings, ...settingsOf(mode)]),
    '',
  ].join('\n');
}

export function hbaConf(superuser: string, { hba, clients }: Declared, mode: ServerMode): string {
  const databases = mode.type === 'primary' ? ['replication', 'postgres'] : [];
  return [
    '# Kedge writes this file. Change the keywords `hba` and `clients` instead.',
    ...['all', 'replication'].map((database) => `local ${database} "${superuser}" peer map=kedge_local`),
    ...databases.map((database) => `hostssl ${database} ${REPLICATION_ROLE} all cert map=kedge_term`),
    ...['all', 'replication'].map((database) => `host ${database} ${REPLICATION_ROLE} all reject`),
    ...hba,
    'local all all peer',
    ...['127.0.0.1/32', '::1/128', ...clients].map((network) => `host all all ${network} scram-sha-256`),
    '',
  ].join('\n');
}

/** `users` are the system's users that may act as the superuser. */
export function identConf(superuser: string, users: readonly string[], mode: ServerMode): string {
  return [
    ...users.map((user) => `kedge_local "${user}" "${superuser}"`),
    ...(mode.type === 'primary' ? [`kedge_term ${certificateNameOf(mode.term)} ${REPLICATION_ROLE}`] : []),
    '',
  ].join('\n');
}
