import { currentVerdict } from '../../crds/conditions.js';
import { destroysData } from '../../crds/orders.js';
import { type Service, serviceKind } from '../../crds/service.js';
import { describeObject } from '../config/object-path.js';
import { type Circumstances, type Command, ordersAfter } from '../config/orders.js';
import { DEFAULT } from '../config/sections.js';
import { invalid, KedgeError } from '../errors.js';
import { Action, type ActRequest } from '../gen/kedge/v1/action_service.js';
import type { ObjectRef } from '../gen/kedge/v1/object.js';
import { atRevision, revised } from '../store/objects.js';
import { sameJson } from '../util/records.js';
import { objectAt } from './addressing.js';
import { writeAudited } from './audit.js';
import type { ApiContext } from './context.js';
import { retryingConflicts } from './retry.js';
import { evaluatorOf, ridsOf } from './selecting.js';

const ACTIONS: Partial<Record<Action, Command['action']>> = {
  [Action.START]: 'start',
  [Action.STOP]: 'stop',
  [Action.RESTART]: 'restart',
  [Action.PROVISION]: 'provision',
  [Action.UNPROVISION]: 'unprovision',
  [Action.PURGE]: 'purge',
  [Action.FREEZE]: 'freeze',
  [Action.UNFREEZE]: 'unfreeze',
  [Action.CLEAR]: 'clear',
  [Action.ABORT]: 'abort',
};
const FOR_WHOLE_SERVICES = ['purge', 'freeze', 'unfreeze', 'clear', 'abort'];

export async function serviceAt(api: ApiContext, ref: ObjectRef | undefined): Promise<Service> {
  const service = await objectAt<Service>(api, ref);
  if (service.kind !== serviceKind.name)
    throw invalid(`${describeObject(service)} is not a service, so it does not run`);
  return service;
}

function circumstancesOf(api: ApiContext, service: Service): Circumstances {
  const keyword = (name: string): string | undefined => evaluatorOf(api, service).value(DEFAULT, name)?.text;
  const result =
    service.status?.request?.id === service.orders?.request?.id ? service.status?.request : undefined;
  const { phase, reason } = currentVerdict(service) ?? {};
  return {
    isOrchestrated: keyword('orchestrate') !== 'no',
    isDeclaredStopped: keyword('state') === 'stopped',
    hasFailed: result?.error !== undefined && reason === 'OrderFailed',
    isPending: service.orders?.request !== undefined && result === undefined,
    isUnsettled: phase !== 'ready' && phase !== 'held',
  };
}

function commandOf(api: ApiContext, service: Service, request: ActRequest): Command {
  const action = ACTIONS[request.action];
  if (!action) throw invalid('the action is missing');
  const rids = ridsOf(evaluatorOf(api, service), request.resources);
  if (rids && FOR_WHOLE_SERVICES.includes(action))
    throw invalid(`${action} is for a whole service, and takes no resources`);
  const { local, force, leader, disableRollback } = request;
  const provisions = action === 'provision' || action === 'unprovision';
  return {
    action,
    rids,
    local,
    force,
    follower: provisions && local && !leader,
    keepStarted: disableRollback,
  };
}

/** An operator starts and stops. What creates or destroys data is for an admin. */
function requireRoleFor(api: ApiContext, service: Service, action = ''): void {
  if (action === 'provision' || destroysData(action))
    api.caller.require('admin', service.metadata.namespace, action);
}

/** Records an order, and gives the service as it then is. */
export function placeOrder(api: ApiContext, request: ActRequest, signal: AbortSignal): Promise<Service> {
  return retryingConflicts(signal, async () => {
    const service = await serviceAt(api, request.ref);
    const command = commandOf(api, service, request);
    requireRoleFor(api, service, command.action);
    const circumstances = circumstancesOf(api, service);
    const refuse = (why: string): KedgeError =>
      new KedgeError('precondition', `${describeObject(service)} ${why}`);
    if (service.metadata.deletionTimestamp)
      throw refuse('is being deleted; if that is stuck, `delete --force` ends it');
    if (circumstances.isDeclaredStopped && !command.rids && ['start', 'restart'].includes(command.action)) {
      throw refuse(
        'is declared with state = stopped; change that in its file, or with `set --kw state=started`',
      );
    }
    // A provision is all that can be done for a service that is declared stopped.
    if (circumstances.isDeclaredStopped && command.action === 'provision') command.local = true;
    const orders = ordersAfter(service.orders, command, circumstances);
    // `clear` gives the order that failed anew.
    if (command.action === 'clear') requireRoleFor(api, service, orders.request?.action);
    if (sameJson(orders, service.orders ?? {})) return service;
    const ordered = revised(service, { orders });
    const message = `${command.action}${command.rids ? ` of ${command.rids.join(', ')}` : ''} was ordered.`;
    return atRevision(ordered, await writeAudited(api, [{ object: ordered, reason: 'Ordered', message }]));
  });
}
