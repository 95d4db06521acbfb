import type { Reason } from '../../crds/conditions.js';
import { type ActiveCondition, conditionsFor, currentCondition } from '../../crds/conditions.js';
import { nameSchema } from '../../crds/meta.js';
import type { Orders, Request, RequestResult } from '../../crds/orders.js';
import {
  oldestVersions,
  type Service,
  type ServiceStatus,
  serviceKind,
  specInForce,
} from '../../crds/service.js';
import type { ObjectValues } from '../../src/config/keywords/object.js';
import { withRolloutOrders } from '../../src/config/orders.js';
import type { Reader } from '../../src/runtime/controller.js';
import { markedForDeletion, newObject, objectKey, revised } from '../../src/store/objects.js';
import { isEmpty, sameJson } from '../../src/util/records.js';
import { plural } from '../../src/util/text.js';
import { foldInstances, foldProvisioned } from '../availability.js';
import { duringRollout, underRolloutOrders } from './rollout/condition.js';
import { Rollout, type Unit } from './rollout/rollout.js';
import type { Target } from './rollout/target.js';
import { worstOf } from './status/condition.js';
import { foldFrozen } from './status/status.js';

interface Slice {
  name: string;
  /** Absent if the slice is to go. */
  spec: Service['spec'] | undefined;
  found: Service | undefined;
}

const SCALER_KEYWORDS = /^(id|scale|scaler_slave|flex_(min|max)(_nodes)?|flex_target)$/;

/** How many instances each slice runs. A flex slice fills every node before the next is made. */
function widthsOf({ scale = 0, topology, nodes }: ObjectValues): number[] {
  const full = topology === 'flex' ? Math.max(nodes.length, 1) : 1;
  return Array.from({ length: Math.ceil(scale / full) }, (_, index) => Math.min(full, scale - index * full));
}

/** A slice that purged itself would be made again, so it is deleted along with its scaler instead. */
function ordersForSlices(orders: Orders | undefined): Orders | undefined {
  return orders?.request?.action === 'purge'
    ? { ...orders, request: { ...orders.request, action: 'unprovision' } }
    : orders;
}

/** Less those of the rollout, a change to which must not replace what a slice was ordered by itself. */
function ownOrders(orders: Orders | undefined): Orders | undefined {
  if (!orders) return undefined;
  const { rollout: _, ...others } = orders;
  return isEmpty(others) ? undefined : others;
}

/** A restart goes to one slice after another, as it does to the instances of a flex service. */
function awaitingRestart(request: Request | undefined, slices: readonly Slice[]): Set<string> {
  if (request?.action !== 'restart') return new Set();
  const staying = slices.filter(({ spec }) => spec);
  const open = staying.findIndex(
    ({ found }) => found?.status?.request?.id !== request.id || found.status.request.error,
  );
  return new Set(open < 0 ? [] : staying.slice(open + 1).map(({ name }) => name));
}

/** These say nothing about the change that a slice has. */
const NODE_TROUBLES: (Reason | undefined)[] = ['NodeLost', 'NodeAway', 'TakeoverBlocked'];

function unitOf({ name, spec, found }: Slice, { settings }: Target): Unit {
  const condition = found && currentCondition(found);
  const isOutdated = !sameJson(found?.spec, spec);
  return {
    name,
    condition,
    isOutdated,
    isBehind: found?.status?.rollout?.state === 'complete' && found.status.rollout.outdated !== undefined,
    isSkipped: settings !== undefined && NODE_TROUBLES.includes(condition?.reason),
    isOnTrial:
      settings !== undefined && !isOutdated && (!condition || found?.status?.rollout?.state !== 'complete'),
    isServing: (found?.status?.replicas?.ready ?? 0) > 0,
  };
}

/** A service with `scale`, and the copies of it that run in its place. */
export class Scaler {
  readonly rollout: Rollout | undefined;
  readonly #slices: Slice[];
  readonly #wanted: number;
  /** The slices whose turn in a restart has yet to come. */
  readonly #awaitingRestart: ReadonlySet<string>;

