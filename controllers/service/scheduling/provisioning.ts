import type { InstanceSpec } from '../../../crds/instance.js';
import { isEmpty, own } from '../../../src/util/records.js';
import { type Candidate, isSeenUp, isWorking, wasPlaced } from './candidates.js';

// One node provisions first, and what the nodes share is provisioned once. Pure.

type SharedBy = Record<string, string>;

/** Who has provisioned each shared resource. It is remembered until that node reports it unprovisioned. */
export function sharersOf(candidates: readonly Candidate[], before: SharedBy = {}): SharedBy | undefined {
  const sharedBy = { ...before };
  for (const { node, instance, report } of candidates) {
    for (const [rid, { shared, provisioned }] of Object.entries(report?.resources ?? {})) {
      if (!shared || instance?.spec.followed?.includes(rid)) continue;
      if (provisioned) sharedBy[rid] ??= node;
      else if (own(sharedBy, rid) === node) delete sharedBy[rid];
    }
  }
  return isEmpty(sharedBy) ? undefined : sharedBy;
}

/** The candidate that provisions first. It stays the same while it can, so that two never do at once. */
export function leadOf(placed: readonly Candidate[]): Candidate | undefined {
  const working = placed.filter(isWorking);
  return (
    working.find((candidate) => wasPlaced(candidate) && !candidate.instance?.spec.isFollower) ??
    working[0] ??
    placed[0]
  );
}

const isLacking = (provisioned: string | undefined): boolean =>
  provisioned === 'false' || provisioned === 'mixed';

interface ProvisioningFacts {
  lead: Candidate | undefined;
  isPlaced: boolean;
  /** Absent unless the service is replicated. */
  isPrimary: boolean | undefined;
  sharedBy: SharedBy | undefined;
  keepsConfig: boolean;
}

export function provisioningOf(
  candidate: Candidate,
  { lead, isPlaced, isPrimary, sharedBy, keepsConfig }: ProvisioningFacts,
): Pick<InstanceSpec, 'isFollower' | 'provisions' | 'followed' | 'wait'> {
  const others = Object.entries(sharedBy ?? {}).filter(([, node]) => node !== candidate.node);
  const followed = others.length > 0 ? others.map(([rid]) => rid) : undefined;
  // Each replica provisions for itself, and only the primary has anything shared.
  if (isPrimary !== undefined) return { followed, isFollower: !isPrimary || undefined };
  if (!lead || candidate === lead) return { followed };
  const isLeadDone = lead.report !== undefined && !isLacking(lead.report.provisioned);
  if (isPlaced) {
    const isUnderWay = isSeenUp(candidate) || (wasPlaced(candidate) && !candidate.instance?.spec.wait);
    const wait = { state: 'wait leader', message: `Waiting for ${lead.node} to provision first.` } as const;
    return { followed, isFollower: true, wait: isLeadDone || isUnderWay ? undefined : wait };
  }
  const isDue = isLeadDone && isLacking(candidate.report?.provisioned);
  const provisions =
    !candidate.orders.unprovisioned && keepsConfig && (isDue || candidate.instance?.spec.provisions);
  return { followed, isFollower: true, provisions: provisions || undefined };
}
