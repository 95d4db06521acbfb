import { chmodSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import PQueue from 'p-queue';
import { actionService } from '../api/action-service.js';
import { configService } from '../api/config-service.js';
import type { ApiContext } from '../api/context.js';
import { daemonService } from '../api/daemon-service.js';
import { logService } from '../api/log-service.js';
import { objectService } from '../api/object-service.js';
import { ApiServer } from '../api/server.js';
import type { Catalog } from '../config/catalog.js';
import { ActionServiceDefinition } from '../gen/kedge/v1/action_service.js';
import { ConfigServiceDefinition } from '../gen/kedge/v1/config_service.js';
import { DaemonServiceDefinition } from '../gen/kedge/v1/daemon_service.js';
import { LogServiceDefinition } from '../gen/kedge/v1/log_service.js';
import { ObjectServiceDefinition } from '../gen/kedge/v1/object_service.js';
import { createHost, type Host } from '../host/host.js';
import { type Paths, socketAddress } from '../host/paths.js';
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
}

/** The parts that bin/ chooses. */
export interface DaemonParts {
  catalog: Catalog;
  controllers(node: { host: Host; sites: SiteReader; vault: Vault }): {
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
  { paths, env, program, echo }: DaemonOptions,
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
    const { controllers, agent } = parts.controllers({ host, sites, vault });
    const runtime = new Runtime(controllers, { store, mirror, events, log });
    await runtime.start();
    closers.push(() => settlesWithin(runtime.stop(), STOP_WAIT_MS));
    await settlesWithin(runtime.idle(), FIRST_LOOK_MS);

    const api: ApiContext = {
      store,
      events,
      agent,
      mirror,
      vault,
      edits: new PQueue({ concurrency: 1 }),
      catalog: parts.catalog,
      logs: host.logs,
      site: () => sites.read(mirror),
    };
    const server = new ApiServer(log);
    server.add(ObjectServiceDefinition, objectService(api));
    server.add(ConfigServiceDefinition, configService(api));
    server.add(ActionServiceDefinition, actionService(api));
    server.add(LogServiceDefinition, logService(api));
    server.add(
      DaemonServiceDefinition,
      daemonService(api, () => stopping.abort()),
    );
    await server.listen(socketAddress(paths.socket));
    chmodSync(paths.socket, 0o600);
    closers.push(
      () => rmSync(paths.socket, { force: true }),
      () => server.close(),
      () => log.info('the daemon is stopping'),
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
