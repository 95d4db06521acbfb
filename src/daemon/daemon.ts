import { join } from 'node:path';
import { messageOf } from '../errors.js';
import { createHost } from '../host/host.js';
import { CollectorLink } from '../host/logs/collector-link.js';
import { setUntimedLogsAside } from '../host/logs/direct-output.js';
import { companionProgram } from '../host/process/programs.js';
import { VERSION } from '../version.js';
import { assemble, type DaemonOptions, type DaemonParts, type Foundation } from './assembly.js';
import { createLogger } from './logger.js';
import type { MetricsEndpoint } from './metrics/endpoint.js';
import { claimRoot, settleNodeName } from './root.js';
import type { WebhookEndpoint } from './webhook/endpoint.js';

export interface RunningDaemon {
  /** Leaves the services running. */
  stop(): Promise<void>;
  /** Resolves once the daemon has stopped, whoever asked for that. */
  stopped: Promise<void>;
}

export async function startDaemon(options: DaemonOptions, parts: DaemonParts): Promise<RunningDaemon> {
  const { paths, env, echo, metricsListen, webhookListen } = options;
  const releaseRoot = await claimRoot(paths);
  let metrics: MetricsEndpoint | undefined;
  let webhook: WebhookEndpoint | undefined;
  const release = (): void => {
    metrics?.close();
    webhook?.close();
    releaseRoot();
  };
  try {
    const host = createHost(paths);
    host.containment.leave();
    const log = createLogger(host.logs.file(paths.daemonLog), { level: env.KEDGE_LOG_LEVEL, echo });
    const nodename = await settleNodeName(paths, env);
    if (metricsListen) {
      metrics = new (await import('./metrics/endpoint.js')).MetricsEndpoint();
      await metrics.listen(metricsListen);
    }
    if (webhookListen) {
      webhook = new (await import('./webhook/endpoint.js')).WebhookEndpoint(log);
      await webhook.listen(webhookListen);
    }
    const daemon = new Daemon({ ...options, ...parts, host, log, nodename, metrics, webhook }, release);
    await daemon.start().catch((error: unknown) => {
      log.error(`the daemon cannot start: ${messageOf(error)}`);
      throw error;
    });
    log.info({ node: nodename, version: VERSION, pid: process.pid }, 'the daemon is ready');
    return { stopped: daemon.stopped, stop: () => daemon.stop() };
  } catch (error) {
    release();
    throw error;
  }
}

/** The life of a daemon. All that rests on a store is assembled anew when the node changes its store. */
class Daemon {
  readonly startedAt = new Date().toISOString();
  readonly stopped: Promise<void>;
  isChangingStore = false;
  lastFailure: string | undefined;
  readonly #stopping = new AbortController();
  #current: Promise<() => Promise<void>> = Promise.resolve(async () => {});
  #lastWork: (() => Promise<void>) | undefined;

  constructor(
    private readonly foundation: Foundation,
    release: () => void,
  ) {
    const asked = new Promise((resolve) => this.#stopping.signal.addEventListener('abort', resolve));
    this.stopped = asked
      .then(async () => {
        foundation.log.info('the daemon is stopping');
        await (await this.#current)();
        await this.#lastWork?.();
      })
      .finally(() => foundation.host.logs.collector?.close())
      .finally(release);
  }

  get metricsAddress(): string | undefined {
    return this.foundation.metrics?.address;
  }

  get webhookAddress(): string | undefined {
    return this.foundation.webhook?.address;
  }

  async start(): Promise<void> {
    const { host, log, paths, program } = this.foundation;
    try {
      setUntimedLogsAside(paths);
    } catch (error) {
      log.warn(`cannot convert the logs of an earlier release: ${messageOf(error)}`);
    }
    const ownLog = host.logs.file(join(paths.logs, 'collector.log'));
    host.logs.keepRotated(ownLog);
    const collector = new CollectorLink({
      paths,
      log,
      program: companionProgram(program, 'collector'),
      ownLog,
    });
    host.logs.useCollector(collector);
    this.#current = assemble(this.foundation, this);
    await this.#current.catch(async (error: unknown) => {
      await collector.close();
      throw error;
    });
    void host.logs.sweep((error) => log.warn({ err: error }, 'cannot rotate a log'), this.#stopping.signal);
  }

  stop(lastWork?: () => Promise<void>): Promise<void> {
    this.#lastWork ??= lastWork;
    this.#stopping.abort();
    return this.stopped;
  }

  changeStore(change: () => Promise<void>): void {
    const before = this.#current;
    const reopen = async (): Promise<() => Promise<void>> => {
      await new Promise(setImmediate);
      await (await before)();
      await change().catch((error: unknown) => {
        this.lastFailure = messageOf(error);
        this.foundation.log.error({ err: error }, 'cannot change the store');
      });
      this.isChangingStore = false;
      return assemble(this.foundation, this);
    };
    this.#current = reopen();
    this.#current.catch(() => this.stop().catch(() => {}));
  }
}
