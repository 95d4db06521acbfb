import {
  isAssignedPrimary,
  isSynchronous,
  type ReplicationRecord,
  type ReplicationReport,
  type Role,
} from './replication.js';

// How the instances of a replicated service are shown, alike in every view.

export interface RoleStatus {
  role?: Role;
  lagBytes?: number;
  isSynchronous?: boolean;
}

/** From an Instance alone, and so with the lag that the replica itself knows of. */
export function roleStatusOf(
  { node, replication }: { node: string; replication?: ReplicationRecord },
  status: { role?: Role; replication?: ReplicationReport } | undefined,
): RoleStatus {
  if (!replication || !status?.role) return {};
  if (status.role === 'primary') return isAssignedPrimary(replication, node) ? { role: 'primary' } : {};
  return {
    role: 'replica',
    lagBytes: status.replication?.lagBytes,
    isSynchronous: replication.phase === 'serving' && isSynchronous(replication, node),
  };
}

export const syncWordOf = ({ isSynchronous }: RoleStatus): string => (isSynchronous ? 'sync' : 'async');

/** In the units of `max_lag`. */
export function lagWordOf({ lagBytes }: RoleStatus): string {
  if (lagBytes === undefined) return 'unknown';
  const power = Math.min(Math.floor(Math.log2(Math.max(lagBytes, 1)) / 10), 4);
  return `${Number((lagBytes / 1024 ** power).toFixed(1))}${' kmgt'.charAt(power).trim()}`;
}

/** Such as `primary`, or `sync replica, lag 0`. */
export function describeRole(roleStatus: RoleStatus): string | undefined {
  const { role } = roleStatus;
  return role === 'replica' ? `${syncWordOf(roleStatus)} replica, lag ${lagWordOf(roleStatus)}` : role;
}

/** For a narrow place, which says nothing of the lag of a replica that keeps up. */
export function roleInBrief(roleStatus: RoleStatus): string | undefined {
  const { role, lagBytes } = roleStatus;
  if (role !== 'replica') return role;
  return syncWordOf(roleStatus) + (lagBytes === 0 ? '' : `,lag=${lagWordOf(roleStatus)}`);
}
