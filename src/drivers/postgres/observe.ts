import type { Follower } from '../../../crds/replication.js';
import { hasCode, messageOf } from '../../errors.js';
import { describeExit } from '../../host/process/spawn.js';
import { isAlive, isStopped } from '../../host/system/procfs.js';
import { monotonicNow, TimedOut } from '../../util/time.js';
import type { Observation } from '../driver.js';
import { REPLICATION_ROLE, slotOf } from './configuration.js';
import { type Postgres, type PostgresMemo, type Runtime, runtimeOf, socketFolderOf } from './context.js';
import { identify, setAsideCopiesOf } from './data-folder.js';
import { complaintIn } from './programs.js';
import { lackingLimits } from './server.js';
import { CANNOT_CONNECT_NOW } from './session.js';

const MEBIBYTE = 2 ** 20;
/** A server that takes longer to answer, or to write its log, is not Ready. A restart waits much longer than that. */
const PATIENCE_MS = 3000;

interface Answer {
  isReplica: boolean;
  isPaused: boolean | null;
  /** Absent while it is not connected to the primary. */
  lag: number | null;
  senders: { name: string; state: string; lag: number | null }[] | null;
  /** The end of a primary's log on the disk, if a process is waiting to add to it. */
  waitingAt: string | null;
  /** Declared settings that the server has read, and can take only at a start. */
  pending: string[];
}

const questionFor = (declared: readonly string[]): string => `
  select pg_is_in_recovery() as "isReplica",
    case when pg_is_in_recovery() then pg_is_wal_replay_paused() end as "isPaused",
    (select coalesce(latest_end_lsn - pg_last_wal_replay_lsn(), 0)::float8 from pg_stat_wal_receiver) as lag,
    case when not pg_is_in_recovery() then (
      select json_agg(json_build_object('name', application_name, 'state', state, 'lag', pg_current_wal_flush_lsn() - replay_lsn))
      from pg_stat_replication where usename = '${REPLICATION_ROLE}') end as senders,
    case when not pg_is_in_recovery() and exists (select from pg_stat_get_activity(null)
      where wait_event_type = 'IO' and wait_event ~* '^wal(init)?(write|sync)$')
      then pg_current_wal_flush_lsn() end as "waitingAt",
    ${declared.length > 0 ? `array(select name from pg_settings where pending_restart and name = any ('{${declared.join()}}'))` : `'{}'::text[]`} as pending`;

/** In steps that grow with it, so that a busy database does not rewrite its status every second. */
export function roundedLag(bytes: number): number {
  if (bytes < 4 * MEBIBYTE) return 0;
  const step = 2 ** (Math.floor(Math.log2(bytes)) - 1);
  return Math.floor(bytes / step) * step;
}

function followersIn({ senders }: Answer, nodes: readonly string[]): Record<string, Follower> {
  const followers = nodes.flatMap((node) => {
    const sender = senders?.find(({ name }) => name === slotOf(node));
    if (!sender) return [];
    const lagBytes = sender.lag === null ? undefined : roundedLag(sender.lag);
    return [[node, { isStreaming: sender.state === 'streaming' && lagBytes !== undefined, lagBytes }]];
  });
  return Object.fromEntries(followers);
}

/** A replica stops replaying when its primary comes to have higher limits, and a restart gives it those. */
async function outgrownLimits(app: Postgres): Promise<string[]> {
  const identity = await identify(app);
  const presentOf = async (name: string): Promise<string> =>
    (
      await runtimeOf(app).session.one<{ value: string }>(
        `select current_setting('${name}') as value`,
        app.signal,
      )
    ).value;
  return identity ? Object.keys(await lackingLimits(identity, presentOf)) : [];
}

/** A primary whose disk hangs answers questions as ever, and commits nothing. */
function whyLogIsStuck(runtime: Runtime, { waitingAt }: Answer): string | undefined {
  if (runtime.waitingLog?.flushed !== waitingAt)
    runtime.waitingLog = waitingAt ? { flushed: waitingAt, since: monotonicNow() } : undefined;
  const isStuck = runtime.waitingLog && monotonicNow() - runtime.waitingLog.since >= PATIENCE_MS;
  return isStuck ? 'its disk does not take the log, so commits wait' : undefined;
}

const hasMissedAnswer = ({ answering }: Runtime): boolean => answering === 'slow' || answering === 'silent';

