import type { Verdict } from '../../crds/conditions.js';
import { instanceKind, leftoversOf } from '../../crds/instance.js';
import type { Kind } from '../../crds/kind.js';
import { membershipKind } from '../../crds/membership.js';
import { nodeKind } from '../../crds/node.js';
import { poolKind } from '../../crds/pool.js';
import { retainedVolumeKind } from '../../crds/retained-volume.js';
import { SERVICE_FINALIZER, type Service, type ServiceStatus, serviceKind } from '../../crds/service.js';
import { RUNNABLE_KINDS, volumeKind } from '../../crds/volume.js';
import { memberOf } from '../../src/cluster/membership/members.js';
import { MEMBERSHIP_KEY } from '../../src/cluster/membership/store.js';
import type { Catalog } from '../../src/config/catalog.js';
import type { ObjectValues } from '../../src/config/keywords/object.js';
import { pathOf } from '../../src/config/language/object-path.js';
import type { Site } from '../../src/config/language/site.js';
import { ordersOn } from '../../src/config/orders.js';
import { messageOf } from '../../src/errors.js';
import type { HostLoad } from '../../src/host/system/load.js';
import {
  again,
  type Controller,
  done,
  type Outcome,
  type Pass,
  type Reader,
  stalled,
} from '../../src/runtime/controller.js';
import { SITE_KINDS, type SiteReader } from '../../src/runtime/site-reader.js';
import { guardOn, markedForDeletion, objectKey, withoutFinalizer } from '../../src/store/objects.js';
import type { Guard } from '../../src/store/store.js';
import { sameJson } from '../../src/util/records.js';
import { instanceKey } from '../instance-facts.js';
import { Scaler } from './scaler.js';
import { readAffinities } from './scheduling/affinity.js';
import { hostOf, isLeftOnPurpose, type Seat, wasPlaced } from './scheduling/candidates.js';
import { amongNodes, type Decisions } from './scheduling/evaluations.js';
import { instanceFor, isAbandoned, removal, withOrdersOnly } from './scheduling/instances.js';
import { Arrangement, type Ties } from './scheduling/schedule.js';
import { serviceStatus } from './status/status.js';
import { tiesOf } from './volumes/constraints.js';
import { retainedOf, retentionOf } from './volumes/retained.js';

const FIRST_STATUS_MS = 5000;

/** The nodes that may run services. */
function workersOf(site: Site, pass: Reader): string[] {
  const roster = pass.get(membershipKind, MEMBERSHIP_KEY)?.spec;
  return site.members.filter(
    (node) => !roster || (memberOf(roster, node) && !memberOf(roster, node)?.isWitness),
  );
}

async function finalize(service: Service, pass: Pass): Promise<Outcome> {
  const retention = service.kind === volumeKind.name ? retentionOf(service, pass) : [];
  await pass.write(...retention, withoutFinalizer(service, SERVICE_FINALIZER));
  pass.record(service, { type: 'Normal', reason: 'Deleted', message: 'Deleted.' });
  return done;
}

/** Places each Service or Volume, gives it an Instance on each of its nodes, and folds their statuses into its own. */
export class ServiceController implements Controller {
  readonly name: string;
  readonly reads = [
    instanceKind,
    membershipKind,
    poolKind,
    retainedVolumeKind,
    ...RUNNABLE_KINDS,
    ...SITE_KINDS,
  ];
  readonly writes;
  readonly passTimeoutMs = 60_000;
  readonly #decisions: Decisions;

  constructor(
    readonly kind: Kind<Service>,
    private readonly catalog: Catalog,
    private readonly sites: SiteReader,
    decisions: Decisions,
    private readonly loadOf: (node: string) => Partial<HostLoad> | undefined = () => undefined,
  ) {
    this.name = kind.name.toLowerCase();
    this.writes = [
      { kind: instanceKind, part: 'object', among: kind.name },
      { kind, part: 'status' },
      { kind: retainedVolumeKind, part: 'object', among: kind.name },
    ] as const;
    this.#decisions = decisions;
  }

