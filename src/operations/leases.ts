import { randomUUID } from 'node:crypto';
import { type Lease, leaseKind } from '../../crds/lease.js';
import { nameSchema, ROOT_NAMESPACE } from '../../crds/meta.js';
import { nodeKind } from '../../crds/node.js';
import { featureGate } from '../admission/features.js';
import { invalid, KedgeError } from '../errors.js';
import type { AcquireLeaseRequest, AcquireLeaseResponse } from '../gen/kedge/v1/controller_service.js';
import type { LeaseHold } from '../gen/kedge/v1/object.js';
import { markedForDeletion, newObject, objectKey, preconditionOn, writeObjects } from '../store/objects.js';
import type { Precondition } from '../store/store.js';
import { getOrAdd } from '../util/records.js';
import { quoted, shorten } from '../util/text.js';
import { monotonicNow } from '../util/time.js';
import { catchUp, type WriteContext } from './context.js';
import { retryingConflicts } from './retry.js';

// Leases for outside controllers. Time only decides when a candidate may take one over. What keeps a deposed
// holder from writing is that each of its writes is conditional on the lease, in the store.

const [SHORTEST_MS, LONGEST_MS] = [1000, 3_600_000];
const LONGEST_HOLDER = 253;

/** When this daemon first saw each version of a lease, so that no two clocks are ever compared. */
const seenAt = new WeakMap<Lease, number>();

function placeOf({ caller }: WriteContext, hold: LeaseHold | undefined): { namespace: string; name: string } {
  const place = { namespace: hold?.namespace || ROOT_NAMESPACE, name: hold?.name ?? '' };
  for (const [what, text] of Object.entries(place))
    if (!nameSchema.safeParse(text).success)
      throw invalid(`${quoted(text)} is not a valid ${what} for a lease`);
  caller.require('admin', place.namespace, 'a lease', leaseKind.name);
  return place;
}

/** For a write. Throws if the lease is lost. If the mirror is behind, the write itself meets a conflict. */
export async function leasePreconditions(api: WriteContext): Promise<Precondition[]> {
  if (!api.lease) return [];
  const key = objectKey(placeOf(api, api.lease));
  const isHeld = (): boolean => api.mirror.get(leaseKind, key)?.spec.term === api.lease?.term;
  if (!isHeld()) await api.mirror.reached(await api.store.revision());
  const lease = api.mirror.get(leaseKind, key);
  if (isHeld()) return [preconditionOn(leaseKind, key, lease)];
  const state = lease ? `has passed to ${lease.spec.holder}` : 'is no longer held';
  throw new KedgeError('precondition', `the lease ${api.lease.name} ${state}, so nothing was stored`);
}

export function acquireLease(
  api: WriteContext,
  { lease: hold, holder, durationMs }: AcquireLeaseRequest,
  signal: AbortSignal,
): Promise<AcquireLeaseResponse> {
  const place = placeOf(api, hold);
  if (durationMs < SHORTEST_MS || durationMs > LONGEST_MS)
    throw invalid(`duration_ms must be from ${SHORTEST_MS} to ${LONGEST_MS}`);
  const why = featureGate(api.mirror.list(nodeKind))('custom-kinds');
  if (why) throw new KedgeError('precondition', `leases cannot be used yet, as ${why}`);
  return retryingConflicts(signal, async () => {
    await catchUp(api, signal);
    const found = api.mirror.get(leaseKind, objectKey(place));
    const isOwn = found !== undefined && found.spec.term === hold?.term;
    if (found && !isOwn && monotonicNow() - getOrAdd(seenAt, found, monotonicNow) < found.spec.durationMs)
      return { lease: undefined, holder: found.spec.holder };
    const term = isOwn ? found.spec.term : randomUUID();
    const spec = {
      holder: shorten(holder || api.caller.name, LONGEST_HOLDER),
      term,
      durationMs,
      renewedAt: new Date().toISOString(),
    };
    const next = found ? { ...found, spec } : newObject(leaseKind, place, spec);
    await writeObjects(api.store, [next]);
    if (!isOwn)
      api.events.record(
        next,
        { type: 'Normal', reason: 'Acquired', message: `${spec.holder} leads.` },
        api.caller.name,
      );
    return { lease: { ...place, term }, holder: spec.holder };
  });
}

export function releaseLease(
  api: WriteContext,
  hold: LeaseHold | undefined,
  signal: AbortSignal,
): Promise<void> {
  const key = objectKey(placeOf(api, hold));
  return retryingConflicts(signal, async () => {
    await catchUp(api, signal);
    const found = api.mirror.get(leaseKind, key);
    if (found && found.spec.term === hold?.term) await writeObjects(api.store, [markedForDeletion(found)]);
  });
}
