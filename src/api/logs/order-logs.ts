import type { Service } from '../../../crds/service.js';
import { refOf } from '../../client/client.js';
import { pathOf } from '../../config/language/object-path.js';
import { PeerServiceDefinition } from '../../gen/kedge/peer/v1/peer_service.js';
import type { ActResponse } from '../../gen/kedge/v1/action_service.js';
import type { ApiContext } from '../../operations/context.js';
import { instancesOf } from '../../operations/instances.js';
import { settlesWithin } from '../../util/time.js';
import { peerAt } from '../forwarding.js';
import { LogCursor, logSourcesOf, type Piece } from './cursor.js';

const POLL_MS = 50;
/** Logs are a courtesy, so a peer that is slower than this is left out from then on. */
const PEER_MS = 1000;

type Tail = () => AsyncIterable<Piece>;

async function localTail(api: ApiContext, service: Service): Promise<Tail> {
  const cursor = new LogCursor(api.logs, pathOf(service));
  await cursor.startAtLastLines(logSourcesOf(service), 0);
  return () => cursor.advance(logSourcesOf(service));
}

async function remoteTail(api: ApiContext, service: Service, node: string): Promise<Tail> {
  let positions: Record<string, number> | undefined = {};
  const ask = async (): Promise<Piece[]> => {
    try {
      const request = { ref: refOf(service), positions };
      const reply =
        positions &&
        (await peerAt(api, node, PeerServiceDefinition)?.tailLogs(request, { timeoutMs: PEER_MS }));
      positions = reply?.positions;
      return reply?.pieces ?? [];
    } catch {
      positions = undefined;
      return [];
    }
  };
  await ask();
  return async function* () {
    for (let pieces = await ask(); pieces.length > 0; pieces = pieces.length > 8 ? await ask() : [])
      yield* pieces;
  };
}

/** What a service logs on its nodes while an order is carried out. */
export class OrderLogs {
  private constructor(private readonly tails: ReadonlyMap<string, Tail>) {}

  static readonly none = new OrderLogs(new Map());

  static async from(api: ApiContext, service: Service, onlyOn?: string): Promise<OrderLogs> {
    const here = api.evalContext().nodename;
    const placed = onlyOn ? [onlyOn] : instancesOf(api, service).map(({ spec }) => spec.node);
    const tails = (placed.length > 0 ? placed : [here]).map(
      async (node) =>
        [node, await (node === here ? localTail(api, service) : remoteTail(api, service, node))] as const,
    );
    return new OrderLogs(new Map(await Promise.all(tails)));
  }

  /** Until the work has ended, however it ends. */
  async *during(work: Promise<unknown>, signal: AbortSignal): AsyncGenerator<Partial<ActResponse>> {
    const ended = work.catch(() => {});
    for (let isOver = false; !isOver; ) {
      isOver = await settlesWithin(ended, this.tails.size > 0 ? POLL_MS : Number.POSITIVE_INFINITY, signal);
      for (const [node, tail] of this.tails) {
        const logNode = this.tails.size > 1 ? node : '';
        for await (const { source, data } of tail()) yield { logSource: source, logData: data, logNode };
      }
    }
  }
}
