import type { KedgeObject } from '../../crds/meta.js';
import type { EventNote } from '../runtime/controller.js';
import { writeObjects } from '../store/objects.js';
import type { Precondition } from '../store/store.js';
import type { WriteContext } from './context.js';
import { leasePreconditions } from './leases.js';

export interface AuditedChange extends Partial<EventNote> {
  object: KedgeObject;
  /** Other objects that are written in the same transaction. */
  with?: readonly KedgeObject[];
  reason: string;
  message: string;
}

/** Writes objects together with the events that say who changed them, so there is never one without the other. */
export async function writeAudited(
  api: WriteContext,
  changes: readonly AuditedChange[],
  preconditions: readonly Precondition[] = [],
): Promise<number> {
  const events = changes.map(({ object, type = 'Normal', reason, message }) =>
    api.events.build(object, { type, reason, message }, api.caller.name),
  );
  const revision = await writeObjects(
    api.store,
    [...changes.flatMap((change) => [change.object, ...(change.with ?? [])]), ...events],
    [...preconditions, ...(await leasePreconditions(api))],
  );
  for (const event of events) api.events.log(event);
  return revision;
}
