import { monotonicNow } from '../../util/time.js';
import type { Joining } from '../driver.js';
import { dataFolderOf, memoOf, type Postgres, replicaSetOf, runtimeOf } from './context.js';
import { historyOf, identify } from './data-folder.js';
import { positionOf, relationTo } from './history.js';
import { endOfLog, endOnDisk, unfollow } from './position.js';
import { complaintIn } from './programs.js';
import { clone, type Rebuild, rewind } from './rebuild.js';
import { availabilityOf, configure, ensureRunning, pause } from './server.js';
import { Upstream } from './upstream.js';

/** How long a replica may go without a connection to the primary, while it replays nothing either. */
const CONNECT_MS = 15_000;
const HOLD_MS = 1000;

async function receptionOf(app: Postgres): Promise<{ isConnected: boolean; replayed: string } | undefined> {
  if ((await availabilityOf(app)) !== 'open') return undefined;
  return runtimeOf(app).session.one(
    'select exists (select from pg_stat_wal_receiver) as "isConnected", pg_last_wal_replay_lsn() as replayed',
    app.signal,
  );
}

const notStreaming = async ({ output }: Postgres): Promise<Error> =>
  new Error(`it does not stream: ${complaintIn(await output.tailSince())}`);

/** A replica connects only once it has replayed what it has. */
async function untilConnected(app: Postgres): Promise<void> {
  let last = { replayed: '', at: monotonicNow() };
  for (let ms = 10; ; ms = Math.min(ms * 1.5, 500)) {
    await pause(app, ms);
    const reception = await receptionOf(app);
    if (reception?.isConnected) return;
    if (reception?.replayed !== last.replayed)
      last = { replayed: reception?.replayed ?? '', at: monotonicNow() };
    if (monotonicNow() - last.at > CONNECT_MS) throw await notStreaming(app);
  }
}

/** One that has lost its connection before may connect and fail again at once, as on a full disk. */
async function assertStaysConnected(app: Postgres): Promise<void> {
  for (const endsAt = monotonicNow() + HOLD_MS; monotonicNow() < endsAt; await pause(app, 50))
    if (!(await receptionOf(app))?.isConnected) throw await notStreaming(app);
}

type Need = { type: 'nothing' } | { type: 'rewind'; end: number } | { type: 'clone'; why: string };

async function needOf({ app, upstream, primary }: Rebuild): Promise<Need> {
  const { lineage, forcedTerm = 0 } = replicaSetOf(app).record;
  // Until the first primary has reported, only it knows the lineage.
  const own = memoOf(app).server ?? (lineage === undefined ? await identify(app) : undefined);
  if (own && own.lineage !== primary.lineage)
    throw new Error(
      `${dataFolderOf(app)} holds ${own.lineage}, and the service has ${primary.lineage}. Move it aside to have this node cloned`,
    );
  if (!(await ensureRunning(app))) return { type: 'clone', why: 'it has no usable data' };
  await unfollow(app);
  const history = historyOf(app);
  let end = await endOfLog(app);
  // What was received may end in half a record, which the primary has rightly left out.
  if (relationTo(primary.history, history, end) === 'diverged') end = await endOnDisk(app);
  const relation = relationTo(primary.history, history, end);
  if (relation === 'clashing')
    return { type: 'clone', why: `it has a timeline that ${upstream.node} knows nothing of` };
  if (relation === 'behind')
    return primary.hasLogFrom(end)
      ? { type: 'nothing' }
      : { type: 'clone', why: `${upstream.node} no longer has the log that it needs` };
  const mayHoldCommits = (positionOf(history, end).term ?? 0) < forcedTerm;
  return mayHoldCommits
    ? { type: 'clone', why: `it may have commits that ${upstream.node} lacks` }
    : { type: 'rewind', end };
}

export async function follow(app: Postgres, { mayRebuild, reportRebuild }: Joining): Promise<void> {
  const { mode, server } = memoOf(app);
  const isSetUp = server && mode.type === 'following' && mode.term === replicaSetOf(app).record.term;
  if (isSetUp && (await receptionOf(app))?.isConnected) return assertStaysConnected(app);
  const upstream = await Upstream.of(app);
  const rebuild = { app, upstream, primary: await upstream.inspect(), report: reportRebuild };
  const need = await needOf(rebuild);
  if (need.type !== 'nothing' && !mayRebuild) throw new Error(`it needs a ${need.type}, and is frozen`);
  const why = need.type === 'rewind' ? await rewind(rebuild, need.end) : need.type === 'clone' && need.why;
  if (why) await clone(rebuild, why);
  await ensureRunning(app);
  configure(app, upstream.mode);
  await untilConnected(app);
  if (isSetUp && need.type === 'nothing') await assertStaysConnected(app);
}
