import { type DrbdResource, drbdResourceKind } from '../../crds/drbd-resource.js';
import {
  type Instance,
  type InstanceSpec,
  type InstanceStatus,
  instanceKind,
  instanceName,
} from '../../crds/instance.js';
import type { MembershipSpec } from '../../crds/membership.js';
import type { KedgeObject } from '../../crds/meta.js';
import { nodeKind } from '../../crds/node.js';
import { type Service, specInForce } from '../../crds/service.js';
import { kindOfRunnable, runnableKind } from '../../crds/volume.js';
import { acksNeeded, memberOf } from '../cluster/membership/members.js';
import { formatPath, ownerPath, pathOf } from '../config/language/object-path.js';
import { withLayout } from '../config/language/sections.js';
import { markedForDeletion, newObject, revised } from '../store/objects.js';
import { groupBy, own, sameJson } from '../util/records.js';
import type { LedgerFacts, NodeReport } from './node-report.js';
import { standingOrders } from './standing-orders.js';

// How an older snapshot is made safe to act on. Its specs stand. Its claims and requests are dropped, and
// each service is placed where the nodes say that it runs. Pure.

export type Reports = ReadonlyMap<string, NodeReport>;

const UNPLACED_WAIT = {
  state: 'wait peers',
  message: 'Waiting to be placed, as etcd was put back to an older state.',
} as const;

/** Every node that is in, and enough voters that one of them knows who is. */
export function awaitedNodes(membership: MembershipSpec, reports: Reports): string[] {
  const silent = Object.entries(membership.members).filter(
    ([node, { firstEpoch }]) => reports.get(node)?.firstEpoch !== firstEpoch,
  );
  const silentVoters = membership.terms.voters.filter((voter) => silent.some(([node]) => node === voter));
  const hasVoters = membership.terms.voters.length - silentVoters.length >= acksNeeded(membership.terms);
  return silent.flatMap(([node, { absence }]) =>
    !absence || (!hasVoters && silentVoters.includes(node)) ? node : [],
  );
}

/** Until the node has looked again, it counts as having the service up, so that no other is granted it. */
function doubted(status: InstanceStatus | undefined, { heldBy, turn }: LedgerFacts): InstanceStatus {
  return {
    ...{ avail: 'undef', overall: 'undef', state: 'init', message: '', resources: {}, conditions: [] },
    ...status,
    observedGeneration: 0,
    holding: 'fenced',
    yields: undefined,
    heldBy,
    turn,
  };
}

function missingInstance(service: Service, node: string): Instance {
  const { namespace, name, uid } = service.metadata;
  return newObject(
    instanceKind,
    { namespace, name: instanceName({ name, short: kindOfRunnable(service).short }, node) },
    {
      node,
      owner: { kind: service.kind, name, uid },
      target: 'started',
      isSpare: true,
      config: withLayout(service.spec, service.status?.layout),
    },
  );
}

function mendedInstances(
  service: Service,
  stored: readonly Instance[],
  membership: MembershipSpec,
  reports: Reports,
): Instance[] {
  const path = formatPath(pathOf(service));
  const present = Object.keys(membership.members).filter((node) => !memberOf(membership, node)?.absence);
  const factsOn = (node: string): LedgerFacts => own(reports.get(node)?.objects, path) ?? {};
  const fenced = present.filter((node) => factsOn(node).runs === 'fenced');
  const running = fenced.length > 0 ? fenced : present.filter((node) => factsOn(node).runs);
  const isReplicated = specInForce(service).topology === 'replicated';
  const isExclusive = fenced.length > 0 || stored.some(({ spec }) => spec.isExclusive);
  // Of two that run what only one may, neither can be believed. Both stop, and it is placed anew.
  const owners = isExclusive && running.length > 1 ? [] : running;
  const target = stored.find(({ spec }) => !spec.isSpare)?.spec.target;

  const specOf = ({ spec }: Instance): InstanceSpec => {
    const { node } = spec;
    const { runs, turn } = factsOn(node);
    const kept = { ...spec, orders: standingOrders(spec.orders), failure: undefined };
    // An older record may name a synchronous set that no longer holds, so the primary is chosen as a first one is.
    if (isReplicated) return { ...kept, replication: undefined, claim: undefined };
    if (owners.includes(node)) {
      const claim = {
        epoch: memberOf(membership, node)?.epoch ?? 0,
        isFenced: runs === 'fenced' || undefined,
      };
      const exclusive = spec.isExclusive || claim.isFenced;
      return {
        ...kept,
        target: target ?? spec.target,
        isSpare: undefined,
        isExclusive: exclusive,
        wait: undefined,
        claim,
        turn,
      };
    }
    const placement = running.length > 0 ? ({ target: 'stopped', isSpare: true } as const) : {};
    // A node that is out keeps a claim that may be in doubt. No other can be used after its return.
    return present.includes(node)
      ? { ...kept, ...placement, claim: undefined, turn: undefined, wait: UNPLACED_WAIT }
      : { ...kept, ...placement, turn: undefined, wait: UNPLACED_WAIT };
  };
  const missing = running.filter((node) => !stored.some(({ spec }) => spec.node === node));
  return [...stored, ...missing.map((node) => missingInstance(service, node))].flatMap((instance) => {
    const { node } = instance.spec;
    const change = {
      spec: specOf(instance),
      status: present.includes(node) ? doubted(instance.status, factsOn(node)) : instance.status,
    };
    return sameJson(change, { spec: instance.spec, status: instance.status })
      ? []
      : { ...revised(instance, {}), ...change };
  });
}

/** What to write. Once that is written, it gives nothing. */
export function planMending(
  objects: readonly KedgeObject[],
  membership: MembershipSpec,
  reports: Reports,
): KedgeObject[] {
  const ofKind = (kind: string): KedgeObject[] => objects.filter((object) => object.kind === kind);
  const instances = groupBy(ofKind(instanceKind.name) as Instance[], (instance) =>
    formatPath(ownerPath(instance)),
  );
  const nodes = ofKind(nodeKind.name);
  const unordered = objects.flatMap((object) => {
    const orders = standingOrders(object.orders);
    return sameJson(orders ?? {}, object.orders ?? {}) ? [] : revised(object, { orders });
  });
  const placed = objects
    .filter(({ kind }) => runnableKind(kind))
    .flatMap((service) =>
      mendedInstances(
        service as Service,
        instances.get(formatPath(pathOf(service))) ?? [],
        membership,
        reports,
      ),
    );
  // A copy that was current then may be outdated by now, so DRBD must compare the two before either is promoted.
  const unvouched = (ofKind(drbdResourceKind.name) as DrbdResource[]).flatMap((object) => {
    const { owner, minor, port, copies } = object.spec;
    const spec = { owner, minor, port, copies };
    return sameJson(spec, object.spec) ? [] : revised(object, { spec });
  });
  return [
    ...unvouched,
    ...unordered,
    ...placed,
    ...nodes.filter(({ metadata }) => !memberOf(membership, metadata.name)).map(markedForDeletion),
    ...Object.keys(membership.members)
      .filter((name) => !nodes.some(({ metadata }) => metadata.name === name))
      .map((name) => newObject(nodeKind, { name }, {})),
  ];
}
