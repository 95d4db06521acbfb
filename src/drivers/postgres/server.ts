import { join } from 'node:path';
import { hasCode, Interrupted } from '../../errors.js';
import { describeExit } from '../../host/process/spawn.js';
import { identityOf, isAlive, signalProcess } from '../../host/system/procfs.js';
import { formatDuration, monotonicNow, TimedOut } from '../../util/time.js';
import type { ServerMode } from './configuration.js';
import {
  commandOf,
  dataFolderOf,
  endRuntime,
  memoOf,
  type Postgres,
  remember,
  runtimeOf,
  socketFolderOf,
} from './context.js';
import {
  assertNoOtherServer,
  controlOf,
  dropOverrides,
  type Identity,
  identify,
  signalInFolder,
} from './data-folder.js';
import { complaintIn, outputOf } from './programs.js';
import { fileOf, writeConfiguration } from './run-folder.js';
import { CANNOT_CONNECT_NOW } from './session.js';

// Starts, reconfigures and stops the server. It always starts as a replica that follows nobody.

/** A server that is still recovering after this long counts as started, and can already tell its position. */
const RECOVERY_PATIENCE_MS = 3000;
const SHUTDOWN_MS = 120_000;
const QUIT_GRACE_MS = 2000;

/** A replica refuses to run with less of these than its primary has. By the labels of `pg_controldata`. */
const LIMITS = {
  max_connections: 'max_connections setting',
  max_worker_processes: 'max_worker_processes setting',
  max_wal_senders: 'max_wal_senders setting',
  max_prepared_transactions: 'max_prepared_xacts setting',
  max_locks_per_transaction: 'max_locks_per_xact setting',
};

const options = (settings: Record<string, string | number>): string[] =>
  Object.entries(settings).flatMap(([name, value]) => ['-c', `${name}=${value}`]);

/** On the command line, where nothing outweighs them. */
export function serverArgv(
  app: Postgres,
  binDir: string,
  configFile = fileOf(app, 'postgresql.conf'),
): string[] {
  const { port, listen, settings } = app.values;
  const moreSockets = settings.findLast(([name]) => name === 'unix_socket_directories')?.[1];
  return [
    join(binDir, 'postgres'),
    ...['-D', dataFolderOf(app)],
    ...options({
      config_file: configFile,
      data_directory: dataFolderOf(app),
      hba_file: fileOf(app, 'pg_hba.conf'),
      ident_file: fileOf(app, 'pg_ident.conf'),
      port,
      listen_addresses: listen.join(','),
      unix_socket_directories: [`"${socketFolderOf(app)}"`, moreSockets].filter(Boolean).join(','),
      ssl: 'on',
      ssl_ca_file: fileOf(app, 'ca.crt'),
      ssl_cert_file: fileOf(app, 'server.crt'),
      ssl_key_file: fileOf(app, 'server.key'),
      fsync: 'on',
      hot_standby: 'on',
      wal_log_hints: 'on',
      restore_command: '',
      recovery_target_timeline: 'latest',
      recovery_min_apply_delay: 0,
      // A replica takes over sooner than a crash is recovered from.
      restart_after_crash: 'off',
    }),
  ];
}

/** The limits that the log demands, of those of which the server has or would have less. */
export async function lackingLimits({ control }: Identity, presentOf: (name: string) => Promise<string>) {
  const lacking: Record<string, number> = {};
  for (const [name, label] of Object.entries(LIMITS))
    if (Number(await presentOf(name)) < Number(control[label])) lacking[name] = Number(control[label]);
  return lacking;
}

/** `recovering` is for one that runs and cannot be asked yet. */
export async function availabilityOf(app: Postgres): Promise<'open' | 'recovering' | 'silent'> {
  try {
    await runtimeOf(app).session.query('select', app.signal);
    return 'open';
  } catch (error) {
    app.signal.throwIfAborted();
    if (hasCode(error, CANNOT_CONNECT_NOW)) return 'recovering';
    if (error instanceof TimedOut || hasCode(error, 'ENOENT', 'ECONNREFUSED', 'ECONNRESET', 'EPIPE'))
      return 'silent';
    if (!isAlive(memoOf(app).server?.main)) return 'silent';
    throw error;
  }
}

