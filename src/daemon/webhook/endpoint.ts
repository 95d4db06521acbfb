import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer, type IncomingMessage, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import type { Logger } from 'pino';
import { hostAndPort } from '../../cluster/membership/members.js';
import { parseAddress } from '../../config/language/address.js';
import { KedgeError, messageOf } from '../../errors.js';
import { LIMITS, mebibytes } from '../../limits.js';
import type { WriteServices } from '../../operations/context.js';
import { type PushOutcome, reportPush, webhookOf } from '../../operations/orders/report-push.js';
import { abortable, sleep, withDeadline } from '../../util/time.js';
import { OrderPacer, REFUSAL_WINDOW_MS, Refusals } from './pacing.js';
import { Proof } from './proof.js';

const MOST_CONNECTIONS = 128;
const REQUEST_MS = 10_000;
const STORE_MS = 5000;
/** A refusal takes at least this long, which hides the time that it takes to open a source's Secret. */
const REFUSAL_MS = 100;

interface Reply {
  code: number;
  text: string;
  headers?: Record<string, string>;
}

const REPLIES = {
  ordered: { code: 202, text: 'A fetch is ordered.' },
  // Not an error, as a forge may turn off a hook that keeps failing.
  suspended: { code: 200, text: 'The source is suspended, so nothing is fetched.' },
  unproven: { code: 401, text: 'The source, or its signature or token, is not known.' },
  elsewhere: { code: 404, text: 'Deliveries go to /hooks/SOURCE.' },
  notPost: { code: 405, text: 'Use POST.', headers: { allow: 'POST' } },
  tooLarge: { code: 413, text: `The body is larger than the limit of ${mebibytes(LIMITS.webhookBytes)}.` },
  barred: {
    code: 429,
    text: 'Too many deliveries from this address were refused.',
    headers: { 'retry-after': String(REFUSAL_WINDOW_MS / 1000) },
  },
  unavailable: { code: 503, text: 'The store does not answer.' },
} satisfies Record<string, Reply>;

/** Gives whether the body was within the limit. */
async function feed(request: IncomingMessage, proof: Proof): Promise<boolean> {
  if (Number(request.headers['content-length']) > LIMITS.webhookBytes) return false;
  let size = 0;
  for await (const chunk of request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
    size += chunk.length;
    if (size > LIMITS.webhookBytes) return false;
    proof.add(chunk);
  }
  return true;
}

/** Takes a forge's word of a push over plain HTTP. It lasts as long as the daemon, through every change of store. */
export class WebhookEndpoint {
  readonly #server: Server;
  readonly #refusals = new Refusals();
  readonly #pacer = new OrderPacer<PushOutcome>();
  /** What was last logged of each source, so that strangers cannot fill the log. */
  readonly #logged = new Map<string, string>();
  #services: WriteServices | undefined;

  constructor(private readonly log: Logger) {
    const limits = {
      requestTimeout: REQUEST_MS,
      headersTimeout: REQUEST_MS,
      connectionsCheckingInterval: 1000,
    };
    this.#server = createServer(limits, (request, response) => {
      void this.#answer(request).then(({ code, text, headers }) =>
        response
          .writeHead(code, { 'content-type': 'text/plain', connection: 'close', ...headers })
          .end(`${text}\n`),
      );
    });
    this.#server.maxConnections = MOST_CONNECTIONS;
    this.#server.setTimeout(REQUEST_MS);
  }

  get address(): string {
    return hostAndPort(this.#server.address() as AddressInfo);
  }

  async listen(address: string): Promise<void> {
    const { host, port } = parseAddress(address) ?? {};
    await once(this.#server.listen(port, host), 'listening').catch((error: unknown) => {
      throw new KedgeError('precondition', `cannot take webhooks on ${address}: ${messageOf(error)}`);
    });
  }

  /** Returns the way to let go of the store. */
  follow(services: WriteServices): () => void {
    this.#services = services;
    return () => {
      this.#services = undefined;
    };
  }

  close(): void {
    this.#server.close();
    this.#server.closeAllConnections();
  }

  async #answer(request: IncomingMessage): Promise<Reply> {
    const address = request.socket.remoteAddress ?? '';
    if (this.#refusals.isBarred(address)) return REPLIES.barred;
    const pause = sleep(REFUSAL_MS);
    const reply = await this.#deliver(request).catch((error: unknown): Reply => {
      // Mostly a body that was cut short. Whatever it is, a stranger learns no more than from any refusal.
      this.log.debug({ err: error }, 'a webhook delivery has failed');
      return REPLIES.unproven;
    });
    if (reply.code < 400 || reply.code >= 500) return reply;
    this.#refusals.note(address);
    await pause;
    return reply;
  }

  async #deliver(request: IncomingMessage): Promise<Reply> {
    const name = /^\/hooks\/([^/?]+)\/?(\?|$)/.exec(request.url ?? '')?.[1];
    if (!name) return REPLIES.elsewhere;
    if (request.method !== 'POST') return REPLIES.notPost;
    const services = this.#services;
    if (!services?.mirror.isLoaded) return REPLIES.unavailable;
    const hook = webhookOf(services, name);
    // Without a token, the same work is done with one that nobody has.
    const proof = new Proof(request.headers, hook?.token ?? randomUUID());
    if (!(await feed(request, proof))) return REPLIES.tooLarge;
    const isProven = proof.holds(Date.now());
    if (!hook) return REPLIES.unproven;
    if (!isProven) {
      this.#warn(name, hook.fault ?? 'its signature or token is missing or wrong');
      return REPLIES.unproven;
    }
    try {
      const outcome = await this.#pacer.run(hook.uid, () =>
        withDeadline(STORE_MS, undefined, (signal) =>
          abortable(reportPush(services, { name, uid: hook.uid }, signal), signal),
        ),
      );
      this.#logged.delete(name);
      return outcome === 'gone' ? REPLIES.unproven : REPLIES[outcome];
    } catch (error) {
      this.#warn(name, messageOf(error));
      return REPLIES.unavailable;
    }
  }

  #warn(source: string, why: string): void {
    if (this.#logged.get(source) !== why) this.log.warn({ source }, `a webhook delivery is refused: ${why}`);
    this.#logged.set(source, why);
  }
}
