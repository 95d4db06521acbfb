import {
  MEMBERSHIP_OBJECT,
  type Membership,
  type MembershipSpec,
  membershipKind,
} from '../../../crds/membership.js';
import { hasCode, KedgeError } from '../../errors.js';
import { atRevision, objectKey, readObject, revised, writeObjects } from '../../store/objects.js';
import type { Store } from '../../store/store.js';
import { sameJson } from '../../util/records.js';

export const MEMBERSHIP_KEY = objectKey({ name: MEMBERSHIP_OBJECT });

export async function readMembership(store: Store): Promise<Membership> {
  const membership = await readObject(store, membershipKind, MEMBERSHIP_KEY);
  if (!membership) throw new KedgeError('precondition', 'the store holds no cluster');
  return membership;
}

/** Changes the membership by compare-and-swap, asking `change` anew whenever another node gets in between. */
export async function changeMembership(
  store: Store,
  change: (membership: MembershipSpec, revision: number) => MembershipSpec | Promise<MembershipSpec>,
): Promise<Membership> {
  for (;;) {
    const membership = await readMembership(store);
    const spec = await change(membership.spec, Number(membership.metadata.resourceVersion));
    if (sameJson(spec, membership.spec)) return membership;
    const changed = revised(membership, { spec });
    try {
      return atRevision(changed, await writeObjects(store, [changed]));
    } catch (error) {
      if (!hasCode(error, 'conflict')) throw error;
    }
  }
}
