import { setMaxListeners } from 'node:events';
import { currentVerdict } from '../../../crds/conditions.js';
import { type Service, serviceKind } from '../../../crds/service.js';
import { type KedgeClient, refOf } from '../../client/client.js';
import { describeObject } from '../../config/object-path.js';
import { hasCode, messageOf } from '../../errors.js';
import { StopScope } from '../../gen/kedge/v1/daemon_service.js';
import { folderChanges } from '../../manifest/folder-watch.js';
import { AppliedFolder } from '../applied-folder.js';
import { type Cli, type ForegroundDaemon, Reported } from '../context.js';
import { assertUsable, checkFiles, loadFiles } from '../files.js';
import { LogPrinter } from '../log-printer.js';
import { DEFAULT_WAIT_MS } from '../options.js';
import { print, printable, tell } from '../output.js';
import { judgeDeletion, waitFor } from '../waiting.js';

/** With more services than this, their output would drown their status. */
const MOST_FOLLOWED = 20;
/** npm passes a Ctrl-C on to its script, which the terminal has signalled as well. */
const SAME_CTRL_C_MS = 1000;

function abortOnSignals(controller: AbortController): void {
  let firstAt: number | undefined;
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
    process.on(signal, () => {
      firstAt ??= Date.now();
      controller.abort();
      if (signal !== 'SIGINT' || Date.now() - firstAt < SAME_CTRL_C_MS) return;
      tell('leaving at once; what still runs is adopted by the next daemon');
      process.exit(1);
    });
  }
}

async function keepApplied(
  cli: Cli,
  folder: string,
  applied: AppliedFolder,
  signal: AbortSignal,
): Promise<void> {
  let handled: string | undefined;
  for await (const _ of folderChanges(folder, signal)) {
    const loaded = await checkFiles(cli, { file: [folder] });
    const version = JSON.stringify([loaded.manifests, loaded.diagnostics]);
    if (version === handled) continue;
    try {
      // Warnings of the first version were shown before the daemon started.
      assertUsable(
        handled === undefined && loaded.isValid ? { ...loaded, diagnostics: [] } : loaded,
        [folder],
        '; the last valid version stays',
      );
      await applied.apply(loaded);
    } catch (error) {
      if (!(error instanceof Reported)) tell(`error: ${messageOf(error)}`);
      if (hasCode(error, 'unavailable', 'exhausted', 'precondition', 'timeout')) continue;
    }
    handled = version;
  }
}

async function showOutput(client: KedgeClient, service: Service, signal: AbortSignal): Promise<void> {
  const pieces = client.logs.readLogs({ ref: refOf(service), follow: true, tailLines: 0 }, { signal });
  const printer = new LogPrinter((source) => `${service.metadata.name} ${source} | `);
  for await (const piece of pieces) if (piece.source.includes('#')) printer.print(piece);
}

async function showStatus(client: KedgeClient, applied: AppliedFolder, signal: AbortSignal): Promise<void> {
  const told = new Map<string, string | undefined>();
  for await (const event of client.watch<Service>({ kind: serviceKind.name }, { signal })) {
    if (!('object' in event) || !applied.names.has(describeObject(event.object))) continue;
    const { object: service } = event;
    const { uid } = service.metadata;
    if (!told.has(uid) && applied.names.size <= MOST_FOLLOWED)
      showOutput(client, service, signal).catch(() => {});
    const verdict = currentVerdict(service);
    const line =
      verdict &&
      `${describeObject(service)}  ${verdict.phase === 'ready' ? 'Ready' : verdict.reason}  ${service.status?.avail}  ${verdict.message}`;
    if (line && verdict.reason !== 'Pending' && line !== told.get(uid))
      print(printable(`${new Date().toTimeString().slice(0, 8)}  ${line}`));
    told.set(uid, line ?? told.get(uid));
  }
}

async function joinOrStartDaemon(cli: Cli, client: KedgeClient): Promise<ForegroundDaemon | undefined> {
  try {
    const { pid } = await client.daemon.status({});
    tell(`using the daemon that is running (pid ${pid})`);
    return undefined;
  } catch (error) {
    if (!hasCode(error, 'unavailable')) throw error;
    return cli.startDaemon({ ...cli, echo: false });
  }
}

export async function up(cli: Cli, folder: string): Promise<void> {
  const first = await loadFiles(cli, { file: [folder] }, '; nothing was started');
  const client = await cli.client();
  const ending = new AbortController();
  setMaxListeners(0, ending.signal);
  abortOnSignals(ending);
  const daemon = await joinOrStartDaemon(cli, client);
  let isDaemonGone = false;
  void daemon?.stopped.then(() => {
    isDaemonGone = true;
    ending.abort();
  });

  tell(`keeping ${folder} applied; Ctrl-C stops it`);
  const applied = new AppliedFolder(folder, client);
  applied.names = new Set(first.manifests.map(describeObject));
  const status = showStatus(client, applied, ending.signal).catch((error: unknown) => {
    if (!ending.signal.aborted) tell(`error: ${messageOf(error)}`);
  });
  try {
    await keepApplied(cli, folder, applied, ending.signal);
  } finally {
    ending.abort();
    await status;
    if (!isDaemonGone) await takeDown(client, applied, daemon);
  }
}

async function takeDown(
  client: KedgeClient,
  applied: AppliedFolder,
  daemon: ForegroundDaemon | undefined,
): Promise<void> {
  tell('stopping; data is kept');
  try {
    await waitFor(client, await applied.withdraw(), judgeDeletion, DEFAULT_WAIT_MS);
  } finally {
    if (daemon)
      await client.daemon
        .stop({ scope: StopScope.OWN_SERVICES }, { timeoutMs: DEFAULT_WAIT_MS })
        .finally(daemon.stop);
  }
}
