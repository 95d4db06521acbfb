import type { Instance, InstanceStatus, ResourceStatus, Serving } from './instance.js';
import type { ServiceStatus } from './service.js';

// During an upgrade, nodes of the first release write statuses that lack some fields. These read both forms.

/** All of its disks and filesystems are on a block device, but for these. */
const WITHOUT_DEVICE =
  'drbd bind directory flag tmpfs ramfs hugetlbfs overlay nfs nfs4 cifs ceph glusterfs lustre 9p virtiofs'.split(
    ' ',
  );

function isOnBlockDevice({ type, onBlockDevice }: ResourceStatus): boolean {
  const [group = '', name = ''] = type.split('.');
  return onBlockDevice ?? (['disk', 'fs'].includes(group) && !WITHOUT_DEVICE.includes(name));
}

/**
 * A host that was frozen whole writes to it once more when it thaws, so an eviction is not enough to take it over.
 * One that the next owner will preempt does not count.
 */
export function hasSharedDisk(instance: Instance | undefined): boolean {
  return Object.values(instance?.status?.resources ?? {}).some(
    (resource) =>
      resource.shared &&
      !resource.disable &&
      isOnBlockDevice(resource) &&
      !(resource.isReserved && instance?.spec.isPreemptible),
  );
}

export function reachOf({ reach, info }: ResourceStatus): NonNullable<ResourceStatus['reach']> {
  const nodesIn = (text: unknown): string[] => (text ? String(text).split(' ') : []);
  return reach ?? { synced: nodesIn(info?.synced_to), unsynced: nodesIn(info?.unsynced) };
}

export const isPlacedThere = ({ isPlaced, placement }: ServiceStatus['instances'][string]): boolean =>
  isPlaced ?? !placement?.startsWith('Not');

/** Its instances serve whenever they are up. */
export function servingOf(status: InstanceStatus | undefined): Serving | undefined {
  if (!status || status.serving) return status?.serving;
  const isUp =
    status.avail === 'up' || (status.avail === 'n/a' && status.conditions[0]?.reason === 'Started');
  return isUp ? { state: 'ready' } : undefined;
}