async function ask(app: Postgres, { server, mode, declared }: PostgresMemo): Promise<Observation> {
  const runtime = runtimeOf(app);
  // Kedge knows all of PostgreSQL's own that need a restart, but not those of extensions.
  const question = questionFor(declared.settings.map(([name]) => name).filter((name) => name.includes('.')));
  const put = () =>
    runtime.session.one<Answer>(question, app.signal, hasMissedAnswer(runtime) ? undefined : PATIENCE_MS);
  // A replica ends the connections that are in the way of its replay.
  const answer = await put().catch((error: unknown) => {
    if (!hasCode(error, '40001', '57P01')) throw error;
    return put();
  });
  runtime.answering = 'open';
  const rejection =
    answer.pending.length > 0
      ? `keeps its old ${answer.pending.join(' and ')} until a \`restart\``
      : undefined;
  if (!answer.isReplica) {
    const followers = followersIn(answer, app.replicaSet?.record.nodes ?? []);
    const { settledOrder } = runtime;
    const bulletin = { promotable: {}, properties: { port: String(app.values.port) } };
    return {
      status: 'up',
      rejection,
      hindrance: whyLogIsStuck(runtime, answer),
      replication: { role: 'primary', lineage: server?.lineage, bulletin, followers, settledOrder },
    };
  }
  const outgrown = answer.isPaused ? await outgrownLimits(app) : [];
  if (outgrown.length > 0)
    return {
      status: 'down',
      log: [{ level: 'info', message: `it needs the primary's higher ${outgrown.join(' and ')}` }],
    };
  const isConnected = answer.lag !== null && mode.type === 'following';
  return {
    status: 'up',
    rejection,
    hindrance: answer.isPaused ? 'its replay is paused; pg_wal_replay_resume() lifts that' : undefined,
    replication: isConnected
      ? { role: 'replica', lagBytes: roundedLag(answer.lag ?? 0) }
      : { role: 'replica', disconnection: 'it has no connection to the primary' },
  };
}

function withoutAnswer(runtime: Runtime, error: unknown): Observation {
  if (hasCode(error, CANNOT_CONNECT_NOW)) {
    runtime.answering = 'recovering';
    return { status: 'up', replication: { disconnection: 'it is recovering' } };
  }
  const hindrance = `PostgreSQL does not answer: ${messageOf(error)}`;
  const wasPrimary = runtime.replication?.role === 'primary';
  runtime.answering = error instanceof TimedOut && wasPrimary ? 'slow' : 'silent';
  // One late answer changes no synchronous set. The role is left out, as a step may have changed it since.
  if (runtime.answering === 'slow')
    return { status: 'up', hindrance, replication: { ...runtime.replication, role: undefined } };
  const log = [{ level: 'warn' as const, message: hindrance }];
  return { status: 'warn', hindrance, log, replication: { disconnection: hindrance } };
}

async function howItEnded(
  app: Postgres,
  { main }: NonNullable<PostgresMemo['server']>,
): Promise<Observation> {
  const exit = await app.processes.exitOf(main);
  const why = exit?.code ? `: ${complaintIn(await app.output.tailSince(undefined, 12))}` : '';
  const message = `PostgreSQL ${exit ? describeExit(exit) : `is gone (pid ${main.pid})`}${why}`;
  return { status: 'down', log: [{ level: 'info', message }] };
}

export async function observe(app: Postgres): Promise<Observation> {
  const memo = app.memo.get();
  if (!memo) return { status: 'down' };
  const { server } = memo;
  if (!server) return { status: 'n/a', replication: { disconnection: 'it has no data to run on' } };
  if (!isAlive(server.main)) return howItEnded(app, server);
  const runtime = runtimeOf(app);
  // A connection that is open would go on answering, while no client gets a new one.
  if (isStopped(server.main.pid)) runtime.session.close();
  const seen = await ask(app, memo).catch((error: unknown) => {
    app.signal.throwIfAborted();
    return withoutAnswer(runtime, error);
  });
  runtime.replication = seen.replication;
  if (!isAlive(server.main)) return howItEnded(app, server);
  const kept = setAsideCopiesOf(app).map((path) => ({
    level: 'warn' as const,
    message: `an earlier copy is kept in ${path}; delete it once you need nothing of it`,
  }));
  const info = {
    pid: server.main.pid,
    port: app.values.port,
    socket_dir: socketFolderOf(app),
    bin_dir: server.binDir,
  };
  return { ...seen, log: [...kept, ...(seen.log ?? [])], info };
}
