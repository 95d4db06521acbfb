import { type Catalog, groupOf } from '../../../src/config/catalog.js';
import { parseBoolean } from '../../../src/config/language/converters.js';
import type { Driver } from '../../../src/drivers/driver.js';
import type { ResourceConfig } from './resource-config.js';

// The resources that have no section of their own: a replicated disk's copy, and a disk's SCSI reservation.

/** The keywords of every resource that bear on a companion too. Triggers and the like are the disk's alone. */
const FOR_COPIES = ['disable', 'optional', 'provision', 'unprovision', 'subset', 'timeout', 'encap'];
const FOR_RESERVATIONS = [
  'disable',
  'optional',
  'subset',
  'timeout',
  'encap',
  'shared',
  'standby',
  'role',
  'tags',
];

function companionOf(config: ResourceConfig, driver: Driver, common: readonly string[]): ResourceConfig {
  const isKept = (name: string): boolean => name in driver.keywords || common.includes(name);
  const texts = Object.fromEntries(Object.entries(config.texts).filter(([name]) => isKept(name)));
  return { ...config, texts, late: config.late?.filter(isKept), batch: undefined };
}

/** Puts each node's copy before a replicated disk. That disk, and what lies on it, is provisioned once for all nodes. */
function withCopies(configs: readonly ResourceConfig[], catalog: Catalog<Driver>): ResourceConfig[] {
  const replicated: string[] = [];
  return configs.flatMap((config): ResourceConfig[] => {
    const { rid, rank, texts } = config;
    const driver = catalog.driver(config.driver);
    const shared = { ...config, texts: { ...texts, shared: 'true' } };
    if (!driver?.copy) {
      const device = texts.dev ?? texts.pvs ?? '';
      const liesOn = (lower: string): boolean =>
        device.includes(`{${lower}.`) || device.startsWith('/dev/drbd');
      if (!['disk', 'fs'].includes(groupOf(rid)) || !replicated.some(liesOn)) return [config];
      replicated.push(rid);
      return [{ ...shared, isOnReplicatedDisk: true }];
    }
    replicated.push(rid);
    const copy = companionOf(config, driver, FOR_COPIES);
    return [
      { ...copy, rid: `${rid}-copy`, copyOf: rid, texts: { ...copy.texts, standby: 'true' } },
      { ...shared, rank: `${rank}\t`, texts: { ...shared.texts, standby: 'false' }, batch: undefined },
    ];
  });
}

/** The resource keeps its own rank, so that it can get a reservation while it runs. The id is OpenSVC's. */
function withReservation(config: ResourceConfig, catalog: Catalog<Driver>): ResourceConfig[] {
  const { rid, rank, texts } = config;
  const driver = catalog.driver(config.driver);
  if (!driver?.reservation || config.isOnReplicatedDisk || !parseBoolean(texts.scsireserv ?? ''))
    return [config];
  const reservation = {
    ...companionOf(config, driver, FOR_RESERVATIONS),
    rid: `${rid}pr`,
    reservationOf: rid,
  };
  // A rank ends in the resource's id, so without its last letter it sorts just before.
  return driver.attachesDevice
    ? [config, { ...reservation, rank: `${rank}\t` }]
    : [{ ...reservation, rank: rank.slice(0, -1) }, config];
}

export const withCompanions = (
  configs: readonly ResourceConfig[],
  catalog: Catalog<Driver>,
): ResourceConfig[] => withCopies(configs, catalog).flatMap((config) => withReservation(config, catalog));
