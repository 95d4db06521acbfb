import { join } from 'node:path';
import { ClusterKeys } from '../access/cluster-keys.js';
import type { WriteServices } from '../api/context.js';
import type { Catalog } from '../config/catalog.js';
import { createHost, type Host } from '../host/host.js';
import type { Paths } from '../host/paths.js';
import { shieldOpenDescriptors } from '../host/spawn.js';
import type { Controller } from '../runtime/controller.js';
import { EventRecorder } from '../runtime/events.js';
import { Mirror } from '../runtime/mirror.js';
import { Runtime } from '../runtime/runtime.js';
import { SiteReader } from '../runtime/site-reader.js';
import { Vault } from '../secrets/vault.js';
import { compactPeriodically } from '../store/compactor.js';
import { ensureFormat } from '../store/format.js';
import { LmdbStore } from '../store/lmdb-store.js';
import { settlesWithin } from '../util/time.js';
import { VERSION } from '../version.js';
import type { NodeAgent } from './agent.js';
import { createLogger } from './logger.js';
import { claimRoot, settleNodeName } from './root.js';
import { serve } from './serving.js';

/** The API opens once statuses reflect the host, not the last daemon's memory of it, or after this long. */
const FIRST_LOOK_MS = 2000;
/** How long a stopping daemon waits for passes that cannot be interrupted. */
const STOP_WAIT_MS = 5000;

export interface DaemonOptions {
  paths: Paths;
  env: NodeJS.ProcessEnv;
  /** The path of the `kedge` program. */
  program: string;
  /** Whether to log to stderr as well. */
  echo: boolean;
  /** `HOST:PORT` for the network listener, in place of the node's settings. */
  listen?: string;
}

/** The parts that bin/ chooses. */
export interface DaemonParts {
  catalog: Catalog;
  controllers(node: { host: Host; sites: SiteReader; writes: WriteServices }): {
    controllers: Controller[];
    agent: NodeAgent;
  };
}

export interface RunningDaemon {
  /** Leaves the services running. */
  stop(): Promise<void>;
  /** Resolves once the daemon has stopped, whoever asked for that. */
  stopped: Promise<void>;
}

export async function startDaemon(
  { paths, env, program, echo, listen }: DaemonOptions,
  parts: DaemonParts,
): Promise<RunningDaemon> {
  /** Run last to first, on a stop or on a start that fails. */
  const closers: (() => unknown)[] = [await claimRoot(paths)];
  const close = async (): Promise<void> => {
    for (const closer of closers.splice(0).reverse()) await closer();
  };
  const stopping = new AbortController();
  const stopped = new Promise((resolve) => stopping.signal.addEventListener('abort', resolve)).then(close);

  try {
    const host = createHost(paths);
    const log = createLogger(host.logs.file(paths.daemonLog), { level: env.KEDGE_LOG_LEVEL, echo });
    const nodename = await settleNodeName(paths, env);
    const store = new LmdbStore(paths.store);
    closers.push(() => store.close());
    shieldOpenDescriptors();
    await ensureFormat(store);

    const mirror = new Mirror(store, log);
    const events = new EventRecorder(store, nodename, log);
    const sites = new SiteReader({ nodename, etc: paths.etc, var: paths.var, program }, parts.catalog);
    const vault = await Vault.open(join(paths.store, 'secrets.key'));
    const writes: WriteServices = {
      store,
      mirror,
      events,
      vault,
      catalog: parts.catalog,
      keys: new ClusterKeys(store, vault),
      site: () => sites.read(mirror),
    };
    const { controllers, agent } = parts.controllers({ host, sites, writes });
    const runtime = new Runtime(controllers, { store, mirror, events, log });
    await runtime.start();
    closers.push(() => settlesWithin(runtime.stop(), STOP_WAIT_MS));
    await settlesWithin(runtime.idle(), FIRST_LOOK_MS);

    const serving = { socket: paths.socket, listen, log, stop: () => stopping.abort() };
    closers.push(await serve({ ...writes, agent, logs: host.logs }, serving), () =>
      log.info('the daemon is stopping'),
    );

    void compactPeriodically(store, log, stopping.signal);
    void host.logs.sweep((error) => log.warn({ err: error }, 'cannot rotate a log'), stopping.signal);
    log.info({ node: nodename, version: VERSION, pid: process.pid }, 'the daemon is ready');
  } catch (error) {
    await close();
    throw error;
  }
  return {
    stopped,
    stop() {
      stopping.abort();
      return stopped;
    },
  };
}
