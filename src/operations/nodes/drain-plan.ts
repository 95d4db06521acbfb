import { currentCondition } from '../../../crds/conditions.js';
import { type Instance, instanceKind } from '../../../crds/instance.js';
import { nodeKind } from '../../../crds/node.js';
import { type Service, serviceKind, synchronousLeftWithout } from '../../../crds/service.js';
import { volumeKind } from '../../../crds/volume.js';
import { isWorking, memberOf } from '../../cluster/membership/members.js';
import { describeObject, type ObjectPath, ownerPath, parsePath } from '../../config/language/object-path.js';
import { ordersOn } from '../../config/orders.js';
import { relativesOf } from '../../config/relations.js';
import { objectKey } from '../../store/objects.js';
import { own } from '../../util/records.js';
import type { ApiContext } from '../context.js';
import { instanceOn, instancesOf } from '../instances.js';
import { evaluatorOf } from '../selecting.js';

// Foresees what a drain would do to the services that run on the node.

/** Services that their spec ties to the node are in neither. */
export interface DrainPlan {
  moving: Service[];
  /** Those that should move and have nowhere to go, each with the reason. */
  stranded: Map<Service, string>;
  /** The replicated services that would be left with fewer synchronous replicas than their `min_replicas`. */
  starved: Service[];
}

/** For each service that should move: by other node, why it cannot go there, or nothing if it can. */
type Destinations = Map<Service, Map<string, string | undefined>>;

export const isRunning = ({ spec, status }: Instance): boolean =>
  !spec.isSpare && spec.target === 'started' && status?.holding !== undefined;

function whyVolumesKeepOff(api: ApiContext, running: Instance, node: string): string | undefined {
  for (const { type, info, disable } of Object.values(running.status?.resources ?? {})) {
    const key = objectKey({ namespace: running.metadata.namespace, name: String(info?.volume) });
    const volume = type === 'volume' && !disable ? api.mirror.get(volumeKind, key) : undefined;
    if (volume && (!instanceOn(api, volume, node) || volume.status?.dataOn?.includes(node) === false))
      return `${node} lacks the data of vol/${volume.metadata.name}`;
  }
  return undefined;
}

/** The other consumers of a volume are left out, as they move along. */
function whyNotTakenBy(
  api: ApiContext,
  service: Service,
  running: Instance,
  { spec }: Instance,
): string | undefined {
  const { node } = spec;
  const { frozen, stopped, hold } = ordersOn(service.orders, node);
  if (!isWorking(memberOf(api.cluster?.membership, node))) return `${node} is not up`;
  const nodeOrders = api.mirror.get(nodeKind, objectKey({ name: node }))?.orders;
  if (nodeOrders?.drained) return `${node} is drained`;
  const { role, isSynchronous } = own(service.status?.instances, node) ?? {};
  if (spec.replication && role !== 'replica') return `${node} has no replica`;
  if (spec.replication?.syncSet && !isSynchronous) return `the replica on ${node} is not synchronous`;
  // Another instance of a flex service serves on, whatever would keep a new one from starting.
  if (!spec.isSpare && !stopped && !spec.replication) return undefined;
  if (nodeOrders?.frozen) return `${node} is frozen`;
  if (frozen || stopped || hold) return `an order keeps it off ${node}`;
  if (spec.replication) return undefined;
  if (spec.failure) return `it has failed on ${node}`;
  return whyVolumesKeepOff(api, running, node);
}

/** The instances to which its spec lets Kedge move the service. With none, it is tied to the node. */
function alternativesTo(api: ApiContext, service: Service, node: string): Instance[] {
  try {
    const { nodes, orchestrate, placement } = evaluatorOf(api, service).objectValues();
    if (orchestrate !== 'ha' || placement === 'none') return [];
    return instancesOf(api, service).filter(
      (other) =>
        other.spec.node !== node &&
        nodes.includes(other.spec.node) &&
        currentCondition(other)?.reason !== 'Disabled',
    );
  } catch {
    return [];
  }
}

function destinationsFrom(api: ApiContext, node: string): Destinations {
  const destinations: Destinations = new Map();
  for (const running of api.mirror.list(instanceKind)) {
    if (running.spec.node !== node || running.spec.owner.kind !== serviceKind.name || !isRunning(running))
      continue;
    const service = api.mirror.get(serviceKind, objectKey(ownerPath(running)));
    const others = service ? alternativesTo(api, service, node) : [];
    if (!service || others.length === 0 || service.metadata.deletionTimestamp) continue;
    destinations.set(
      service,
      new Map(others.map((other) => [other.spec.node, whyNotTakenBy(api, service, running, other)])),
    );
  }
  return destinations;
}

