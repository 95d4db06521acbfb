import { currentCondition } from '../../../crds/conditions.js';
import { drbdResourceKind, whyCopyIsNeeded } from '../../../crds/drbd-resource.js';
import { destroysData, startsSomething } from '../../../crds/orders.js';
import { type Service, serviceKind } from '../../../crds/service.js';
import { runnableKind, volumeKind } from '../../../crds/volume.js';
import { groupOf } from '../../config/catalog.js';
import { boolean } from '../../config/language/converters.js';
import { describeObject, formatPath, parsePath, pathOf } from '../../config/language/object-path.js';
import { DEFAULT } from '../../config/language/sections.js';
import { type Circumstances, type Command, ordersAfter } from '../../config/orders.js';
import { isFiltering } from '../../config/selector/resources.js';
import { invalid, KedgeError } from '../../errors.js';
import { Action, type ActRequest } from '../../gen/kedge/v1/action_service.js';
import type { ObjectRef } from '../../gen/kedge/v1/object.js';
import { atRevision, objectKey, revised } from '../../store/objects.js';
import { own, sameJson } from '../../util/records.js';
import { objectAt } from '../addressing.js';
import { writeAudited } from '../audit.js';
import type { ApiContext } from '../context.js';
import { assertHasInstance, instancesOf, nodeRunning } from '../instances.js';
import { retryingConflicts } from '../retry.js';
import { evaluatorOf, ridsOf } from '../selecting.js';
import { asIfThawed, thawNodes } from './unfreeze-nodes.js';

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
  [Action.SWITCH]: 'switch',
  [Action.TAKEOVER]: 'switch',
  [Action.GIVEBACK]: 'giveback',
};
const MOVES = ['switch', 'giveback'];
const FOR_WHOLE_SERVICES = ['purge', 'freeze', 'unfreeze', 'clear', 'abort', ...MOVES];

export async function serviceAt(api: ApiContext, ref: ObjectRef | undefined): Promise<Service> {
  const service = await objectAt<Service>(api, ref);
  if (!runnableKind(service.kind))
    throw invalid(`${describeObject(service)} is not a service, so it does not run`);
  return service;
}

function circumstancesOf(api: ApiContext, service: Service): Circumstances {
  const keyword = (name: string): string | undefined => evaluatorOf(api, service).value(DEFAULT, name)?.text;
  const result =
    service.status?.request?.id === service.orders?.request?.id ? service.status?.request : undefined;
  const { phase, reason } = currentCondition(service) ?? {};
  return {
    isOrchestrated: keyword('orchestrate') !== 'no',
    isDeclaredStopped: keyword('state') === 'stopped' && service.kind !== volumeKind.name,
    isVolume: service.kind === volumeKind.name,
    hasFailed: result?.error !== undefined && reason === 'OrderFailed',
    isPending: service.orders?.request !== undefined && result === undefined,
    isUnsettled: phase !== 'ready' && phase !== 'held',
    nodes: instancesOf(api, service).map(({ spec }) => spec.node),
    isReplicated: keyword('topology') === 'replicated',
    isFlex:
      keyword('topology') === 'flex' ||
      (service.kind === volumeKind.name && keyword('access')?.endsWith('x')),
  };
}

/** The node that sends for a flex service. */
function flexPrimaryOf(api: ApiContext, service: Service): string | undefined {
  const { topology, flex_primary, nodes } = evaluatorOf(api, service).objectValues();
  return topology === 'flex' ? (flex_primary ?? nodes[0]) : undefined;
}

/** The one node that an action is for, if it is not for the service wherever it runs. */
export function nodeActedOn(api: ApiContext, service: Service, request: ActRequest): string | undefined {
  const { action, local, nodes, resources } = request;
  if (MOVES.includes(ACTIONS[action] ?? '') || action === Action.ABORT) return undefined;
  if (nodes.length > 1) throw invalid('name one node to act on');
  const here = api.evalContext().nodename;
  if (local && nodes.length === 0 && instancesOf(api, service).length > 1)
    return nodeRunning(api, service, here);
  if (action === Action.SYNC) return nodeRunning(api, service, nodes[0] ?? flexPrimaryOf(api, service));
  const isForOneNode = local || nodes.length > 0 || action === Action.RUN || isFiltering(resources ?? {});
  return isForOneNode ? nodeRunning(api, service, nodes[0]) : undefined;
}

