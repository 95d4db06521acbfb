import WebSocket from 'ws';
import * as z from 'zod/mini';
import { type Login, MOST_BYTES, parseJson, whyUnreachable } from './truenas-transport.js';

const PATH = '/api/current';

/** The traceback is left out, as it can hold a call's arguments. */
const faultSchema = z.object({
  message: z.string(),
  data: z.catch(
    z.optional(
      z.object({
        errname: z.nullish(z.string()),
        reason: z.string(),
        // A failed validation has a field, a message and an errno for each problem.
        extra: z.catch(z.array(z.tuple([z.string(), z.string(), z.number()])), []),
      }),
    ),
    undefined,
  ),
});
const messageSchema = z.object({
  jsonrpc: z.literal('2.0'),
  id: z.nullish(z.number()),
  result: z.optional(z.unknown()),
  error: z.optional(faultSchema),
});

/** The array's own refusal of a call. */
export class RpcFault extends Error {
  readonly errname: string | undefined;

  constructor({ message, data }: z.infer<typeof faultSchema>) {
    super(
      data?.extra.map(([field, problem]) => `${field}: ${problem}`).join('; ') || data?.reason || message,
    );
    this.errname = data?.errname ?? undefined;
  }
}

/** Nothing has been sent, not even the login. */
export class HandshakeFailed extends Error {
  constructor(cause: Error) {
    super(`cannot open a WebSocket to ${PATH}: ${whyUnreachable(cause)}`);
  }
}

interface Waiter {
  resolve(result: unknown): void;
  reject(error: Error): void;
}

/** JSON-RPC 2.0 over one WebSocket, which follows no redirect and never reconnects. */
export class RpcSocket {
  readonly opened: Promise<void>;
  readonly #socket: WebSocket;
  readonly #waiters = new Map<number, Waiter>();
  #lastId = 0;
  #loss: Error | undefined;

  constructor({ api, insecure }: Login) {
    const socket = new WebSocket(api.replace(/^http/, 'ws') + PATH, {
      rejectUnauthorized: !insecure,
      maxPayload: MOST_BYTES,
      perMessageDeflate: false,
    });
    this.#socket = socket;
    this.opened = new Promise((resolve, reject) => {
      socket.once('open', resolve).once('error', (error) => reject(new HandshakeFailed(error)));
    });
    // An idle connection must not keep the daemon from exiting.
    socket.on('upgrade', (response) => response.socket.unref());
    socket.on('message', (data) => this.#receive(data.toString()));
    socket.on('error', (error) => this.#lose(new Error(`the connection was lost: ${error.message}`)));
    socket.on('close', (_, reason) =>
      this.#lose(
        new Error(
          reason.length > 0 ? `the array closed the connection: ${reason}` : 'the connection was lost',
        ),
      ),
    );
  }

  get isLost(): boolean {
    return this.#loss !== undefined;
  }

  /** Only once it is open. Settles when the array answers or the connection ends. */
  call(method: string, params: unknown[]): Promise<unknown> {
    if (this.#loss) return Promise.reject(this.#loss);
    return new Promise((resolve, reject) => {
      const id = ++this.#lastId;
      this.#waiters.set(id, { resolve, reject });
      this.#socket.send(JSON.stringify({ jsonrpc: '2.0', id, method, params }));
    });
  }

  close(): void {
    this.#lose(new Error('the connection was closed'));
  }

  #receive(text: string): void {
    const message = parseJson(messageSchema, text);
    if (!message) {
      this.#lose(new Error('the answer is not JSON-RPC 2.0'));
      return;
    }
    const { id, result, error } = message;
    if (typeof id !== 'number') {
      // Without an error it is a notification. With one, there is no telling which call has failed.
      if (error) this.#lose(new RpcFault(error));
      return;
    }
    const waiter = this.#waiters.get(id);
    this.#waiters.delete(id);
    if (error) waiter?.reject(new RpcFault(error));
    else waiter?.resolve(result);
  }

  #lose(reason: Error): void {
    this.#loss ??= reason;
    for (const { reject } of this.#waiters.values()) reject(this.#loss);
    this.#waiters.clear();
    this.#socket.terminate();
  }
}
