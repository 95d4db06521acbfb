import { isIPv6 } from 'node:net';
import { hostname, networkInterfaces } from 'node:os';
import { ServerCredentials } from '@grpc/grpc-js';
import type { Logger } from 'pino';
import { type Gate, networkGate } from '../api/authentication.js';
import type { ApiServer } from '../api/server.js';
import { createApiServer } from '../api/services.js';
import { DAY_MS, isDueForRenewal } from '../cluster/pki/cluster-keys.js';
import { listenerKeywords } from '../config/keywords/settings.js';
import { parseKeywords } from '../config/language/keyword.js';
import { KedgeError, messageOf } from '../errors.js';
import type { ApiServices } from '../operations/context.js';
import type { KeyPair } from '../secrets/certificates.js';

const SERVER_LIFETIME_MS = 90 * DAY_MS;

/** TLS whose certificate can be replaced while it listens, and that takes a client's but needs none. */
class RenewableTls extends ServerCredentials {
  constructor() {
    super({ requestCert: true, rejectUnauthorized: false });
  }

  use(ca: KeyPair, { certificate, key }: KeyPair): void {
    this.updateSecureContextOptions({ ca: ca.certificate, cert: certificate, key, minVersion: 'TLSv1.2' });
  }

  override _equals(other: ServerCredentials): boolean {
    return other === this;
  }
}

/** The network listener: off until the node's settings or a flag ask for it. */
export class NetworkListener {
  #open: { wanted: string; address: string; server: ApiServer; tls: RenewableTls } | undefined;
  #certified: { names: string; certificate: string; authority: string } | undefined;
  readonly #gate: Gate;
  #settling: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly services: ApiServices,
    private readonly log: Logger,
    private readonly flag: string | undefined,
  ) {
    this.#gate = networkGate(services.mirror);
  }

  get address(): string | undefined {
    return this.#open?.address;
  }

  /** Opens, moves or closes the listener as the settings say, and renews its certificate if that is due. */
  settle(now = Date.now()): Promise<void> {
    const settled = this.#settling.then(() => this.#settle(now));
    this.#settling = settled.catch(() => {});
    return settled;
  }

  async close(): Promise<void> {
    const server = this.#open?.server;
    [this.#open, this.#certified] = [undefined, undefined];
    await server?.close();
  }

  async #settle(now: number): Promise<void> {
    const {
      addr,
      port,
      names = [],
    } = parseKeywords(listenerKeywords, this.services.evalContext().section('listener'));
    const wanted = this.flag ?? (addr && `${isIPv6(addr) ? `[${addr}]` : addr}:${port}`);
    if (wanted !== this.#open?.wanted) await this.close();
    if (!wanted) return;
    const host = wanted.replace(/:\d+$/, '');
    const tls = this.#open?.tls ?? new RenewableTls();
    await this.#certify(tls, [host.replace(/[[\]]/g, ''), ...names], now);
    if (this.#open) return;
    const server = createApiServer(this.services, this.#gate, this.log);
    const bound = await server.listen(wanted, tls).catch((error: unknown) => {
      this.#certified = undefined;
      throw new KedgeError(
        'precondition',
        `cannot listen on ${wanted}: ${/listen (E\w+.*?)\]?$/.exec(messageOf(error))?.[1] ?? messageOf(error)}`,
      );
    });
    this.#open = { wanted, address: `${host}:${bound}`, server, tls };
    this.log.info({ address: this.#open.address }, 'listening');
  }

  async #certify(tls: RenewableTls, extraNames: string[], now: number): Promise<void> {
    const addresses = Object.values(networkInterfaces()).flatMap((entries = []) =>
      entries.map(({ address }) => address),
    );
    const all = [...extraNames, 'localhost', hostname(), this.services.evalContext().nodename, ...addresses];
    const names = [...new Set(all)].filter((name) => !['0.0.0.0', '::'].includes(name));
    const kept = this.#certified;
    const isCurrent = kept?.names === names.join() && !isDueForRenewal(kept.certificate, now);
    // A restore may have brought another authority. A store that is away is no reason to doubt this one.
    const ca = await this.services.keys
      .authority(now)
      .catch((error: unknown) => (isCurrent ? undefined : Promise.reject(error)));
    if (!ca || (isCurrent && kept.authority === ca.key)) return;
    const pair = await (await import('../secrets/certificates.js')).makeServerPair(ca, names, {
      now,
      lifetimeMs: SERVER_LIFETIME_MS,
    });
    tls.use(ca, pair);
    this.#certified = { names: names.join(), certificate: pair.certificate, authority: ca.key };
  }
}
