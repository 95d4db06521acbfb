import type { Observation, Resource } from '../../../src/drivers/driver.js';
import { disksOf } from '../../../src/drivers/reservation/reservation.js';
import { type BoundResource, isStorage, takesActions } from '../model/declared.js';
import type { LocalInstance } from './local-instance.js';

// What SCSI reservations mean for an instance as a whole.

export const hasReservations = (local: LocalInstance): boolean =>
  local.resources().some((resource) => resource.config.reservationOf && takesActions(resource));

export const isOnSharedDisk = ({ values, driver, config }: BoundResource): boolean =>
  values.shared && driver?.isOnBlockDevice === true && !config.isOnReplicatedDisk;

/** Why a stop must leave the disks reserved, as a clause, if it must. */
export function whyReservationStays(local: LocalInstance, resource: BoundResource): string | undefined {
  const lost = local.spec?.preempts?.[0]?.node;
  if (lost) return `${lost} is not known to be off`;
  return local.isFenced(resource) ? 'the node has lost its lease' : undefined;
}

export function reservationAccessOf(local: LocalInstance, resource: BoundResource): Resource['reservation'] {
  const { config } = resource;
  const { reservationOf, rank } = config;
  if (!reservationOf) return undefined;
  return {
    of: reservationOf,
    node: local.spec?.node ?? '',
    clusterId: local.declared?.evaluator.evalContext.setting('cluster', 'id') ?? '',
    mayPreempt: local.isExclusive(resource) && local.spec?.claim !== undefined,
    isInUse() {
      const started = Object.values(local.ledger.started).map((one) => one.config);
      const own = started.find(({ rid }) => rid === reservationOf);
      // A disk whose start brings its device is always started first.
      return own !== undefined && started.some((one) => one.rank > rank);
    },
    whyItStays: () => whyReservationStays(local, resource),
    leave: (memo) => local.dataLedger.noteLeftReservation(config.rid, { config, memo }),
  };
}

/** Adds the disks that a shared resource lies on, if they are known and could all be reserved. */
export async function withDisks(
  local: LocalInstance,
  resource: BoundResource,
  view: Resource,
  seen: Observation,
): Promise<Observation> {
  const { driver, config } = resource;
  if (
    !driver?.devices ||
    !isOnSharedDisk(resource) ||
    !local.ledger.started[config.rid] ||
    !hasReservations(local)
  )
    return seen;
  const found = await disksOf(driver, view, seen).catch(() => undefined);
  return found?.wwids.length && found.others.length === 0 ? { ...seen, disks: found.wwids } : seen;
}

/** Whether a preempt of the instance's reservations would end all of the resource's writes. */
export function isReserved(local: LocalInstance, resource: BoundResource): boolean {
  const { observations } = local;
  const reserved = local.resources().flatMap(({ config }) => observations.of(config.rid).reserved ?? []);
  const isCovered = ({ config }: BoundResource): boolean =>
    observations.of(config.rid).disks?.every((wwid) => reserved.includes(wwid)) ?? false;
  const isBeneath = ({ driver, values }: BoundResource): boolean =>
    driver?.isBeneath?.(values, resource.config.texts) ?? false;
  return isCovered(resource) || local.resources().some((lower) => isBeneath(lower) && isCovered(lower));
}

/** Call before a resource is provisioned or started. Throws while a lost node could still write beneath it. */
export function assertPreempted(local: LocalInstance, resource: BoundResource): void {
  const { rank, rid, reservationOf } = resource.config;
  if (reservationOf || !local.isOwnersAlone(resource)) return;
  const reservations = local.resources().filter(({ config }) => config.reservationOf);
  const own = reservations.find(({ config }) => config.reservationOf === rid && config.rank < rank);
  if (own && !local.ledger.started[own.config.rid])
    throw new Error(`its reservation ${own.config.rid} is not held`);
  const reserved = reservations.flatMap(({ config }) => {
    const seen = local.observations.of(config.rid);
    return seen.hindrance ? [] : (seen.reserved ?? []);
  });
  for (const { node, rid: by, disks } of local.spec?.preempts ?? []) {
    const reservation = reservations.find(({ config }) => config.rid === by);
    const isDue = reservation ? reservation.config.rank < rank : isStorage(rid);
    const missed = isDue && disks.find((wwid) => !reserved.includes(wwid));
    if (missed)
      throw new Error(
        `${node} may still write to the disk ${missed}, which this node has not reserved; once ${node} is surely off, run \`kedge node confirm-down --node ${node}\``,
      );
  }
}
