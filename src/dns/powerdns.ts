import { chmodSync, chownSync, existsSync, mkdirSync, rmSync } from 'node:fs';
import type { Socket } from 'node:net';
import { dirname, join } from 'node:path';
import type { DnsBackendSpec } from '../../crds/dns-backend.js';
import { wordsOf } from '../config/dns-backend.js';
import { messageOf } from '../errors.js';
import type { Host } from '../host/host.js';
import { shortSocketPath } from '../host/system/paths.js';
import { type Backend, notServing, type Serving } from './backend.js';
import { CacheFlusher } from './pdns-caches.js';
import { answerPdns, type PdnsView, pdnsFailure } from './pdns-methods.js';
import { send, serveStreams } from './streams.js';
import type { ZoneIndex } from './zone-index.js';

/** PowerDNS keeps a few for each of its threads. */
const MOST_CONNECTIONS = 256;
const LONGEST_REQUEST = 64 * 1024;
/** What OpenSVC allows. */
const DEFAULT_TRANSFER = ['0.0.0.0/0', 'AUTO-NS'];

async function talk(socket: Socket, view: PdnsView): Promise<void> {
  let pending = '';
  // Left open at its end, for the answer to a last line that has no newline.
  for await (const chunk of socket.setEncoding('utf8').iterator({ destroyOnReturn: false })) {
    const lines = `${pending}${chunk}`.split('\n');
    pending = lines.pop() ?? '';
    for (const line of lines) if (line.trim()) await send(socket, answerPdns(line, view));
    if (pending.length > LONGEST_REQUEST)
      return send(socket, pdnsFailure(`a request is one line of at most ${LONGEST_REQUEST} bytes`));
  }
  if (pending.trim()) await send(socket, answerPdns(pending, view));
}

/** The socket from which a PowerDNS server reads the zone. */
export class PowerDnsBackend implements Backend {
  readonly type = 'powerdns';
  readonly #path: string;
  readonly #view: PdnsView;
  readonly #flusher: CacheFlusher;
  #shortPath: string | undefined;
  #closeSocket: (() => void) | undefined;
  #owner: string | undefined;

  constructor(zone: ZoneIndex, host: Host) {
    this.#path = join(host.paths.var, 'dns', 'pdns.sock');
    this.#view = { zone, allowTransfer: DEFAULT_TRANSFER };
    this.#flusher = new CacheFlusher(zone, dirname(this.#path), host.processes);
  }

  async settle(spec: DnsBackendSpec): Promise<Serving> {
    const allowed = spec.allow_transfer === undefined ? DEFAULT_TRANSFER : wordsOf(spec.allow_transfer);
    if (String(allowed) !== String(this.#view.allowTransfer)) this.#flusher.flush();
    this.#view.allowTransfer = allowed;
    try {
      if (!this.#closeSocket || !existsSync(this.#path)) await this.#open();
      this.#giveTo(spec);
    } catch (error) {
      return notServing(`Cannot serve ${this.#path}: ${messageOf(error)}.`, true);
    }
    const { fault } = this.#flusher;
    return {
      listening: true,
      endpoints: [this.#path],
      advertised: [],
      hasFault: fault !== undefined || undefined,
      message: fault
        ? `PowerDNS may give old answers, as its cache cannot be flushed: ${fault}.`
        : `Serving ${this.#path}.`,
    };
  }

  close(): void {
    this.#flusher.close();
    this.#closeSocket?.();
  }

  async #open(): Promise<void> {
    this.#closeSocket?.();
    [this.#closeSocket, this.#owner] = [undefined, undefined];
    if (mkdirSync(dirname(this.#path), { recursive: true, mode: 0o755 })) this.#shortPath = undefined;
    // What a killed daemon left. The lock on the root keeps a living one away.
    rmSync(this.#path, { force: true });
    this.#shortPath ??= shortSocketPath(this.#path);
    this.#closeSocket = await serveStreams({ path: this.#shortPath }, MOST_CONNECTIONS, (socket) =>
      talk(socket, this.#view),
    );
    // The zone may have changed while nothing served it.
    this.#flusher.flush();
  }

  #giveTo({ socket_uid = process.getuid?.() ?? 0, socket_gid }: DnsBackendSpec): void {
    const owner = `${socket_uid}:${socket_gid}`;
    if (owner === this.#owner) return;
    chmodSync(this.#path, socket_gid === undefined ? 0o600 : 0o660);
    chownSync(this.#path, socket_uid, socket_gid ?? -1);
    this.#owner = owner;
  }
}