  async reconcile(key: string, pass: Pass): Promise<Outcome> {
    const service = pass.get(this.kind, key);
    if (!service) {
      this.#decisions.forget(this.kind.name, key);
      return done;
    }
    const site = this.sites.read(pass);
    const workers = workersOf(site, pass);
    const isDeleted = service.metadata.deletionTimestamp !== undefined;
    const { values, problem } = isDeleted ? {} : amongNodes(this.#decisions.of(service, site), workers);
    const isScaler = values?.scale !== undefined && !values.scaler_slave && this.kind === serviceKind;
    const placeable = isScaler || problem ? undefined : values;
    const seatsNow = (): Seat[] => this.#seatsOf(service, placeable, { site, workers }, pass);

    // Its slices run the same workload, so they go before it is placed itself.
    const shrinking = !isScaler && service.status?.slices && (isDeleted || placeable);
    const unscaled = shrinking && (await this.#scale(service, undefined, pass));
    if (unscaled) return unscaled;
    if (placeable) return this.#place(service, placeable, seatsNow, site, pass);

    await this.#withdraw(service, seatsNow(), isDeleted || values !== undefined, pass);
    const seats = seatsNow();
    if (seats.some(({ instance }) => instance) || problem)
      return this.#report(service, seats, { problem }, pass);
    return isDeleted ? finalize(service, pass) : ((await this.#scale(service, values, pass)) ?? done);
  }

  async #place(
    service: Service,
    values: ObjectValues,
    seatsNow: () => Seat[],
    site: Site,
    pass: Pass,
  ): Promise<Outcome> {
    const arrangement = await this.#arrange(service, values, seatsNow, site, pass);
    if (typeof arrangement === 'string') {
      const problem: Verdict = { phase: 'stalled', reason: 'NoPool', message: arrangement };
      return this.#report(service, seatsNow(), { problem }, pass);
    }
    const outcome = await this.#report(service, arrangement.seats, { arrangement }, pass);
    // Once the Volume's own status says where the data is, the record would only go out of date.
    const retained = this.kind === volumeKind ? retainedOf(service, pass) : undefined;
    if (retained && sameJson(service.status?.lastUse, arrangement.ties.status?.lastUse) && service.status)
      await pass.write(markedForDeletion(retained));
    return outcome;
  }

  /** Why placement would refuse the request of a service that is not stored yet, if it would. */
  refusalOf(service: Service, reader: Reader): string | undefined {
    const site = this.sites.readOnce(reader);
    const workers = workersOf(site, reader);
    const { values, problem } = amongNodes(this.#decisions.of(service, site), workers);
    if (!values || problem || values.scale !== undefined) return undefined;
    const planned = this.#plan(
      service,
      values,
      this.#seatsOf(service, values, { site, workers }, reader),
      site,
      reader,
    );
    return typeof planned === 'string' ? undefined : planned.arrangement.placement.refusal;
  }

  #seatsOf(
    service: Service,
    values: ObjectValues | undefined,
    { site, workers }: { site: Site; workers: string[] },
    pass: Reader,
  ): Seat[] {
    const roster = pass.get(membershipKind, MEMBERSHIP_KEY)?.spec;
    const [nodes = [], drpnodes = []] = [values?.nodes, values?.drpnodes].map((list) =>
      list?.filter((node) => workers.includes(node)),
    );
    const candidates = new Set([
      ...nodes,
      ...drpnodes,
      ...site.members,
      ...Object.keys(service.status?.instances ?? {}),
    ]);
    return [...candidates].flatMap((node): Seat[] => {
      const instance = pass.get(instanceKind, instanceKey(pathOf(service), node));
      const declared = nodes.includes(node) ? 'node' : drpnodes.includes(node) && 'drp';
      if (!declared && !instance) return [];
      // An instance that is on its way out cannot be given anything, even if its node is wanted again.
      const role = (!instance?.metadata.deletionTimestamp && declared) || 'former';
      const isCurrent = instance?.status?.observedGeneration === instance?.metadata.generation;
      const host = {
        ...hostOf(node, pass.get(nodeKind, objectKey({ name: node })), roster),
        ...this.loadOf(node),
      };
      return [
        {
          node,
          role,
          host,
          instance,
          report: isCurrent ? instance?.status : undefined,
          orders: ordersOn(service.orders, node),
          isDisabled: values && this.#decisions.of(service, site).disabledOn?.includes(node),
        },
      ];
    });
  }

  /** The guards hold for as long as what it has an affinity with stays put. A text is why there is no arrangement. */
  #plan(
    service: Service,
    values: ObjectValues,
    seats: Seat[],
    site: Site,
    reader: Reader,
  ): { arrangement: Arrangement; guards: Guard[] } | string {
    const decisionOf = (other: Service) => this.#decisions.of(other, site);
    const { affinities, guards } = readAffinities(
      service,
      (other) => decisionOf(other).values,
      site.members,
      reader,
    );
    let ties: Ties;
    try {
      ties = tiesOf(service, { ...decisionOf(service), values }, seats, {
        reader,
        site,
        catalog: this.catalog,
        decisionOf,
      });
    } catch (error) {
      return `It cannot be laid out, as ${messageOf(error)}.`;
    }
    return { arrangement: new Arrangement(service, ties, seats, affinities, new Date()), guards };
  }

  /** Gives the arrangement that the store has once it is written, so that the status is never behind, or why there is none. */
  async #arrange(
    service: Service,
    values: ObjectValues,
    seatsNow: () => Seat[],
    site: Site,
    pass: Pass,
  ): Promise<Arrangement | string> {
    for (;;) {
      const seats = seatsNow();
      const planned = this.#plan(service, values, seats, site, pass);
      if (typeof planned === 'string') return planned;
      const { arrangement, guards } = planned;
      const changes = seats.flatMap(
        (seat) =>
          (seat.role === 'former'
            ? removal(service, seat)
            : instanceFor(service, seat, arrangement.specOf(seat))) ?? [],
      );
      if (changes.length === 0) return arrangement;
      // A write whose reply was lost may still land, and must not make a second claim beside this one.
      const siblings = seats.map(({ node, instance }) =>
        guardOn(instanceKind, instanceKey(pathOf(service), node), instance),
      );
      const hasRivals = seats.length > 1 && values.topology === 'failover';
      const own = guardOn(this.kind, objectKey(service.metadata), service);
      await pass.writeIf(
        [...guards, ...(hasRivals ? siblings : []), ...(seats[0]?.host.member ? [own] : [])],
        changes,
      );
      this.#announce(service, arrangement, pass);
    }
  }

