import {
  isAssignedPrimary,
  type ReplicationRecord,
  type ReplicationReport,
  type Role,
} from './replication.js';

// How the instances of a replicated service are shown, alike in every view.

export interface Standing {
  role?: Role;
  lagBytes?: number;
  isSynchronous?: boolean;
}

/** From an Instance alone, and so with the lag that the replica itself knows of. */
export function standingOf(
  { node, replication }: { node: string; replication?: ReplicationRecord },
  status: { role?: Role; replication?: ReplicationReport } | undefined,
): Standing {
  if (!replication || !status?.role) return {};
  if (status.role === 'primary') return isAssignedPrimary(replication, node) ? { role: 'primary' } : {};
  const { syncSet, syncOrder, phase } = replication;
  const isMember = [syncSet, syncOrder].every((set) => set?.members.includes(node));
  return {
    role: 'replica',
    lagBytes: status.replication?.lagBytes,
    isSynchronous: phase === 'serving' && isMember && (syncSet?.acks ?? 0) > 0,
  };
}

export const syncWordOf = ({ isSynchronous }: Standing): string => (isSynchronous ? 'sync' : 'async');

/** In the units of `max_lag`. */
export function lagWordOf({ lagBytes }: Standing): string {
  if (lagBytes === undefined) return 'unknown';
  const power = Math.min(Math.floor(Math.log2(Math.max(lagBytes, 1)) / 10), 4);
  return `${Number((lagBytes / 1024 ** power).toFixed(1))}${' kmgt'.charAt(power).trim()}`;
}

/** Such as `primary`, or `sync replica, lag 0`. */
export function describeStanding(standing: Standing): string | undefined {
  const { role } = standing;
  return role === 'replica' ? `${syncWordOf(standing)} replica, lag ${lagWordOf(standing)}` : role;
}

/** For a narrow place, which says nothing of the lag of a replica that keeps up. */
export function standingInBrief(standing: Standing): string | undefined {
  const { role, lagBytes } = standing;
  if (role !== 'replica') return role;
  return syncWordOf(standing) + (lagBytes === 0 ? '' : `,lag=${lagWordOf(standing)}`);
}
