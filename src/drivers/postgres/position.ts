import { join } from 'node:path';
import type { Copy } from '../../../crds/replication.js';
import { withDeadline } from '../../util/time.js';
import { dataFolderOf, memoOf, type Postgres, replicaSetOf, runtimeOf } from './context.js';
import { assertNoOtherServer, checkpointOf, historyOf, identify, walFilesOf } from './data-folder.js';
import { endOfRecord, formatLsn, parseLsn, positionOf, segmentFileOf } from './history.js';
import { outputOf } from './programs.js';
import { availabilityOf, configure, ensureRunning, pause, shutDown } from './server.js';

// Stops a replica from following, and finds where its log ends.

const UNFOLLOW_MS = 10_000;
/** The last lines of pg_waldump, which always ends with an error, and then its exit code. */
const LAST_RECORDS = '{ "$@" 2>/dev/null; echo "exit $?"; } | tail -n 20';

/** Resolves once nothing more can be received. */
export async function unfollow(app: Postgres): Promise<void> {
  if ((await availabilityOf(app)) !== 'open') {
    // One that cannot be asked has surely stopped only if it has never begun.
    if (memoOf(app).mode.type === 'detached') return;
    await shutDown(app);
    await ensureRunning(app);
    return;
  }
  configure(app, { type: 'detached' });
  const question = `select current_setting('primary_conninfo') = '' and not exists (
    select from pg_stat_activity where backend_type = 'walreceiver') as "isDone"`;
  await withDeadline(UNFOLLOW_MS, app.signal, async (signal) => {
    while (!(await runtimeOf(app).session.one<{ isDone: boolean }>(question, signal)).isDone)
      await pause({ ...app, signal }, 5);
  });
}

/** The end of the last whole record on the disk, whether or not it has been replayed. */
export async function endOnDisk(app: Postgres): Promise<number> {
  const identity = await identify(app);
  if (!identity) throw new Error(`${dataFolderOf(app)} has been emptied`);
  const [checkpoint, history, files] = [checkpointOf(identity), historyOf(app), walFilesOf(app)];
  const pageBytes = Number(identity.control['WAL block size']);
  const segmentBytes = Number(identity.control['Bytes per WAL segment']);
  for (const [index, { id, startsAt }] of [...history.entries()].reverse()) {
    if (id < checkpoint.timeline) break;
    const from = id === checkpoint.timeline ? checkpoint.lsn : startsAt;
    // Without an end, pg_waldump waits for a segment that is missing.
    let to = from - (from % segmentBytes);
    while (files.includes(segmentFileOf(id, to, segmentBytes))) to += segmentBytes;
    if (to <= from) continue;
    // Unless the segments are named, it takes their size from any one, and fails if that is still all zeros.
    const range = [
      '-s',
      formatLsn(from),
      ...[from, to - 1].map((lsn) => segmentFileOf(id, lsn, segmentBytes)),
    ];
    const dump = [join(identity.binDir, 'pg_waldump'), '-p', join(dataFolderOf(app), 'pg_wal'), ...range];
    const output = await outputOf(app, ['/bin/sh', '-c', LAST_RECORDS, 'sh', ...dump]);
    if (!/^exit [01]\n$/m.test(output)) throw new Error('pg_waldump was cut short');
    const [, length, start] =
      [...output.matchAll(/^rmgr: .*?len \(rec\/tot\): +\d+\/ *(\d+), .*?lsn: (\S+),/gm)].at(-1) ?? [];
    if (!start) continue;
    const end = endOfRecord(parseLsn(start), Number(length), { pageBytes, segmentBytes });
    // What lies past the start of the next timeline will never be replayed.
    return Math.min(end, history[index + 1]?.startsAt ?? end);
  }
  throw new Error(`the log in ${dataFolderOf(app)} lacks its last checkpoint`);
}

/**
 * For a server that follows nobody. What it has received counts only if it has streamed since its start, and has
 * replayed on to its newest timeline. Otherwise the server cannot tell, and the log itself is read.
 */
export async function endOfLog(app: Postgres): Promise<number> {
  if ((await availabilityOf(app)) !== 'open') return endOnDisk(app);
  const { received, replayed } = await runtimeOf(app).session.one<{
    received: string | null;
    replayed: string;
  }>('select pg_last_wal_receive_lsn() as received, pg_last_wal_replay_lsn() as replayed', app.signal);
  const isKnown = received !== null && parseLsn(replayed) > (historyOf(app).at(-1)?.startsAt ?? 0);
  return Math.max(parseLsn(replayed), isKnown ? parseLsn(received) : await endOnDisk(app));
}

export async function detach(app: Postgres): Promise<Copy> {
  if (replicaSetOf(app).record.lineage === undefined) {
    const identity = await identify(app);
    if (identity && !memoOf(app).server) assertNoOtherServer(app);
    return identity ? { lineage: identity.lineage } : { isEmpty: true };
  }
  if (!(await ensureRunning(app))) return { isEmpty: true };
  await unfollow(app);
  const end = await endOfLog(app);
  return { lineage: memoOf(app).server?.lineage, ...positionOf(historyOf(app), end) };
}
