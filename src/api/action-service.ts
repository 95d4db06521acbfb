import { currentVerdict } from '../../crds/conditions.js';
import { instanceKind, instanceName } from '../../crds/instance.js';
import { type Service, serviceKind } from '../../crds/service.js';
import { pathOf } from '../config/object-path.js';
import { KedgeError } from '../errors.js';
import {
  Action,
  type ActionServiceDefinition,
  type ActRequest,
  type ActResponse,
} from '../gen/kedge/v1/action_service.js';
import { objectKey } from '../store/objects.js';
import { isEmpty, own, sameJson } from '../util/records.js';
import { settlesWithin } from '../util/time.js';
import { type ApiContext, catchUp } from './context.js';
import { LogCursor, logSourcesOf } from './log-service.js';
import { placeOrder, serviceAt } from './ordering.js';
import { present } from './present.js';
import { evaluatorOf, ridsOf } from './selecting.js';
import type { Handlers } from './server.js';

const LOG_POLL_MS = 50;
/** How long the end of a run waits for the status to show it. */
const STATUS_WAIT_MS = 1000;

/** The service as the mirror now has it, unless it has been deleted. */
function latestOf(api: ApiContext, service: Service): Service | undefined {
  const latest = api.mirror.get(serviceKind, objectKey(service.metadata));
  return latest?.metadata.uid === service.metadata.uid ? latest : undefined;
}

/** Resolves once `isDone` holds for the service. `isDone` may throw. */
async function untilService(
  api: ApiContext,
  service: Service,
  isDone: (latest: Service | undefined) => boolean,
  signal: AbortSignal,
): Promise<void> {
  await catchUp(api, signal);
  while (!isDone(latestOf(api, service)))
    await api.mirror.nextChange(serviceKind, objectKey(service.metadata), signal);
}

function isCarriedOut(ordered: Service, action: Action, latest: Service | undefined): boolean {
  if (!latest) {
    if (action === Action.PURGE) return true;
    throw new KedgeError('precondition', 'it was deleted meanwhile');
  }
  const verdict = currentVerdict(latest);
  if (action === Action.FREEZE && verdict && latest.status?.frozen === 'frozen') return true;
  // These make no request, and are done once the instances have taken them in.
  if (action === Action.FREEZE || action === Action.UNFREEZE || action === Action.ABORT)
    return verdict !== undefined && verdict.phase !== 'reconciling';
  const id = ordered.orders?.request?.id;
  const result = latest.status?.request?.id === id ? latest.status?.request : undefined;
  if (result?.error) throw new KedgeError('precondition', result.error);
  if (!result && latest.orders?.request?.id !== id)
    throw new KedgeError('conflict', 'the order was aborted, or replaced by another');
  return result !== undefined && action !== Action.PURGE;
}

/** Resolves once the service's status shows what its instance on this node last wrote. */
function statusCaughtUp(api: ApiContext, service: Service, signal: AbortSignal): Promise<void> {
  const { nodename } = api.site();
  const { namespace, name } = service.metadata;
  const key = objectKey({ namespace, name: instanceName({ name, short: serviceKind.short }, nodename) });
  const written = api.mirror.get(instanceKind, key);
  const isShown = (latest: Service | undefined): boolean => {
    const instance = api.mirror.get(instanceKind, key);
    if (
      !latest ||
      !written ||
      Number(latest.metadata.resourceVersion) > Number(written.metadata.resourceVersion)
    )
      return true;
    return sameJson(own(latest.status?.instances, nodename)?.resources, instance?.status?.resources);
  };
  return untilService(api, service, isShown, signal);
}

async function refresh(api: ApiContext, service: Service, signal: AbortSignal): Promise<void> {
  await api.agent.refresh(pathOf(service), signal);
  await statusCaughtUp(api, service, signal);
}

/** What is logged until the work has ended, however it ends. */
async function* logsDuring(
  work: Promise<unknown>,
  cursor: LogCursor,
  sources: string[],
  signal: AbortSignal,
): AsyncGenerator<Partial<ActResponse>> {
  const ended = work.catch(() => {});
  for (let isOver = false; !isOver; ) {
    isOver = await settlesWithin(ended, sources.length > 0 ? LOG_POLL_MS : Number.POSITIVE_INFINITY, signal);
    for await (const { source, data } of cursor.advance(sources)) yield { logSource: source, logData: data };
  }
}

async function runTasks(
  api: ApiContext,
  service: Service,
  request: ActRequest,
  signal: AbortSignal,
): Promise<void> {
  const rids = ridsOf(evaluatorOf(api, service), request.resources);
  // Variables such as LD_PRELOAD would turn a task into any command.
  if (!isEmpty(request.environment))
    api.caller.require('root', service.metadata.namespace, 'passing variables to a task');
  const message = `run${rids ? ` of ${rids.join(', ')}` : ''} was ordered.`;
  api.events.record(service, { type: 'Normal', reason: 'Ordered', message }, api.caller.name);
  // The tasks to run are those of the spec as it is now, which the instance may not have taken in yet.
  const isTakenIn = (latest: Service | undefined): boolean =>
    !latest || (currentVerdict(latest)?.reason ?? 'Pending') !== 'Pending';
  await untilService(api, service, isTakenIn, signal);
  try {
    await api.agent.runTasks(pathOf(service), {
      rids,
      environment: request.environment,
      isConfirmed: request.confirmed,
    });
  } finally {
    await settlesWithin(
      refresh(api, service, signal).catch(() => {}),
      STATUS_WAIT_MS,
    );
  }
}

export function actionService(api: ApiContext): Handlers<ActionServiceDefinition> {
  return {
    async *act(request, { signal }): AsyncGenerator<Partial<ActResponse>> {
      const before = await serviceAt(api, request.ref);
      const sources = request.sendLogs ? logSourcesOf(before) : [];
      const cursor = new LogCursor((source) => api.logs.of(pathOf(before), source));
      await cursor.startAtLastLines(sources, 0);
      const isRun = request.action === Action.RUN;
      const service = isRun ? before : await placeOrder(api, request, signal);
      yield { accepted: present(service) };
      if (!isRun && !request.wait) return;

      const work = isRun
        ? runTasks(api, service, request, signal)
        : untilService(api, service, (latest) => isCarriedOut(service, request.action, latest), signal);
      yield* logsDuring(work, cursor, sources, signal);
      await work;
    },

    async refresh({ ref }, { signal }) {
      const service = await serviceAt(api, ref);
      const refreshed = refresh(api, service, signal);
      // A look has to wait for an action that is under way, and the status already names that action.
      const isBusy = currentVerdict(service)?.phase === 'reconciling';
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
