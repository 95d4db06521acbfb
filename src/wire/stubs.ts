import { Readable } from 'node:stream';
import type { Client, Metadata, ServiceError } from '@grpc/grpc-js';
import { KedgeError, StoreUnavailable } from '../errors.js';
import {
  type MethodDefinition,
  methodPath,
  type ResponseOf,
  type ServiceDefinition,
  type Sparse,
  serializer,
} from './definition.js';
import { fromStatus } from './errors.js';

export const DEFAULT_TIMEOUT_MS = 120_000;

export interface CallOptions {
  signal?: AbortSignal;
  /** For a call with one reply. The default is two minutes. */
  timeoutMs?: number;
}

type Stub<M extends MethodDefinition> = (
  request: M['requestStream'] extends true ? Iterable<Sparse<M['requestType']>> : Sparse<M['requestType']>,
  options?: CallOptions,
) => M['responseStream'] extends true ? AsyncGenerator<ResponseOf<M>> : Promise<ResponseOf<M>>;

/** A service's RPCs as async functions and generators that throw KedgeErrors. */
export type Stubs<S extends ServiceDefinition> = { [Name in keyof S['methods']]: Stub<S['methods'][Name]> };

/** The connection, which may be replaced after a loss, and how to word the failure to reach it. */
export interface Transport {
  channel(): Client;
  metadata(): Metadata;
  lost(channel: Client, cause: string): KedgeError;
}

export function stubsFor<S extends ServiceDefinition>(service: S, transport: Transport): Stubs<S> {
  const entries = Object.entries(service.methods).map(([key, method]) => {
    const rpc = new Rpc(methodPath(service, method), method, transport);
    const stub = (request: unknown, options: CallOptions = {}) =>
      method.responseStream ? rpc.stream(request, options) : rpc.call(request, options);
    return [key, stub];
  });
  return Object.fromEntries(entries);
}

class Rpc {
  readonly #encode: (request: unknown) => Buffer;
  readonly #decode = (bytes: Buffer): unknown => this.method.responseType.decode(bytes);

  constructor(
    private readonly path: string,
    private readonly method: MethodDefinition,
    private readonly transport: Transport,
  ) {
    this.#encode = serializer(method.requestType);
  }

  call(request: unknown, { signal, timeoutMs = DEFAULT_TIMEOUT_MS }: CallOptions): Promise<unknown> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      const channel = this.transport.channel();
      const options = { deadline: Date.now() + timeoutMs };
      const onReply = (error: ServiceError | null, response: unknown): void => {
        signal?.removeEventListener('abort', cancel);
        if (error) reject(this.#explain(error, channel, signal));
        else resolve(response);
      };
      const method = [this.path, this.#encode, this.#decode] as const;
      const metadata = this.transport.metadata();
      const call = this.method.requestStream
        ? Readable.from(request as Iterable<unknown>).pipe(
            channel.makeClientStreamRequest(...method, metadata, options, onReply),
          )
        : channel.makeUnaryRequest(...method, request, metadata, options, onReply);
      const cancel = (): void => call.cancel();
      signal?.addEventListener('abort', cancel);
    });
  }

  async *stream(request: unknown, { signal }: CallOptions): AsyncGenerator<unknown> {
    signal?.throwIfAborted();
    const channel = this.transport.channel();
    const call = channel.makeServerStreamRequest(
      this.path,
      this.#encode,
      this.#decode,
      request,
      this.transport.metadata(),
    );
    const cancel = (): void => call.cancel();
    // Cancelling raises an error on the stream, by which time nobody may be reading it.
    call.on('error', () => {});
    signal?.addEventListener('abort', cancel);
    try {
      yield* call;
    } catch (error) {
      throw this.#explain(error as ServiceError, channel, signal);
    } finally {
      signal?.removeEventListener('abort', cancel);
      cancel();
    }
  }

  #explain(failure: ServiceError, channel: Client, signal: AbortSignal | undefined): unknown {
    if (signal?.aborted) return signal.reason;
    const error = fromStatus(failure);
    if (error instanceof StoreUnavailable) return error;
    if (error.code === 'timeout')
      return new KedgeError('timeout', 'the daemon did not answer in time', { cause: failure });
    // A connection that breaks under a call is reported in several ways.
    const isLost =
      error.code === 'unavailable' ||
      error.code === 'cancelled' ||
      /^Received RST_STREAM/.test(error.message);
    return isLost ? this.transport.lost(channel, error.message) : error;
  }
}
