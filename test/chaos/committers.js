// The clients of the replicated database. One commits at the service's address and one at each node's own, where it
// would find a second primary. They judge nothing, and record what each server acknowledged and what it holds.
// Usage: node committers.js FOLDER SERVICE-ADDRESS NODE-ADDRESS...
import { openSync, writeSync } from 'node:fs';
import { setTimeout as pause } from 'node:timers/promises';
import pg from 'pg';

const [folder, ...hosts] = process.argv.slice(2);
const COMMIT_EVERY_MS = 50;
const INVENTORY_EVERY_MS = 1000;
const RETRY_MS = 200;
/** A client then goes on with a new connection. It keeps the old one for a while, as a late answer counts too. */
const PATIENCE_MS = 2000;
const LINGER_MS = 20_000;
const ROWS_PER_CLIENT = 10_000_000;
const NO_SUCH_TABLE = '42P01';

const NODE = `rtrim(pg_read_file('/proc/sys/kernel/hostname'), E'\\n')`;
/** Each promotion begins a timeline. */
const REIGN = `left(pg_walfile_name(pg_current_wal_lsn()), 8) || ' ' || pg_postmaster_start_time()`;
const STANDING = `select ${NODE} as node, not pg_is_in_recovery() as "isPrimary",
  current_setting('campaign.tag') || '-' || current_setting('cluster_name') as version,
  current_setting('max_connections')::int - current_setting('cluster_name')::int as "extraConnections",
  (select count(*)::int from pg_stat_replication where state = 'streaming' and sync_state = 'quorum') as synchronous`;
const RANGES = `select array[min(id), max(id)] as range
  from (select id, id - row_number() over (order by id) as run from entries) as runs group by run order by 1`;

const journal = openSync(`${folder}/records.jsonl`, 'a');
const now = () => Number(process.hrtime.bigint()) / 1e6;
const record = (type, fields) => writeSync(journal, `${JSON.stringify({ type, ...fields, at: now() })}\n`);

/** Does `work` again and again. It takes a function that asks the server, and an object that lasts as the connection does. */
async function keepAt(host, everyMs, work) {
  for (; ; await pause(RETRY_MS)) {
    const client = new pg.Client({ host, connectionTimeoutMillis: PATIENCE_MS }).on('error', () => {});
    const ask = async (text) => (await client.query(text)).rows;
    const session = {};
    let turn = client.connect();
    const isDone = () => Promise.race([turn.then(() => true), pause(PATIENCE_MS, false)]).catch(() => false);
    for (; await isDone(); turn = work(ask, session)) await pause(everyMs);
    void Promise.race([turn, pause(LINGER_MS)])
      .catch(() => {})
      .then(() => client.connection.stream.destroy());
  }
}

let hasTable = false;

function commitAt(host, index) {
  let last = index * ROWS_PER_CLIENT;
  return keepAt(host, COMMIT_EVERY_MS, async (ask, session) => {
    // A refused insert would only fill the replica's log.
    [session.server] = session.server
      ? [session.server]
      : await ask(`select ${NODE} as node, ${REIGN} as reign where not pg_is_in_recovery()`);
    if (!session.server) return;
    // Only until it has once been there, so that its loss would show.
    if (!hasTable && index === 0) {
      await ask('create table if not exists entries (id int primary key, filler text)');
      hasTable = true;
    }
    if (!hasTable) return;
    const [row, askedAt] = [++last, now()];
    await ask(`insert into entries values (${row}, repeat('x', 500))`);
    record('commit', { ...session.server, isDirect: index > 0, row, askedAt });
  });
}

function takeInventoriesAt(host) {
  return keepAt(host, INVENTORY_EVERY_MS, async (ask) => {
    const askedAt = now();
    // First, as rows that were read just before a promotion need not be complete.
    const [standing] = await ask(STANDING);
    const rows = await ask(RANGES).catch((error) =>
      error.code === NO_SUCH_TABLE ? [] : Promise.reject(error),
    );
    record('rows', { ...standing, ranges: rows.map(({ range }) => range), askedAt });
  });
}

await Promise.all([...hosts.map(commitAt), ...hosts.slice(1).map(takeInventoriesAt)]);
