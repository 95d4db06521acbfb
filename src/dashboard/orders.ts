import type { IncomingMessage } from 'node:http';
import { json } from 'node:stream/consumers';
import * as z from 'zod/mini';
import type { KedgeClient } from '../client/client.js';
import { hasCode, messageOf } from '../errors.js';
import { Action, type ActRequest } from '../gen/kedge/v1/action_service.js';
import { TimedOut, withDeadline } from '../util/time.js';
import type { Order } from './protocol.js';
import { Refusal } from './request-checks.js';

const LARGEST_BODY = 4096;
const ANSWER_MS = 30_000;

/** The calls that `--actions` adds. The daemon checks the caller's role for each, and records who made it. */
export interface Operator {
  actions: Pick<KedgeClient['actions'], 'act'>;
  rollouts: Pick<KedgeClient['rollouts'], 'undo'>;
  sources: Pick<KedgeClient['sources'], 'sync'>;
}

/** Nothing here destroys data or uses force. */
const ACTIONS = {
  start: Action.START,
  stop: Action.STOP,
  restart: Action.RESTART,
  freeze: Action.FREEZE,
  unfreeze: Action.UNFREEZE,
  clear: Action.CLEAR,
  drain: Action.DRAIN,
};

const word = z.string().check(z.minLength(1));
const ref = z.strictObject({ kind: word, namespace: z.string(), name: word });
const orderSchema: z.ZodMiniType<Order> = z.discriminatedUnion('action', [
  z.strictObject({
    action: z.enum(['start', 'stop', 'restart', 'freeze', 'unfreeze', 'clear', 'drain', 'sync']),
    ref,
  }),
  z.strictObject({ action: z.literal('switch'), ref, node: word }),
  z.strictObject({ action: z.literal('run'), ref, rid: word }),
  z.strictObject({ action: z.literal('rollback'), ref, revision: z.int32().check(z.positive()) }),
]);

export async function readOrder(request: IncomingMessage): Promise<Order> {
  if (!(Number(request.headers['content-length']) <= LARGEST_BODY))
    throw new Refusal(413, `an order needs a Content-Length of at most ${LARGEST_BODY}`);
  const { data } = orderSchema.safeParse(await json(request).catch(() => undefined));
  if (!data) throw new Refusal(400, 'this is no order that the dashboard offers');
  return data;
}

async function call(operator: Operator, order: Order, signal: AbortSignal): Promise<unknown> {
  const { ref } = order;
  const options = { signal };
  const act = async (request: Partial<ActRequest>): Promise<void> => {
    for await (const _ of operator.actions.act({ ...request, ref }, options));
  };
  switch (order.action) {
    case 'sync':
      return operator.sources.sync({ ref }, options);
    case 'rollback':
      return operator.rollouts.undo({ ref, to: order.revision }, options);
    case 'switch':
      return act({ action: Action.SWITCH, nodes: [order.node] });
    case 'run':
      // The page has asked.
      return act({
        action: Action.RUN,
        resources: { rid: order.rid, tags: '', subsets: '' },
        confirmed: true,
      });
    default:
      return act({ action: ACTIONS[order.action] });
  }
}

/** Returns once the order is stored, or a run has ended. */
export async function giveOrder(operator: Operator, order: Order, signal: AbortSignal): Promise<void> {
  const limitMs = order.action === 'run' ? Number.POSITIVE_INFINITY : ANSWER_MS;
  await withDeadline(limitMs, signal, (limited) => call(operator, order, limited)).catch((error: unknown) => {
    if (error instanceof TimedOut)
      throw new Refusal(504, 'the daemon did not answer; the events say whether the order was given');
    throw new Refusal(hasCode(error, 'denied', 'unauthenticated') ? 403 : 409, messageOf(error));
  });
}
