import { RpcSession } from './truenas-session.js';
import { HandshakeFailed } from './truenas-socket.js';
import type { Call, Login, Transport } from './truenas-transport.js';

function paramsOf(call: Call): unknown[] {
  switch (call.verb) {
    case 'config':
      return [];
    case 'query': {
      const filters = Object.entries(call.filter).map(([field, value]) => [field, '=', value]);
      // A dataset would come with all its descendants.
      return [filters, call.collection === 'pool.dataset' ? { extra: { retrieve_children: false } } : {}];
    }
    case 'create':
      return [call.fields];
    case 'update':
      return [call.id, call.fields];
    case 'delete':
      return 'force' in call ? [call.id, call.force] : [call.id];
  }
}

/** JSON-RPC over WebSocket, which TrueNAS has from 25.04 on. */
export class RpcTransport implements Transport {
  readonly name = 'TrueNAS';
  readonly isPaged = false;
  readonly #login: Login;

  constructor(login: Login) {
    this.#login = login;
  }

  /** A proxy may pass no WebSocket. */
  async isReachable(signal: AbortSignal): Promise<boolean> {
    try {
      await RpcSession.of(this.#login).opened(signal);
      return true;
    } catch (error) {
      if (error instanceof HandshakeFailed) return false;
      throw error;
    }
  }

  nameOf({ collection, verb }: Call): string {
    return `${collection}.${verb}`;
  }

  async send(call: Call, signal: AbortSignal): Promise<unknown> {
    const result = await RpcSession.of(this.#login).call(this.nameOf(call), paramsOf(call), signal);
    // None of these methods is a job in any known release. One that became so would answer before its work.
    if (typeof result === 'number')
      throw new Error(`the array began job ${result}, and Kedge follows no jobs`);
    return result;
  }
}
