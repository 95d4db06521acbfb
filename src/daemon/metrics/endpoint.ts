import { once } from 'node:events';
import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { collectDefaultMetrics, Registry } from 'prom-client';
import type { ClusterNode } from '../../cluster/cluster-node.js';
import { hostAndPort } from '../../cluster/membership/members.js';
import { parseAddress } from '../../config/language/address.js';
import { KedgeError, messageOf } from '../../errors.js';
import type { RuntimeMeter } from '../../runtime/meter.js';
import type { Mirror } from '../../runtime/mirror.js';
import { VERSION } from '../../version.js';
import { ControllerMetrics } from './controller-metrics.js';
import { addMemberMetrics } from './member-metrics.js';
import { addObjectMetrics } from './object-metrics.js';
import { addRoleMetrics } from './role-metrics.js';
import { sampledGauge } from './sampled-gauge.js';
import { addServiceMetrics, type ServiceMetricsSetting } from './service-metrics.js';

/** Anyone who reaches the port may connect, and must not be able to use up the daemon's descriptors. */
const MOST_CONNECTIONS = 32;
const IDLE_MS = 10_000;
/** The default of 10 ms would wake an idle daemon a hundred times a second. */
const LOOP_SAMPLE_MS = 250;

/** Serves /metrics over plain HTTP. It lasts as long as the daemon, through every change of store. */
export class MetricsEndpoint {
  readonly meter: RuntimeMeter;
  readonly #ofDaemon = new Registry();
  #ofStore = new Registry();
  readonly #server: Server;
  /** Scrapes that overlap share one collection. */
  #collecting: Promise<string> | undefined;

  constructor() {
    const register = this.#ofDaemon;
    this.meter = new ControllerMetrics(register);
    collectDefaultMetrics({ register, eventLoopMonitoringPrecision: LOOP_SAMPLE_MS });
    // These are gauges with the names of counters, which Prometheus's linter refuses.
    for (const what of ['handles', 'requests', 'resources'])
      register.removeSingleMetric(`nodejs_active_${what}_total`);
    sampledGauge(register, 'kedge_build_info', 'The version of the daemon.', ['version'], (set) =>
      set([VERSION], 1),
    );
    this.#server = createServer((request, response) => void this.#answer(request, response));
    this.#server.maxConnections = MOST_CONNECTIONS;
    this.#server.setTimeout(IDLE_MS);
  }

  get address(): string {
    return hostAndPort(this.#server.address() as AddressInfo);
  }

  async listen(address: string): Promise<void> {
    const { host, port } = parseAddress(address) ?? {};
    try {
      await once(this.#server.listen(port, host), 'listening');
    } catch (error) {
      throw new KedgeError('precondition', `cannot serve metrics on ${address}: ${messageOf(error)}`);
    }
  }

  /** Call before the mirror is loaded. It takes the place of the one before. */
  follow(mirror: Mirror, cluster: ClusterNode | undefined): void {
    this.#ofStore = new Registry();
    addObjectMetrics(this.#ofStore, mirror);
    addRoleMetrics(this.#ofStore, mirror);
    if (cluster) addMemberMetrics(this.#ofStore, cluster, mirror);
  }

  /** Call after `follow`. */
  followServices(setting: ServiceMetricsSetting): void {
    addServiceMetrics(this.#ofStore, setting);
  }

  close(): void {
    this.#server.close();
    this.#server.closeAllConnections();
  }

  async #answer({ method, url = '' }: IncomingMessage, response: ServerResponse): Promise<void> {
    const reply = (code: number, body: string, type = 'text/plain'): unknown =>
      response.writeHead(code, { 'content-type': type, allow: 'GET, HEAD' }).end(body);
    if (url.split('?')[0] !== '/metrics') return void reply(404, 'The metrics are at /metrics.\n');
    if (method !== 'GET' && method !== 'HEAD') return void reply(405, 'Use GET.\n');
    this.#collecting ??= Registry.merge([this.#ofDaemon, this.#ofStore])
      .metrics()
      .finally(() => {
        this.#collecting = undefined;
      });
    await this.#collecting.then(
      (text) => reply(200, text, this.#ofDaemon.contentType),
      (error: unknown) => reply(500, `${messageOf(error)}\n`),
    );
  }
}
