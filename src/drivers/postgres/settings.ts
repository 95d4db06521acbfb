import { expected, listOf, shellWords } from '../../config/language/converters.js';

// The keyword `settings`: PostgreSQL's own parameters.

export type Setting = [name: string, value: string];

const words = (text: string): string[] => text.trim().split(/\s+/);

/** What Kedge sets itself, as replication or a promise rests on it. */
const MANAGED = words(`
  config_file data_directory external_pid_file fsync hba_file hot_standby ident_file include include_dir
  include_if_exists primary_conninfo primary_slot_name promote_trigger_file recovery_min_apply_delay
  restart_after_crash restore_command ssl ssl_ca_file ssl_cert_file ssl_crl_dir ssl_crl_file ssl_key_file
  synchronous_standby_names wal_log_hints`);
const FEWEST_SENDERS = 10;
const AS_KEYWORD: Record<string, string> = { port: 'port', listen_addresses: 'listen' };

/** The parameters of PostgreSQL 14 to 18 whose context is `postmaster`. */
const READ_AT_START = new Set(
  words(`
  archive_mode autovacuum_freeze_max_age autovacuum_max_workers autovacuum_multixact_freeze_max_age
  autovacuum_worker_slots bonjour bonjour_name cluster_name commit_timestamp_buffers data_sync_retry
  debug_io_direct dynamic_shared_memory_type event_source huge_page_size huge_pages ignore_invalid_pages
  io_max_combine_limit io_max_concurrency io_method jit_provider logging_collector max_active_replication_origins
  max_connections max_files_per_process max_locks_per_transaction max_logical_replication_workers
  max_notify_queue_pages max_pred_locks_per_transaction max_prepared_transactions max_replication_slots
  max_wal_senders max_worker_processes min_dynamic_shared_memory multixact_member_buffers multixact_offset_buffers
  notify_buffers old_snapshot_threshold pg_stat_statements.max reserved_connections serializable_buffers
  shared_buffers shared_memory_type shared_preload_libraries subtransaction_buffers
  superuser_reserved_connections track_activity_query_size track_commit_timestamp transaction_buffers
  unix_socket_directories unix_socket_group unix_socket_permissions wal_buffers wal_decode_buffer_size wal_level`),
);

export const isManaged = (name: string): boolean =>
  MANAGED.includes(name) || Object.hasOwn(AS_KEYWORD, name) || name.startsWith('recovery_target');

function whyRefused([name, value]: Setting): string | undefined {
  if (Object.hasOwn(AS_KEYWORD, name)) return `set ${name} with the keyword ${AS_KEYWORD[name]}`;
  if (isManaged(name)) return `Kedge sets ${name} itself`;
  if (name === 'wal_level' && value.toLowerCase() === 'minimal')
    return 'wal_level = minimal cannot be replicated';
  if (/^max_(wal_senders|replication_slots)$/.test(name) && Number(value) < FEWEST_SENDERS)
    return `${name} must be at least ${FEWEST_SENDERS}, to leave room for replicas and their clones`;
  if (name === 'synchronous_commit' && !/^(on|true|yes|1|remote_apply)$/i.test(value))
    return 'synchronous_commit must be on or remote_apply; for asynchronous replicas, set sync_replicas = 0';
  return undefined;
}

export const settingList = listOf(
  'NAME=value words',
  (word): Setting => {
    const [, name, value = ''] = /^([a-z_]\w*(?:\.\w+)*)\s*=\s*(\P{Cc}*)$/iu.exec(word) ?? [];
    if (!name) throw expected('NAME=value on one line (quote a value that holds spaces)', word);
    const setting: Setting = [name.toLowerCase(), /^'[^']*'$/.test(value) ? value.slice(1, -1) : value];
    const refusal = whyRefused(setting);
    if (refusal) throw new Error(refusal);
    return setting;
  },
  shellWords,
);

export const readAtStart = (settings: readonly Setting[]): Record<string, string> =>
  Object.fromEntries(settings.filter(([name]) => READ_AT_START.has(name)));
