import { once } from 'node:events';
import {
  Server,
  ServerCredentials,
  type ServerUnaryCall,
  type ServerWritableStream,
  type sendUnaryData,
} from '@grpc/grpc-js';
import type { Logger } from 'pino';
import { KedgeError, messageOf } from '../errors.js';
import { settlesWithin } from '../util/time.js';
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

/** How long replies that are on their way get, once the server closes. */
const CLOSE_GRACE_MS = 500;

export interface Call {
  /** Aborted when the caller goes away or the server closes. */
  signal: AbortSignal;
}

type Handler<M extends MethodDefinition> = M['responseStream'] extends true
  ? (request: RequestOf<M>, call: Call) => AsyncIterable<Sparse<M['responseType']>>
  : (request: RequestOf<M>, call: Call) => Promise<Sparse<M['responseType']>>;

export type Handlers<S extends ServiceDefinition> = {
  [Name in keyof S['methods']]: Handler<S['methods'][Name]>;
};

type UnaryHandler = (request: unknown, call: Call) => Promise<unknown>;
type StreamHandler = (request: unknown, call: Call) => AsyncIterable<unknown>;

/** Serves async functions and generators over gRPC, and turns their errors into statuses. */
export class ApiServer {
  readonly #server = new Server(CHANNEL_OPTIONS);
  readonly #calls = new Set<AbortController>();

  constructor(private readonly log: Logger) {}

  add<S extends ServiceDefinition>(service: S, handlers: Handlers<S>): void {
    for (const [key, method] of Object.entries(service.methods)) {
      const handler: unknown = handlers[key];
      const decode = (bytes: Buffer): unknown => method.requestType.decode(bytes);
      const serve = method.responseStream
        ? this.#stream(handler as StreamHandler)
        : this.#unary(handler as UnaryHandler);
      const type = method.responseStream ? 'serverStream' : 'unary';
      this.#server.register(
        methodPath(service, method),
        serve,
        serializer(method.responseType),
        decode,
        type,
      );
    }
  }

  listen(address: string): Promise<void> {
    return new Promise((resolve, reject) => {
      this.#server.bindAsync(address, ServerCredentials.createInsecure(), (error) =>
        error ? reject(error) : resolve(),
      );
    });
  }

  async close(): Promise<void> {
    for (const call of this.#calls) call.abort(new KedgeError('unavailable', 'the daemon is stopping'));
    await settlesWithin(new Promise((resolve) => this.#server.tryShutdown(resolve)), CLOSE_GRACE_MS);
    this.#server.forceShutdown();
  }

  #unary(handler: UnaryHandler) {
    return (call: ServerUnaryCall<unknown, unknown>, reply: sendUnaryData<unknown>): void => {
      this.#tracking(call, (signal) => handler(call.request, { signal })).then(
        (response) => reply(null, response),
        (error: unknown) => reply(toStatus(this.#asKedgeError(error))),
      );
    };
  }

  #stream(handler: StreamHandler) {
    return (call: ServerWritableStream<unknown, unknown>): void => {
      this.#tracking(call, async (signal) => {
        for await (const response of handler(call.request, { signal })) {
          // The handler does not run on until the caller has caught up, so nothing piles up here.
          if (!call.write(response))
            await once(call, 'drain', { signal }).catch(() => signal.throwIfAborted());
        }
      }).then(
        () => call.end(),
        (error: unknown) => call.emit('error', toStatus(this.#asKedgeError(error))),
      );
    };
  }

  async #tracking<T>(call: NodeJS.EventEmitter, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const controller = new AbortController();
    const cancel = (): void => controller.abort(new KedgeError('cancelled', 'the call has ended'));
    call.on('cancelled', cancel);
    this.#calls.add(controller);
    try {
      return await work(controller.signal);
    } finally {
      this.#calls.delete(controller);
      cancel();
    }
  }

  #asKedgeError(error: unknown): KedgeError {
    if (error instanceof KedgeError) return error;
    this.log.error({ err: error }, 'a call failed');
    return new KedgeError('internal', `${messageOf(error)}; the daemon's log has the details`);
  }
}
