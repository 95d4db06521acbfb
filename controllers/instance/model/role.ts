import { isAssignedPrimary, type ReplicationRecord, type Role } from '../../../crds/replication.js';
import type { RoleRecord } from './records.js';

// What the resource that replicates is to do next, given the leader's record. Pure.

const ROLE_STEPS = ['detach', 'follow', 'promote', 'demote'] as const;
export type RoleStep = (typeof ROLE_STEPS)[number];

export const isRoleStep = (action: string): action is RoleStep => ROLE_STEPS.some((step) => step === action);

export interface RoleFacts {
  node: string;
  record: ReplicationRecord;
  held: RoleRecord | undefined;
  /** It was the primary of this term, has died and been repaired, and has lost nothing by that. */
  mayResume: boolean;
  /** A replica's driver says that it is not getting the primary's changes. */
  isDisconnected: boolean;
  /** The roles of which a resource is still up. */
  rolesInUse: readonly Role[];
}

export const holdsRole = (held: RoleRecord | undefined): boolean =>
  held?.phase === 'promoting' || held?.phase === 'primary' || held?.phase === 'demoting';

/** Whether it has been promoted, and is to stay so. */
export const isReigning = ({ node, record, held }: Pick<RoleFacts, 'node' | 'record' | 'held'>): boolean =>
  isAssignedPrimary(record, node) && held?.phase === 'primary' && held.term === record.term;

/** A copy that has been restarted since it told its position may not be what was elected. */
export const mayBePromoted = ({
  record,
  held,
  mayResume,
}: Pick<RoleFacts, 'record' | 'held' | 'mayResume'>): boolean =>
  held ? held.term === record.term && (held.phase === 'detached' || held.phase === 'promoting') : mayResume;

export function nextRoleStep(facts: RoleFacts): RoleStep | undefined {
  const { node, record, held, rolesInUse } = facts;
  if (isReigning(facts)) return undefined;
  if (isAssignedPrimary(record, node) && mayBePromoted(facts))
    return rolesInUse.includes('replica') ? undefined : 'promote';
  if (holdsRole(held)) return rolesInUse.includes('primary') ? undefined : 'demote';
  const phase = held?.term === record.term ? held.phase : undefined;
  if (record.phase === 'electing') return phase === 'detached' ? undefined : 'detach';
  if (record.phase === 'demoting' || record.primary === node) return undefined;
  return phase === 'following' && !facts.isDisconnected ? undefined : 'follow';
}