/** Waits a moment, and throws if the server ends. */
export async function pause(app: Postgres, ms: number): Promise<void> {
  const main = memoOf(app).server?.main;
  if (main && !(await app.processes.endsWithin(main, ms, app.signal))) return;
  const exit = main && (await app.processes.exitOf(main));
  const complaint = complaintIn(await app.output.tailSince(undefined, 12));
  throw new Error(`PostgreSQL ${exit ? describeExit(exit) : 'has ended'}: ${complaint}`);
}

async function launchWith(
  app: Postgres,
  { binDir, lineage }: Identity,
  raised: Record<string, number>,
): Promise<void> {
  endRuntime(app);
  const command = await commandOf(app, [...serverArgv(app, binDir), ...options(raised)]);
  await app.host.processes.turn();
  app.signal.throwIfAborted();
  const { identity } = await app.processes.launch(command, app.output);
  const isRaised = Object.keys(raised).length > 0 || undefined;
  remember(app, { server: { main: identityOf(identity), binDir, lineage, isRaised } });
  const patienceEnds = monotonicNow() + RECOVERY_PATIENCE_MS;
  for (let ms = 20; ; ms = Math.min(ms * 1.3, 250)) {
    await pause(app, ms);
    const availability = await availabilityOf(app);
    if (availability === 'open' || (availability === 'recovering' && monotonicNow() > patienceEnds)) return;
  }
}

/** `asPrimary` is only for one that has just been promoted and stopped. */
export async function launch(
  app: Postgres,
  identity: Identity,
  mode: ServerMode,
  { asPrimary = false } = {},
): Promise<void> {
  assertNoOtherServer(app);
  if (!asPrimary) signalInFolder(app, 'standby.signal');
  dropOverrides(app);
  remember(app, { mode });
  writeConfiguration(app, memoOf(app).declared, mode);
  const attempt = (raised: Record<string, number>): Promise<void> =>
    launchWith(app, identity, raised).catch(async (error: unknown) => {
      if (!(error instanceof Interrupted))
        await shutDown({ ...app, signal: app.shutdown }, { isOrderly: false });
      throw error;
    });
  await attempt({}).catch(async (error: unknown) => {
    if (error instanceof Interrupted || asPrimary) throw error;
    const declaredValue = (name: string) => outputOf(app, [...serverArgv(app, identity.binDir), '-C', name]);
    // Read anew, and also of a copy that is being rewound, which has just got the primary's limits.
    const raised = await controlOf(app, identity.binDir)
      .then((control) => lackingLimits({ ...identity, control }, declaredValue))
      .catch(() => ({}));
    if (Object.keys(raised).length === 0) throw error;
    app.log(
      `starting with the primary's ${Object.keys(raised).join(' and ')}, which a replica must have too`,
    );
    await attempt(raised);
  });
}

/** Returns false if there is no data to run on. */
export async function ensureRunning(app: Postgres): Promise<boolean> {
  if (memoOf(app).server) return true;
  const identity = await identify(app);
  if (identity) await launch(app, identity, { type: 'detached' });
  return identity !== undefined;
}

export function reload(app: Postgres): void {
  const main = memoOf(app).server?.main;
  if (main) signalProcess(main, 'SIGHUP');
}

/** The server takes the change a moment later. */
export function configure(app: Postgres, mode: ServerMode): void {
  const hasChanged = writeConfiguration(app, memoOf(app).declared, mode);
  if (dropOverrides(app) || hasChanged) reload(app);
  remember(app, { mode });
}

/** An orderly shutdown sends the replicas all of the log first. */
export async function shutDown(app: Postgres, { isOrderly = true } = {}): Promise<void> {
  const main = app.memo.get()?.server?.main;
  const isSilent = runtimeOf(app).answering === 'silent';
  endRuntime(app);
  app.processes.include(main);
  if (main && isAlive(main) && isOrderly && !isSilent) {
    const limitMs = app.values.stop_timeout ?? SHUTDOWN_MS;
    signalProcess(main, 'SIGINT');
    if (!(await app.processes.endsWithin(main, limitMs, app.shutdown)))
      app.log(`PostgreSQL has not shut down within ${formatDuration(limitMs)}, and is ended`);
  }
  if (main && isAlive(main)) {
    signalProcess(main, 'SIGQUIT');
    await app.processes.endsWithin(main, QUIT_GRACE_MS, app.shutdown);
  }
  await app.processes.terminate(0, app.shutdown);
  if (app.memo.get()) remember(app, { server: undefined, mode: { type: 'detached' } });
}