  #announce(service: Service, { seats, placement }: Arrangement, pass: Pass): void {
    const [[from, why] = []] = placement.departures;
    const to = seats
      .filter((seat) => !wasPlaced(seat) && placement.placed.includes(seat.node))
      .map(({ node }) => node);
    if (!from || to.length === 0) return;
    const isPlanned = !why || seats.some((seat) => seat.node === from && isLeftOnPurpose(seat));
    const message = `Moving from ${[...placement.departures.keys()].join(', ')} to ${to.join(', ')}: ${why ?? 'an order'}.`;
    pass.record(service, { type: isPlanned ? 'Normal' : 'Warning', reason: 'Moving', message });
  }

  /** For a service that is not placed: its instances go, or stay as they are. */
  async #withdraw(service: Service, seats: Seat[], removes: boolean, pass: Pass): Promise<void> {
    const goes = (seat: Seat): boolean => removes || isAbandoned(service, seat);
    await pass.write(
      ...seats.flatMap((seat) => (goes(seat) ? removal(service, seat) : withOrdersOnly(service, seat)) ?? []),
    );
    for (const { node, instance } of seats.filter((seat) => isAbandoned(service, seat))) {
      const message = `Given up on ${node}, where this may remain: ${leftoversOf(instance?.status)}.`;
      pass.record(service, { type: 'Warning', reason: 'Abandoned', message });
    }
  }

  /** Returns nothing once a service that is no longer a scaler has no slice left. */
  async #scale(service: Service, values: ObjectValues | undefined, pass: Pass): Promise<Outcome | undefined> {
    const scaler = new Scaler(service, values, pass);
    if (!values && !scaler.hasSlices) return undefined;
    if (scaler.isOnRecord) await pass.write(...scaler.changes());
    await this.#conclude(service, new Scaler(service, values, pass).status(new Date()), pass);
    return scaler.isOnRecord ? done : again(0);
  }

  async #report(
    service: Service,
    seats: Seat[],
    found: { arrangement?: Arrangement; problem?: Verdict },
    pass: Pass,
  ): Promise<Outcome> {
    // An instance answers within moments, so a new service's first status can be a real one.
    const newFor = Date.now() - Date.parse(service.metadata.creationTimestamp);
    const isUnanswered =
      !service.status && seats.some(({ instance, host }) => !instance?.status && host.state === 'working');
    if (isUnanswered && newFor >= 0 && newFor < FIRST_STATUS_MS) return again(FIRST_STATUS_MS - newFor);
    await this.#conclude(service, serviceStatus(service, seats, found, new Date()), pass);
    if (found.problem) return stalled(found.problem.message);
    const forgetsInMs = (found.arrangement?.forgetsAt ?? Number.POSITIVE_INFINITY) - Date.now();
    return Number.isFinite(forgetsInMs) && forgetsInMs > 0 ? again(forgetsInMs) : done;
  }

  /** Writes the status, and with it the deletion that a finished purge ends in. */
  async #conclude(service: Service, status: ServiceStatus, pass: Pass): Promise<void> {
    const request = service.orders?.request;
    const isPurged =
      request?.action === 'purge' && status.request?.id === request.id && !status.request.error;
    if (isPurged && !service.metadata.deletionTimestamp)
      await pass.write(markedForDeletion({ ...service, status }));
    else await pass.writeStatus(service, status);
  }
}
