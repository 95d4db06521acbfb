import { groupOf } from '../../../src/config/catalog.js';
import { isWithin } from '../../../src/host/system/mounts.js';
import { sameJson } from '../../../src/util/records.js';
import { type BoundResource, isStorage } from './declared.js';
import type { ProvisionRecord } from './records.js';
import type { ResourceConfig } from './resource-config.js';

// What a resource's data lies on, as far as its keywords tell. Pure.

export const dataPathsOf = ({ driver, values }: BoundResource): string[] => driver?.dataPaths?.(values) ?? [];

export const refersTo = ({ late = [], texts }: ResourceConfig, rid: string): boolean =>
  late.some((keyword) => texts[keyword]?.includes(`{${rid}.`));

function names(upper: BoundResource, lower: BoundResource): boolean {
  return (
    refersTo(upper.config, lower.config.rid) ||
    lower.driver?.isBeneath?.(lower.values, upper.config.texts) ||
    dataPathsOf(upper).some((path) => dataPathsOf(lower).some((place) => isWithin(path, place)))
  );
}

/** Directly or not. A device that none of them names, such as `UUID=...`, could be any of the disks. */
function foundationsOf(upper: BoundResource, all: readonly BoundResource[]): BoundResource[] {
  const earlier = all.filter(({ config }) => isStorage(config.rid) && config.rank < upper.config.rank);
  const named = earlier.filter((lower) => names(upper, lower));
  const isDisk = ({ config }: BoundResource): boolean => groupOf(config.rid) === 'disk';
  const device =
    ['dev', 'pvs', 'devs', 'vdev', 'disk'].map((name) => upper.config.texts[name]).find(Boolean) ?? '';
  const isUntraced = /(^|\s)(\/dev\/|[A-Z]+=)/.test(device) && !named.some(isDisk);
  const direct = isUntraced ? [...named, ...earlier.filter(isDisk)] : named;
  return [...new Set(direct.flatMap((lower) => [lower, ...foundationsOf(lower, all)]))];
}

/** The ids of the disks and filesystems whose end would take protected data along. */
export function beneathProtected(all: readonly BoundResource[]): string[] {
  return all
    .filter(({ config, values }) => isStorage(config.rid) && !values.unprovision)
    .flatMap((upper) => foundationsOf(upper, all))
    .flatMap(({ config, driver }) => (driver?.sparesNestedData ? [] : config.rid));
}

/** The resources whose keywords point somewhere else than when they were provisioned, and what lies on them. */
export function movedSince(
  provisioned: Record<string, ProvisionRecord>,
  all: readonly BoundResource[],
): BoundResource[] {
  const hasMoved = (resource: BoundResource): boolean => {
    const paths = provisioned[resource.config.rid]?.paths;
    return paths !== undefined && !sameJson(paths, dataPathsOf(resource));
  };
  return all.filter((resource) => hasMoved(resource) || foundationsOf(resource, all).some(hasMoved));
}