function destinationOf(
  api: ApiContext,
  service: Service,
  { action, nodes }: ActRequest,
): string[] | undefined {
  const to = action === Action.TAKEOVER ? [api.evalContext().nodename] : [...new Set(nodes)];
  if (action !== Action.SWITCH && nodes.length > 0 && MOVES.includes(ACTIONS[action] ?? ''))
    throw invalid('only a switch takes a node to go to');
  if ((action !== Action.SWITCH && action !== Action.TAKEOVER) || to.length === 0) return undefined;
  for (const node of service.status?.slices ? [] : to) assertHasInstance(api, service, node);
  return to;
}

function objectionOfState(
  service: Service,
  { action, rids, node }: Command,
  { isDeclaredStopped }: Circumstances,
): string | undefined {
  if (service.metadata.deletionTimestamp)
    return 'is being deleted; if that is stuck, `delete --force` ends it';
  // One of two copies that have diverged is given up while the other stays in use.
  const isOneCopy = node !== undefined && service.status?.divergedOn?.includes(node);
  const [user] = Object.entries(service.status?.instances ?? {}).flatMap(([host, { heldBy = [], state }]) =>
    state === 'lost' || (isOneCopy && host !== node) ? [] : heldBy,
  );
  if (user && destroysData(action)) return `is in use by ${user}; stop that first`;
  if (isDeclaredStopped && !rids && ['start', 'restart', ...MOVES].includes(action))
    return 'is declared with state = stopped; change that in its file, or with `set --kw state=started`';
  return undefined;
}

/** A consumer's `unprovision = false` is about the volume's data, as it has none of its own. */
function protectionOf(api: ApiContext, { metadata }: Service): string | undefined {
  for (const path of (metadata.consumers ?? []).map((text) => parsePath(text))) {
    const consumer = api.mirror.get(
      path.kind === volumeKind.short ? volumeKind : serviceKind,
      objectKey(path),
    );
    const evaluator = consumer && evaluatorOf(api, consumer);
    const protects = (rid: string): boolean =>
      groupOf(rid) === 'volume' &&
      evaluator?.value(rid, 'name')?.text === metadata.name &&
      !boolean.parse(evaluator.value(rid, 'unprovision')?.text || 'true');
    const rid = evaluator?.resourceIds().find(protects);
    if (rid) return `is protected by unprovision = false on ${rid} of ${formatPath(path)}`;
  }
  return undefined;
}

/** To unprovision one node is to have its copy made anew, from the other. */
function lastCopyObjection(
  api: ApiContext,
  service: Service,
  { action, node, rids, force }: Command,
): string | undefined {
  const namesDisk = rids?.some((rid) => groupOf(rid) === 'disk') ?? true;
  if (action !== 'unprovision' || node === undefined || force || !namesDisk) return undefined;
  const owned = api.mirror
    .list(drbdResourceKind)
    .filter(({ spec }) => spec.owner === formatPath(pathOf(service)));
  const need = owned.map((found) => whyCopyIsNeeded(found, node)).find(Boolean);
  return need && `would lose data, as ${need}`;
}

function describeOrder({ action, rids, to, node }: Command, { nodes = [] }: Circumstances): string {
  const where = [
    rids && `of ${rids.join(', ')}`,
    to && `to ${to.join(', ')}`,
    node && nodes.length > 1 && `on ${node}`,
  ];
  return [action, ...where, 'was ordered.'].filter(Boolean).join(' ');
}