/** Gives, for a node, why the service's hard affinities or parents would keep it from starting there. */
function relationsOf(
  api: ApiContext,
  service: Service,
  drained: string,
  destinations: Destinations,
): (node: string) => string | undefined {
  const evaluator = evaluatorOf(api, service);
  const values = evaluator.objectValues();
  const servicesAt = (paths: ObjectPath[]): Service[] =>
    paths
      .flatMap((path) => (path.kind === 'svc' && api.mirror.get(serviceKind, objectKey(path))) || [])
      .filter((other) => other !== service);
  const namedBy = (words: string[]): Service[] =>
    servicesAt(words.map((word) => parsePath(word, service.metadata.namespace)));
  const staysOn = (other: Service): string[] =>
    instancesOf(api, other).flatMap((one) =>
      isRunning(one) && one.spec.node !== drained ? one.spec.node : [],
    );
  const mayEndUpOn = (other: Service): string[] => [
    ...staysOn(other),
    ...[...(destinations.get(other) ?? [])].flatMap(([node, why]) => (why ? [] : node)),
  ];
  const [shunned, followed] = [namedBy(values.hard_anti_affinity), namedBy(values.hard_affinity)];
  const parents = servicesAt(relativesOf(evaluator, 'parents').map(({ path }) => path));
  return (node) => {
    const rival = shunned.find((other) => staysOn(other).includes(node));
    if (rival) return `${describeObject(rival)} is on ${node} (hard_anti_affinity)`;
    const absent = followed.find((other) => !mayEndUpOn(other).includes(node));
    if (absent) return `${describeObject(absent)} will not be on ${node} (hard_affinity)`;
    const parent = parents.find((other) => mayEndUpOn(other).length === 0);
    return parent && `its parent ${describeObject(parent)} will be down`;
  };
}

function isStarvedWithout(api: ApiContext, service: Service, node: string): boolean {
  const left = synchronousLeftWithout(service, node);
  try {
    return left !== undefined && left < evaluatorOf(api, service).objectValues().min_replicas;
  } catch {
    return false;
  }
}

/** The services that are up on the node alone, and that nothing would move. Each has the reason. */
export function tiedTo(api: ApiContext, node: string): Map<Service, string> {
  // A replica serves no writes, and so does not stand in for its primary.
  const serves = (service: Service, { spec, status }: Instance): boolean =>
    (status?.avail === 'up' || status?.avail === 'warn') &&
    own(service.status?.instances, spec.node)?.role !== 'replica' &&
    own(service.status?.instances, spec.node)?.state !== 'lost';
  const tied = new Map<Service, string>();
  for (const service of api.mirror.list(serviceKind)) {
    const instances = instancesOf(api, service);
    const serving = instances.filter((one) => serves(service, one));
    if (serving.length !== 1 || serving[0]?.spec.node !== node || service.metadata.deletionTimestamp)
      continue;
    if (alternativesTo(api, service, node).length > 0) continue;
    tied.set(
      service,
      instances.length === 1
        ? 'it has no other node'
        : 'it moves only with orchestrate = ha, a placement, and another node where it is enabled',
    );
  }
  return tied;
}

export function planDrain(api: ApiContext, node: string): DrainPlan {
  const destinations = destinationsFrom(api, node);
  const checks = [...destinations].map(([service, reasons]) => ({
    reasons,
    whyNotOn: relationsOf(api, service, node, destinations),
  }));
  // A node that is ruled out for one service may thereby be ruled out for another.
  for (let hasChanged = true; hasChanged; ) {
    hasChanged = false;
    for (const { reasons, whyNotOn } of checks) {
      for (const [other, known] of reasons) {
        const why = known ?? whyNotOn(other);
        hasChanged ||= why !== known;
        reasons.set(other, why);
      }
    }
  }
  const plan: DrainPlan = {
    moving: [],
    stranded: new Map(),
    starved: api.mirror.list(serviceKind).filter((service) => isStarvedWithout(api, service, node)),
  };
  for (const [service, byNode] of destinations) {
    const reasons = new Set(byNode.values());
    if (reasons.has(undefined)) plan.moving.push(service);
    else plan.stranded.set(service, [...reasons].join('; '));
  }
  return plan;
}
