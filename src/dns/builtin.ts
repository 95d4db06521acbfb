import type { Logger } from 'pino';
import type { DnsBackendSpec } from '../../crds/dns-backend.js';
import type { Endpoint } from '../../crds/membership.js';
import { hostAndPort } from '../cluster/membership/members.js';
import { messageOf } from '../errors.js';
import { own, sameJson } from '../util/records.js';
import { type Backend, notServing, type Serving } from './backend.js';
import { serveDns } from './dns-sockets.js';
import { listeningHere } from './listening.js';
import { Responder } from './responder.js';
import type { ZoneIndex } from './zone-index.js';

const BIND_FAULTS = {
  EADDRINUSE: 'something else listens there; stop that, or change `listen`',
  EACCES: 'a port below 1024 needs root or CAP_NET_BIND_SERVICE',
  EADDRNOTAVAIL: 'the address is not ready for use',
};

/** The authoritative server in the daemon. */
export class BuiltinBackend implements Backend {
  readonly type = 'builtin';
  readonly #open = new Map<string, () => void>();
  #current: { spec: DnsBackendSpec; responder: Responder } | undefined;

  constructor(
    private readonly zone: ZoneIndex,
    private readonly log: Logger,
  ) {}

  async settle(spec: DnsBackendSpec, memberAddress: string | undefined): Promise<Serving> {
    if (!sameJson(spec, this.#current?.spec))
      this.#current = { spec, responder: new Responder(this.zone, spec) };
    const words = listeningHere(spec, memberAddress);
    const wanted = new Map(words.flatMap(({ sockets }) => sockets.map((each) => [hostAndPort(each), each])));
    this.#closeAllBut(wanted);
    if (wanted.size === 0) return notServing('It holds none of the addresses in `listen`.');
    const faults: string[] = [];
    for (const [text, endpoint] of wanted) {
      await this.#listen(text, endpoint).catch((error: NodeJS.ErrnoException) => {
        faults.push(`Cannot listen on ${text}: ${own(BIND_FAULTS, error.code ?? '') ?? messageOf(error)}.`);
      });
    }
    const served = words.filter(({ advertised }) => this.#open.has(hostAndPort(advertised)));
    const endpoints = served.map(({ declared }) => hostAndPort(declared));
    return {
      listening: this.#open.size > 0,
      endpoints,
      advertised: served.map(({ advertised }) => advertised),
      hasFault: faults.length > 0 || undefined,
      message: faults[0] ?? `Listening on ${endpoints.join(', ')}.`,
    };
  }

  close(): void {
    this.#closeAllBut(new Map());
  }

  async #listen(text: string, endpoint: Endpoint): Promise<void> {
    if (this.#open.has(text)) return;
    const close = await serveDns(endpoint, {
      respond: (packet, client, transport) =>
        this.#current?.responder.respond(packet, client, transport) ?? [],
      onFault: (error) => this.log.error({ err: error }, 'cannot answer a DNS query'),
    });
    this.#open.set(text, close);
  }

  #closeAllBut(wanted: ReadonlyMap<string, Endpoint>): void {
    for (const [text, close] of this.#open) {
      if (wanted.has(text)) continue;
      close();
      this.#open.delete(text);
    }
  }
}
