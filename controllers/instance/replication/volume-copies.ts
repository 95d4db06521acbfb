import { volumeKind } from '../../../crds/volume.js';
import { groupOf } from '../../../src/config/catalog.js';
import { formatPath, type ObjectPath } from '../../../src/config/language/object-path.js';
import type { Resource } from '../../../src/drivers/driver.js';
import { isWithin } from '../../../src/host/system/mounts.js';
import type { LocalInstance } from '../local/local-instance.js';
import type { Sync } from '../model/jobs.js';

// A sync is a copy of a volume only if it takes all of it, and puts it where the receiver has that volume.

/** By name, where below `root` each of the instance's volumes lies on this node. It may be one itself. */
export function volumesBelow(local: LocalInstance, root: string | undefined): Record<string, string> {
  const used = local
    .resources()
    .flatMap(({ config }) => (groupOf(config.rid) === 'volume' ? (config.texts.name ?? []) : []));
  const names = local.path.kind === volumeKind.short ? [local.path.name, ...used] : used;
  const found = names.flatMap((name) => {
    const { mnt, dataset } = local.link?.volumes.observe(volumePath(local, name))?.info ?? {};
    const place = [mnt, dataset].find((one) => root && one && isWithin(String(one), root));
    return place ? [[name, String(place).slice(root?.length)]] : [];
  });
  return Object.fromEntries(found);
}

export function volumesSentBy(
  local: LocalInstance,
  { driver }: Sync,
  values: Resource['values'],
): Record<string, string> {
  const { isMirror, source } = driver.replication;
  return volumesBelow(local, isMirror?.(values) ? source(values) : undefined);
}

/** `isLast` is for a sender whose instance has stopped writing. */
export async function noteVolumeCopies(
  local: LocalInstance,
  names: readonly string[],
  node: string,
  isLast: boolean,
): Promise<void> {
  for (const name of names)
    await local.link?.volumes.noteCopy(
      volumePath(local, name),
      node,
      isLast ? formatPath(local.path) : undefined,
    );
}

const volumePath = ({ path }: LocalInstance, name: string): ObjectPath => ({
  namespace: path.namespace,
  kind: volumeKind.short,
  name,
});
