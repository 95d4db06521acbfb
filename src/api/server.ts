import { once } from 'node:events';
import type { Readable } from 'node:stream';
import {
  Server,
  type ServerCredentials,
  type ServerUnaryCall,
  type ServerWritableStream,
  type sendUnaryData,
} from '@grpc/grpc-js';
import type { Logger } from 'pino';
import { leastRoleFor } from '../access/policy.js';
import { KedgeError, messageOf } from '../errors.js';
import { abortable, settlesWithin } from '../util/time.js';
import {
  CHANNEL_OPTIONS,
  type MethodDefinition,
  methodPath,
  type RequestOf,
  type ServiceDefinition,
  type Sparse,
  serializer,
} from '../wire/definition.js';
import { toStatus } from '../wire/errors.js';
import type { ApiContext, ApiServices } from './context.js';
import type { Gate, IncomingCall } from './gate.js';

/** How long replies that are on their way get, once the server closes. */
const CLOSE_GRACE_MS = 500;
/** A watcher that takes nothing for this long is dropped. It can resume where it was. */
const STALLED_WATCH_MS = 10_000;
/** Pings find the connections whose other end has died or is frozen. */
const KEEPALIVE = { 'grpc.keepalive_time_ms': 30_000, 'grpc.keepalive_timeout_ms': 60_000 };

export interface Call {
  /** Aborted when the caller goes away or loses its credential, or the server closes. */
  signal: AbortSignal;
}

type Handler<M extends MethodDefinition> = M['responseStream'] extends true
  ? (request: RequestOf<M>, call: Call) => AsyncIterable<Sparse<M['responseType']>>
  : (
      request: M['requestStream'] extends true ? AsyncIterable<RequestOf<M>> : RequestOf<M>,
      call: Call,
    ) => Promise<Sparse<M['responseType']>>;

export type Handlers<S extends ServiceDefinition> = {
  [Name in keyof S['methods']]: Handler<S['methods'][Name]>;
};

/** One RPC, and how to get its handler for a caller. */
interface Route {
  name: string;
  takesStream: boolean;
  handlerFor(api: ApiContext): unknown;
}

type Surface = IncomingCall & NodeJS.EventEmitter & { request?: unknown; getPeer(): string };

/** A call that is cancelled may end its stream as if it were whole, or not at all. */
async function* requestsOf(call: Surface, signal: AbortSignal): AsyncGenerator<unknown> {
  const requests = (call as Surface & Readable).iterator({ destroyOnReturn: false });
  for (;;) {
    const { done, value } = await abortable(requests.next(), signal);
    if (done) return;
    yield value;
  }
}

/** Serves async functions and generators over gRPC, to those whom its gate and the policy let in. */
export class ApiServer {
  readonly grpc: Server;
  readonly #calls = new Set<AbortController>();

  constructor(
    private readonly services: ApiServices,
    private readonly gate: Gate,
    private readonly log: Logger,
  ) {
    this.grpc = new Server({ ...CHANNEL_OPTIONS, ...KEEPALIVE });
  }

  add<S extends ServiceDefinition>(service: S, handlersFor: (api: ApiContext) => Handlers<S>): void {
    for (const [key, method] of Object.entries(service.methods)) {
      const path = methodPath(service, method);
      const route: Route = {
        name: path.slice(1),
        takesStream: method.requestStream,
        handlerFor: (api) => handlersFor(api)[key],
      };
      const decode = (bytes: Buffer): unknown => method.requestType.decode(bytes);
      const serve = method.responseStream ? this.#stream(route) : this.#unary(route);
      const oneReply = method.requestStream ? 'clientStream' : 'unary';
      this.grpc.register(
        path,
        serve,
        serializer(method.responseType),
        decode,
        method.responseStream ? 'serverStream' : oneReply,
      );
    }
  }

  /** Gives the port. */
  listen(address: string, credentials: ServerCredentials): Promise<number> {
    return new Promise((resolve, reject) => {
      this.grpc.bindAsync(address, credentials, (error, port) => (error ? reject(error) : resolve(port)));
    });
  }

  async close(): Promise<void> {
    for (const call of this.#calls) call.abort(new KedgeError('unavailable', 'the daemon is stopping'));
    await settlesWithin(new Promise((resolve) => this.grpc.tryShutdown(resolve)), CLOSE_GRACE_MS);
    this.grpc.forceShutdown();
  }

  #unary(route: Route) {
    return (call: ServerUnaryCall<unknown, unknown>, reply: sendUnaryData<unknown>): void => {
      this.#serving(route, call, async (result) => result).then(
        (response) => reply(null, response),
        (error: unknown) => reply(toStatus(this.#asKedgeError(error))),
      );
    };
  }

  #stream(route: Route) {
    const patienceMs = route.name.endsWith('/Watch') ? STALLED_WATCH_MS : Number.POSITIVE_INFINITY;
    return (call: ServerWritableStream<unknown, unknown>): void => {
      this.#serving(route, call, async (responses, signal) => {
        for await (const response of responses as AsyncIterable<unknown>) {
          signal.throwIfAborted();
          // The handler does not run on until the caller has caught up, so nothing piles up here.
          if (call.write(response) || (await settlesWithin(once(call, 'drain'), patienceMs, signal)))
            continue;
          this.log.warn({ peer: call.getPeer() }, 'dropped a watcher that was not reading');
          throw new KedgeError(
            'exhausted',
            'the watcher did not keep up; watch again from its last revision',
          );
        }
      }).then(
        () => call.end(),
        (error: unknown) => call.emit('error', toStatus(this.#asKedgeError(error))),
      );
    };
  }

  async #serving<T>(
    route: Route,
    call: Surface,
    consume: (result: unknown, signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    const aborter = new AbortController();
    const { signal } = aborter;
    const cancel = (): void => aborter.abort(new KedgeError('cancelled', 'the call has ended'));
    call.on('cancelled', cancel);
    this.#calls.add(aborter);
    try {
      const caller = this.gate(call, aborter);
      const role = leastRoleFor(route.name);
      if (role !== 'user' && !(role === 'root' ? caller.isRoot : caller.hasAnywhere(role))) {
        throw new KedgeError(
          'denied',
          `${caller.name} does not have the role ${role}, which ${route.name.split('/')[1]} needs`,
        );
      }
      const handler = route.handlerFor({
        ...this.services,
        caller,
        role: role === 'user' ? 'guest' : role,
      }) as (request: unknown, call: Call) => unknown;
      return await consume(
        handler(route.takesStream ? requestsOf(call, signal) : call.request, { signal }),
        signal,
      );
    } catch (error) {
      if (error instanceof KedgeError && (error.code === 'denied' || error.code === 'unauthenticated')) {
        this.log.warn({ rpc: route.name, peer: call.getPeer() }, `refused: ${error.message}`);
      }
      throw error;
    } finally {
      this.#calls.delete(aborter);
      cancel();
    }
  }

  #asKedgeError(error: unknown): KedgeError {
    if (error instanceof KedgeError) return error;
    this.log.error({ err: error }, 'a call failed');
    return new KedgeError('internal', `${messageOf(error)}; the daemon's log has the details`);
  }
}