  /** Without `scaling` every slice is to go. */
  constructor(
    private readonly service: Service,
    scaling: { values: ObjectValues; target: Target } | undefined,
    reader: Reader,
  ) {
    const { values, target } = scaling ?? {};
    const { namespace, name } = service.metadata;
    const shared = Object.fromEntries(
      Object.entries({ ...specInForce(service), ...target?.stamp }).filter(
        ([key]) => !SCALER_KEYWORDS.test(key),
      ),
    );
    const specs = (values ? widthsOf(values) : []).map((width) => ({
      ...shared,
      scaler_slave: true,
      ...(values?.topology === 'flex' && { flex_min: width, flex_target: width }),
    }));
    const names = new Set([
      ...specs.map((_, index) => `${index}.${name}`),
      ...(service.status?.slices?.names ?? []),
    ]);
    this.#slices = [...names].map((slice, index) => ({
      name: slice,
      spec: specs[index],
      found: reader.get(serviceKind, objectKey({ namespace, name: slice })),
    }));
    const units = this.#own().flatMap((slice) => (slice.spec && target ? unitOf(slice, target) : []));
    // A flex slice lets that many of its own instances change at once.
    this.rollout = target && new Rollout(units, target, values?.topology === 'flex' ? 1 : undefined);
    this.#wanted = values?.scale ?? 0;
    this.#awaitingRestart = awaitingRestart(this.#pendingRequest, this.#own());
  }

  get #pendingRequest(): Request | undefined {
    const { orders, status } = this.service;
    return orders?.request?.id === status?.request?.id ? undefined : orders?.request;
  }

  /** They would start with a change that has yet to pass on the slices that there are. */
  get #defersNewSlices(): boolean {
    const { target, isUnproven, state } = this.rollout ?? {};
    return target?.settings !== undefined && isUnproven === true && state !== 'complete';
  }

  get hasSlices(): boolean {
    return this.#own().length > 0;
  }

  /** Its slices that exist, each with the spec that it ends up with. */
  get slices(): readonly Slice[] {
    return this.#own();
  }

  /** The names are recorded before the slices are made, so that none is ever lost sight of. */
  get isOnRecord(): boolean {
    return this.#slices.every(({ name }) => this.service.status?.slices?.names.includes(name));
  }

  changes(): Service[] {
    return this.#problem() ? [] : this.#slices.flatMap((slice) => this.#changeOf(slice) ?? []);
  }

  status(now: Date): ServiceStatus {
    const { metadata, status, orders } = this.service;
    const wanted = this.#slices.filter(({ spec }) => spec);
    const statuses = this.#own().flatMap(({ found }) => found?.status ?? []);
    const fold = (field: 'avail' | 'overall') =>
      foldInstances(
        statuses.map((one) => one[field]),
        wanted.length,
        wanted.length,
      );
    const condition = underRolloutOrders(
      this.service,
      this.rollout,
      this.#problem() ?? (this.rollout && duringRollout(this.service, this.rollout)) ?? this.#condition(),
    );
    const names = this.#slices
      .filter((slice) => slice.spec || this.#own().includes(slice))
      .map(({ name }) => name);
    const request = this.#result() ?? status?.request;
    // A restart that has failed goes no further.
    const isHandedOut =
      this.changes().length === 0 &&
      (this.#awaitingRestart.size === 0 || request?.id === orders?.request?.id);
    return {
      observedGeneration: metadata.generation,
      conditions: conditionsFor(condition, status?.conditions, now),
      message: condition.message,
      avail: fold('avail'),
      overall: fold('overall'),
      frozen: foldFrozen(statuses.map(({ frozen }) => frozen === 'frozen')),
      provisioned: foldProvisioned(statuses.map(({ provisioned }) => provisioned)),
      request,
      instances: {},
      validated: oldestVersions(statuses.map(({ validated }) => validated)),
      replicas: this.#replicas(statuses),
      rollout: this.rollout?.status() ?? status?.rollout,
      slices: { names, orders: isHandedOut ? ownOrders(orders) : status?.slices?.orders },
    };
  }

  #replicas(statuses: readonly ServiceStatus[]): ServiceStatus['replicas'] {
    const counts = statuses.flatMap(({ replicas }) => replicas ?? []);
    const isStopped = counts.length > 0 && counts.every(({ wanted }) => wanted === 0);
    return {
      ready: counts.reduce((sum, { ready }) => sum + ready, 0),
      wanted: isStopped ? 0 : this.#wanted,
      nodes: [...new Set(counts.flatMap(({ nodes }) => nodes))].sort(),
    };
  }

  #own(): Slice[] {
    return this.#slices.filter(({ found }) => found?.metadata.scalerUid === this.service.metadata.uid);
  }

  #problem(): ActiveCondition | undefined {
    const own = new Set(this.#own());
    const wanted = this.#slices.filter(({ spec }) => spec);
    const taken = wanted.find((slice) => slice.found && !own.has(slice));
    const tooLong = wanted.find(({ name }) => !nameSchema.safeParse(name).success);
    const why = taken
      ? `a service named ${taken.name} exists already`
      : tooLong && `the name ${tooLong.name} is too long`;
    return why
      ? { phase: 'stalled', reason: 'CannotScale', message: `It cannot be scaled, as ${why}.` }
      : undefined;
  }

  #changeOf({ name, spec, found }: Slice): Service | undefined {
    const { metadata, status } = this.service;
    const orders = ownOrders(this.service.orders);
    const { namespace, labels, uid, homeNode } = metadata;
    if (!found) {
      const slice =
        spec && !this.#defersNewSlices
          ? newObject(serviceKind, { namespace, name, labels }, spec)
          : undefined;
      const given = orders && ordersForSlices({ ...orders, request: this.#pendingRequest });
      return (
        slice && {
          ...slice,
          orders: this.#withRolloutOrders(given),
          metadata: { ...slice.metadata, homeNode, scalerUid: uid },
        }
      );
    }
    if (found.metadata.scalerUid !== uid) return undefined;
    // A slice may be given orders of its own, which stand until the scaler gets new ones.
    const hasNewOrders =
      !sameJson(orders, ownOrders(status?.slices?.orders)) && !this.#awaitingRestart.has(name);
    // A request that has ended must not be begun by a slice that it never reached.
    const isOver = orders?.request && !this.#pendingRequest;
    const given = isOver ? { ...orders, request: found.orders?.request } : ordersForSlices(orders);
    const next = {
      spec: spec && !this.rollout?.heldBack.includes(name) ? spec : found.spec,
      orders: this.#withRolloutOrders(hasNewOrders ? given : found.orders),
    };
    const changed = sameJson(next, { spec: found.spec, orders: found.orders }) ? found : revised(found, next);
    const labelled = sameJson(labels, found.metadata.labels)
      ? changed
      : { ...changed, metadata: { ...changed.metadata, labels } };
    const result = spec ? labelled : markedForDeletion(labelled);
    return result === found ? undefined : result;
  }

  #withRolloutOrders(orders: Orders | undefined): Orders | undefined {
    const { paused, retry } = this.service.orders?.rollout ?? {};
    return paused || retry || orders?.rollout ? withRolloutOrders(orders, { paused, retry }) : orders;
  }

  #condition(): ActiveCondition {
    const own = new Set(this.#own());
    const live = this.#slices.filter((slice) => (slice.spec && !this.#defersNewSlices) || own.has(slice));
    const conditions = live.map(({ name, found }): ActiveCondition => {
      const condition = found && currentCondition(found);
      const pending = { phase: 'reconciling', reason: 'Pending', message: 'Being placed.' } as const;
      return { ...(condition ?? pending), message: `${name}: ${(condition ?? pending).message}` };
    });
    const worst = worstOf(conditions);
    if (worst && worst.phase !== 'ready') return worst;
    return {
      phase: 'ready',
      reason: worst?.reason ?? 'Stopped',
      message: `Scaled to ${plural(live.length, 'slice')}.`,
    };
  }

  #result(): RequestResult | undefined {
    const { orders, status } = this.service;
    const id = orders?.request?.id;
    if (id === undefined || status?.request?.id === id) return undefined;
    const problem = this.#problem();
    if (problem) return { id, error: problem.message };
    const answers = this.#slices
      .filter(
        ({ name, spec, found }) =>
          spec && (found || !this.#defersNewSlices) && !this.#awaitingRestart.has(name),
      )
      .map(({ name, found }) => ({ name, ...found?.status?.request }));
    if (answers.some((answer) => answer.id !== id)) return undefined;
    const failed = answers.find(({ error }) => error);
    return { id, error: failed && `${failed.name}: ${failed.error}` };
  }
}
