import { currentCondition } from '../../../crds/conditions.js';
import { findKind } from '../../../crds/index.js';
import { nodeKind } from '../../../crds/node.js';
import type { Service } from '../../../crds/service.js';
import { refOf } from '../../client/client.js';
import { isWorking, memberOf } from '../../cluster/membership/members.js';
import { PeerServiceDefinition } from '../../gen/kedge/peer/v1/peer_service.js';
import {
  Action,
  ActionServiceDefinition,
  type ActRequest,
  type ActResponse,
} from '../../gen/kedge/v1/action_service.js';
import { type ApiContext, catchUp } from '../../operations/context.js';
import { instancesOf } from '../../operations/instances.js';
import { actOnNode } from '../../operations/nodes/node-orders.js';
import { statusCaughtUp, untilCarriedOut } from '../../operations/orders/outcome.js';
import { nodeActedOn, placeOrder, serviceAt } from '../../operations/orders/place-order.js';
import { refreshHere, runJobs, STATUS_WAIT_MS } from '../../operations/orders/run-jobs.js';
import { settlesWithin } from '../../util/time.js';
import { peerAt } from '../forwarding.js';
import { OrderLogs } from '../logs/order-logs.js';
import { present } from '../present.js';
import type { Handlers } from '../server.js';

async function refreshOn(
  api: ApiContext,
  service: Service,
  node: string,
  signal: AbortSignal,
): Promise<void> {
  const peer = peerAt(api, node, PeerServiceDefinition);
  if (!peer) return refreshHere(api, service, signal);
  await peer.look({ ref: refOf(service) }, { signal });
  await statusCaughtUp(api, service, node, signal);
}

async function refresh(api: ApiContext, service: Service, signal: AbortSignal): Promise<void> {
  const nodes = instancesOf(api, service).map(({ spec }) => spec.node);
  const reachable = nodes.filter((node) => !api.cluster || isWorking(memberOf(api.cluster.membership, node)));
  await Promise.all(reachable.map((node) => refreshOn(api, service, node, signal)));
}

type Responses = AsyncGenerator<Partial<ActResponse>>;

/** Tasks are not ordered through the store, so the call itself goes to their node. */
async function* runOn(
  api: ApiContext,
  service: Service,
  request: ActRequest,
  node: string,
  signal: AbortSignal,
): Responses {
  const peer = peerAt(api, node, ActionServiceDefinition);
  if (peer) return yield* peer.act({ ...request, nodes: [node] }, { signal });
  const logs = request.sendLogs ? await OrderLogs.from(api, service, node) : OrderLogs.none;
  yield { accepted: present(service) };
  const work = runJobs(api, service, request, signal);
  yield* logs.during(work, signal);
  await work;
}

async function* actOnService(api: ApiContext, request: ActRequest, signal: AbortSignal): Responses {
  const before = await serviceAt(api, request.ref);
  await catchUp(api, signal);
  const node = nodeActedOn(api, before, request);
  if ((request.action === Action.RUN || request.action === Action.SYNC) && node)
    return yield* runOn(api, before, request, node, signal);
  const logs = request.sendLogs && request.wait ? await OrderLogs.from(api, before) : OrderLogs.none;
  const service = await placeOrder(api, request, node, signal);
  yield { accepted: present(service) };
  if (!request.wait) return;
  const work = untilCarriedOut(api, service, request.action, signal);
  yield* logs.during(work, signal);
  await work;
}

export function actionService(api: ApiContext): Handlers<ActionServiceDefinition> {
  return {
    async *act(request, { signal }) {
      if (findKind(request.ref?.kind ?? '') !== nodeKind) return yield* actOnService(api, request, signal);
      for await (const { node, warnings } of actOnNode(api, request, signal))
        yield { accepted: present(node), warnings };
    },

    async refresh({ ref }, { signal }) {
      const service = await serviceAt(api, ref);
      const refreshed = refresh(api, service, signal);
      // A probe has to wait for an action that is under way, and the status already names that action.
      const isBusy = currentCondition(service)?.phase === 'reconciling';
      await (isBusy
        ? settlesWithin(
            refreshed.catch(() => {}),
            STATUS_WAIT_MS,
          )
        : refreshed);
      return { object: present(await serviceAt(api, ref)) };
    },
  };
}
