import { createHash } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { resolve } from 'node:path';
import { API_VERSION, type Manifest } from '../../../../crds/meta.js';
import { folderSourceKind } from '../../../../crds/source.js';
import { type KedgeClient, refOf } from '../../../client/client.js';
import { describeObject } from '../../../config/language/object-path.js';
import { hasCode, KedgeError } from '../../../errors.js';
import { StopScope } from '../../../gen/kedge/v1/daemon_service.js';
import { identityOf, isAlive, type ProcessIdentity, readProcess } from '../../../host/system/procfs.js';
import { scanFolder } from '../../../sources/folder.js';
import { RevisionReader } from '../../../sources/revision-reader.js';
import { assertLocal } from '../../connecting.js';
import type { Cli, ForegroundDaemon } from '../../context.js';
import { assertUsable, checkDecoded } from '../../files.js';
import { DEFAULT_WAIT_MS } from '../../options.js';
import { FolderView } from '../../output/folder-view.js';
import { tell } from '../../output/terminal.js';
import { judgeDeletion, waitFor } from '../../waiting.js';

/** npm passes a Ctrl-C on to its script, which the terminal has signalled as well. */
const SAME_CTRL_C_MS = 1000;
const RUNNER_ANNOTATION = 'kedge/up-process';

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

/** Named after its path, so that the next `up` takes over the source of one that was killed. */
function sourceFor(path: string, exclude: string[] | undefined): Manifest {
  const name = `up-${createHash('sha256').update(path).digest('hex').slice(0, 8)}`;
  const self = readProcess(process.pid);
  const annotations = { [RUNNER_ANNOTATION]: JSON.stringify(self && identityOf(self)) };
  const spec = { path, exclude, role: 'root', prune: true, keep_adopted: true };
  return { apiVersion: API_VERSION, kind: folderSourceKind.name, metadata: { name, annotations }, spec };
}

/** The end of a second `up` would take down the services of the first. */
async function assertUnattended(client: KedgeClient, source: Manifest, folder: string): Promise<void> {
  const runner = (await client.find(refOf(source)))?.metadata.annotations?.[RUNNER_ANNOTATION];
  const identity: ProcessIdentity | undefined = runner && JSON.parse(runner);
  if (identity && isAlive(identity))
    throw new KedgeError(
      'already-exists',
      `\`kedge up\` is running on ${folder} already (pid ${identity.pid})`,
    );
}

/** Reads the folder as the daemon will, so that a mistake is shown before anything starts. */
async function checkFolder(
  cli: Cli,
  folder: string,
  exclude: string[] | undefined,
  signal: AbortSignal,
): Promise<Manifest[]> {
  const snapshot = scanFolder({ path: folder, exclude });
  const loaded = await checkDecoded(cli, await new RevisionReader().read(snapshot, new Set(), signal));
  assertUsable(loaded, [folder], '; nothing was started');
  return loaded.manifests;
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

export async function up(cli: Cli, folder: string, { exclude }: { exclude?: string[] }): Promise<void> {
  assertLocal(cli, 'up');
  const ending = new AbortController();
  const manifests = await checkFolder(cli, folder, exclude, ending.signal);
  const client = await cli.localClient();
  setMaxListeners(0, ending.signal);
  abortOnSignals(ending);
  const daemon = await joinOrStartDaemon(cli, client);
  let isDaemonGone = false;
  void daemon?.stopped.then(() => {
    isDaemonGone = true;
    ending.abort();
  });

  const source = sourceFor(resolve(folder), exclude);
  if (!daemon) await assertUnattended(client, source, folder);
  tell(`keeping ${folder} applied; Ctrl-C stops it`);
  const view = new FolderView(client, manifests.map(describeObject), ending.signal);
  try {
    await view.show(() => client.apply([{ manifest: source }]), refOf(source));
  } catch (error) {
    if (!ending.signal.aborted) throw error;
  } finally {
    ending.abort();
    if (!isDaemonGone) await takeDown(client, source, daemon);
  }
}

async function takeDown(
  client: KedgeClient,
  source: Manifest,
  daemon: ForegroundDaemon | undefined,
): Promise<void> {
  tell('stopping; data is kept');
  try {
    await waitFor(
      client,
      [await client.delete(refOf(source), { cascade: true })],
      judgeDeletion,
      DEFAULT_WAIT_MS,
    );
  } catch (error) {
    if (!hasCode(error, 'not-found')) throw error;
  } finally {
    if (daemon)
      await client.daemon
        .stop({ scope: StopScope.OWN_SERVICES }, { timeoutMs: DEFAULT_WAIT_MS })
        .finally(daemon.stop);
  }
}