/** Why the command makes no sense for a service that is spread over nodes or slices, if it does not. */
function spreadObjection(
  api: ApiContext,
  service: Service,
  command: Command,
  { isFlex, isReplicated, nodes = [] }: Circumstances,
): string | undefined {
  const { action, node, rids, to = [] } = command;
  if (service.status?.slices && (node !== undefined || action === 'switch'))
    return `is scaled, and runs nothing itself; name a slice, such as 0.${service.metadata.name}`;
  if (to.length > 1 && isReplicated) return 'has one primary, and can be switched to one node only';
  if (to.length > 1 && !isFlex) return 'is a failover service, and can be switched to one node only';
  if (node === undefined || nodes.length < 2) return undefined;
  if (action === 'purge') return 'has several nodes, and a purge is for them all; for one, use unprovision';
  const evaluator = evaluatorOf(api, service).as(node);
  const isStandby = (rid: string): boolean => boolean.parse(evaluator.value(rid, 'standby')?.text || 'false');
  const holder = instancesOf(api, service).find(
    ({ spec }) => spec.node !== node && own(service.status?.instances, spec.node)?.holding,
  );
  const startsBeside =
    holder && !isFlex && !isReplicated && startsSomething(command) && !rids?.every(isStandby);
  return startsBeside
    ? `is up on ${holder.spec.node}; \`takeover\` or \`switch --node ${node}\` moves it`
    : undefined;
}

function commandOf(
  api: ApiContext,
  service: Service,
  request: ActRequest,
  node: string | undefined,
): Command {
  const action = ACTIONS[request.action];
  if (!action)
    throw invalid(request.action === Action.DRAIN ? 'drain is for a node' : 'the action is missing');
  const rids = ridsOf(evaluatorOf(api, service), request.resources);
  if (rids && FOR_WHOLE_SERVICES.includes(action))
    throw invalid(`${action} is for a whole service, and takes no resources`);
  const { force, leader, disableRollback } = request;
  const local = !MOVES.includes(action) && (request.local || request.nodes.length > 0);
  const provisions = action === 'provision' || action === 'unprovision';
  return {
    action,
    rids,
    node,
    to: destinationOf(api, service, request),
    local,
    force,
    follower: provisions && local && !leader,
    keepStarted: disableRollback,
  };
}

/** An operator starts and stops. What creates or destroys data is for an admin. */
function requireRoleFor(api: ApiContext, service: Service, action = ''): void {
  if (action === 'provision' || destroysData(action))
    api.caller.require('admin', service.metadata.namespace, action, service.kind);
}

/** The service with the order, if nothing refuses that. It changes nothing. */
function withOrder(api: ApiContext, service: Service, request: ActRequest, node: string | undefined) {
  const command = commandOf(api, service, request, node);
  requireRoleFor(api, service, command.action);
  const circumstances = circumstancesOf(api, service);
  const objection =
    objectionOfState(service, command, circumstances) ??
    (destroysData(command.action) ? protectionOf(api, service) : undefined) ??
    lastCopyObjection(api, service, command) ??
    spreadObjection(api, service, command, circumstances);
  if (objection) throw new KedgeError('precondition', `${describeObject(service)} ${objection}`);
  // A provision is all that can be done for a service that is declared stopped.
  if (circumstances.isDeclaredStopped && command.action === 'provision') command.local = true;
  const orders = ordersAfter(service.orders, command, circumstances);
  // `clear` gives the order that failed anew.
  if (command.action === 'clear') requireRoleFor(api, service, orders.request?.action);
  if (sameJson(orders, service.orders ?? {})) return undefined;
  const ordered = revised(service, { orders });
  // A request comes with standing orders, such as the end of a stop, which its refusal would leave in force.
  const isNewRequest = orders.request?.id !== service.orders?.request?.id;
  const reader = command.action === 'giveback' ? asIfThawed(api, service) : api.mirror;
  const refusal = isNewRequest ? api.objectionTo(ordered, reader) : undefined;
  if (refusal) throw new KedgeError('precondition', refusal);
  return { object: ordered, reason: 'Ordered', message: describeOrder(command, circumstances) };
}

/** Records an order, and gives the service as it then is. One that is refused changes nothing. */
export async function placeOrder(
  api: ApiContext,
  request: ActRequest,
  node: string | undefined,
  signal: AbortSignal,
): Promise<Service> {
  if (request.action === Action.GIVEBACK) {
    const service = await serviceAt(api, request.ref);
    withOrder(api, service, request, node);
    await thawNodes(api, service, signal);
  }
  return retryingConflicts(signal, async () => {
    const service = await serviceAt(api, request.ref);
    const change = withOrder(api, service, request, node);
    return change ? atRevision(change.object, await writeAudited(api, [change])) : service;
  });
}
