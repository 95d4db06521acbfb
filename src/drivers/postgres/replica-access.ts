import { monotonicNow } from '../../util/time.js';
import { REPLICATION_ROLE, SLOT_PREFIX, slotOf } from './configuration.js';
import { type Postgres, replicaSetOf, runtimeOf } from './context.js';
import { literal } from './session.js';

// What the replicas need on the primary.

/** While every replica streams, nothing waits for a slot or for the role. */
const RECHECK_MS = 30_000;

/** What pg_rewind calls on its source, and what a replica asks its primary with. */
const FUNCTIONS = [
  'pg_ls_dir(text, boolean, boolean)',
  'pg_stat_file(text, boolean)',
  'pg_read_binary_file(text)',
  'pg_read_binary_file(text, bigint, bigint, boolean)',
];

const ENSURE_ROLE = `do $$ begin
  if not exists (select from pg_roles where rolname = '${REPLICATION_ROLE}') then
    create role ${REPLICATION_ROLE} login replication;
    grant execute on function ${FUNCTIONS.join(', ')} to ${REPLICATION_ROLE};
    grant connect on database postgres to ${REPLICATION_ROLE};
  end if;
end $$`;

export async function keepReplicationRole(app: Postgres): Promise<void> {
  await runtimeOf(app).session.query(ENSURE_ROLE, app.signal);
}

/**
 * A primary has a slot for each other node, and a replica has none. PostgreSQL gives up a slot that holds more than
 * `max_slot_wal_keep_size`, and that is made anew for the clone that follows.
 */
export async function keepSlots(app: Postgres): Promise<void> {
  const { node, record, isPromoted } = replicaSetOf(app);
  const { session } = runtimeOf(app);
  const wanted = isPromoted ? record.nodes.filter((other) => other !== node).map(slotOf) : [];
  const present = await session.query<{ name: string; active: boolean; isLost: boolean }>(
    `select slot_name as name, active, wal_status is not distinct from 'lost' as "isLost"
      from pg_replication_slots where slot_type = 'physical' and starts_with(slot_name, '${SLOT_PREFIX}')`,
    app.signal,
  );
  const unwanted = present.filter(
    ({ name, active, isLost }) => !active && (isLost || !wanted.includes(name)),
  );
  const missing = wanted.filter(
    (name) => !present.some((slot) => slot.name === name && !unwanted.includes(slot)),
  );
  const statements = [
    ...unwanted.map(({ name }) => `select pg_drop_replication_slot(${literal(name)})`),
    ...missing.map((name) => `select pg_create_physical_replication_slot(${literal(name)}, true)`),
  ];
  if (statements.length > 0) await session.query(statements.join('; '), app.signal);
}

/** Asks the server only when that may find something to do, as each question is taken from its clients. */
export async function keepReplicaAccess(app: Postgres, isPrimary: boolean): Promise<void> {
  const [{ node, record, isPromoted }, runtime] = [replicaSetOf(app), runtimeOf(app)];
  const wanted = JSON.stringify([isPrimary, isPromoted, record.term, record.nodes]);
  const followers = runtime.replication?.followers ?? {};
  const isAnyOut =
    isPrimary && record.nodes.some((other) => other !== node && !followers[other]?.isStreaming);
  const isRecent =
    runtime.access?.wanted === wanted && monotonicNow() < runtime.access.checkedAt + RECHECK_MS;
  if (isRecent && !isAnyOut) return;
  await keepSlots(app);
  if (isPrimary) await keepReplicationRole(app);
  runtime.access = { wanted, checkedAt: monotonicNow() };
}
