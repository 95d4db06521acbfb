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
import type { ApiContext, ApiServices } from '../operations/context.js';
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
import { Allowances } from './allowance.js';
import type { Gate, IncomingCall } from './authentication.js';
import { Metering, STREAM_AHEAD_BYTES } from './metering.js';

/** How long replies that are on their way get, once the server closes. */
const CLOSE_GRACE_MS = 500;
/** A watcher that takes nothing for this long is dropped. It can resume where it was. */
const STALLED_WATCH_MS = 10_000;
/** Pings find the connections whose other end has died or is frozen. */
const KEEPALIVE = { 'grpc.keepalive_time_ms': 30_000, 'grpc.keepalive_timeout_ms': 60_000 };

/** These stay open, and so have a lower limit than other calls. */
const LASTING = /\/(Watch|ReadLogs)$/;

export interface Call {
  /** Aborted when the caller goes away or loses its credential, or the server closes. */
  signal: AbortSignal;
  /**
   * For a stream that is about to read or decode much: waits until its caller has the time and the room. The
   * turn lasts until its next message, or until it is ended.
   */
  takeTurn(): Promise<void>;
  endTurn(): void;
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
  encode(response: unknown): Buffer;
  handlerFor(api: ApiContext): unknown;
}

type Surface = IncomingCall & NodeJS.EventEmitter & { request?: unknown; getPeer(): string };

/** Reads and applies cost what their caller chooses. A watch takes its own turns, and a log sends little at a time. */
const isCostly = (rpc: string): boolean =>
  (leastRoleFor(rpc) === 'guest' && !LASTING.test(rpc)) || /\/(Apply|Patch|WriteStatus|ListKinds)$/.test(rpc);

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
  readonly #allowances = new Allowances();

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
        encode: serializer(method.responseType),
        handlerFor: (api) => handlersFor(api)[key],
      };
      const decode = (bytes: Buffer): unknown => method.requestType.decode(bytes);
      const serve = method.responseStream ? this.#stream(route) : this.#unary(route);
      const oneReply = method.requestStream ? 'clientStream' : 'unary';
      this.grpc.register(
        path,
        serve,
        (bytes: Buffer) => bytes,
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
    return (call: ServerUnaryCall<unknown, Buffer>, reply: sendUnaryData<Buffer>): void => {
      this.#serving(route, call, async (result, _signal, metering) => {
        const bytes = route.encode(await result);
        metering.hold(bytes.length);
        return bytes;
      }).then(
        (bytes) => reply(null, bytes),
        (error: unknown) => reply(toStatus(this.#asKedgeError(error))),
      );
    };
  }

  #stream(route: Route) {
    const patienceMs = route.name.endsWith('/Watch') ? STALLED_WATCH_MS : Number.POSITIVE_INFINITY;
    return (call: ServerWritableStream<unknown, Buffer>): void => {
      this.#serving(route, call, async (responses, signal, metering) => {
        let aheadBytes = 0;
        const send = (bytes: Buffer): Promise<void> => {
          const [{ length }, release] = [bytes, metering.hold(bytes.length)];
          aheadBytes += length;
          return new Promise((resolve) => {
            call.write(bytes, () => {
              aheadBytes -= length;
              release();
              resolve();
            });
          });
        };
        for await (const response of responses as AsyncIterable<unknown>) {
          signal.throwIfAborted();
          const sent = send(route.encode(response));
          metering.endTurn();
          // The handler does not run on until the caller has caught up, so nothing piles up here.
          if (aheadBytes < STREAM_AHEAD_BYTES || (await settlesWithin(sent, patienceMs, signal))) continue;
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
    consume: (result: unknown, signal: AbortSignal, metering: Metering) => Promise<T>,
  ): Promise<T> {
    const aborter = new AbortController();
    const { signal } = aborter;
    const cancel = (): void => aborter.abort(new KedgeError('cancelled', 'the call has ended'));
    call.on('cancelled', cancel);
    this.#calls.add(aborter);
    const endings: (() => void)[] = [];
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
      const allowance = this.#allowances.of(caller);
      const metering = new Metering(allowance, signal, call);
      endings.push(allowance.open(LASTING.test(route.name)), () => metering.endTurn());
      if (!caller.isRoot && isCostly(route.name)) await metering.takeTurn();
      const request = route.takesStream ? requestsOf(call, signal) : call.request;
      const own: Call = { signal, takeTurn: () => metering.takeTurn(), endTurn: () => metering.endTurn() };
      return await consume(handler(request, own), signal, metering);
    } catch (error) {
      if (error instanceof KedgeError && (error.code === 'denied' || error.code === 'unauthenticated')) {
        this.log.warn({ rpc: route.name, peer: call.getPeer() }, `refused: ${error.message}`);
      }
      throw error;
    } finally {
      for (const end of endings) end();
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
