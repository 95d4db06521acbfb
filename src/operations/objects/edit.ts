import { findKind } from '../../../crds/index.js';
import type { KedgeObject, Manifest } from '../../../crds/meta.js';
import { admitAll } from '../../admission/admit.js';
import { describeObject } from '../../config/language/object-path.js';
import { hasCode, type IndexedProblem, KedgeError } from '../../errors.js';
import type { ObjectRef } from '../../gen/kedge/v1/object.js';
import { ApplyMode } from '../../gen/kedge/v1/object_service.js';
import { opened } from '../../secrets/secret-fields.js';
import { sameJson } from '../../util/records.js';
import { objectAt } from '../addressing.js';
import type { ApiContext } from '../context.js';
import { refusal } from '../refusal.js';
import { retryingConflicts } from '../retry.js';
import { type Applied, admissionContext, applyAll } from './apply.js';
import { lostKeyWarnings } from './data-users.js';
import { revertWarnings, webhookWarnings } from './source-warnings.js';

export interface Edited extends Applied {
  warnings: IndexedProblem[];
}

interface EditOptions {
  dryRun?: boolean;
  /** Refuses the unknown keywords that the change adds. Those that the object had are always kept. */
  isStrict?: boolean;
}

function assertNoNewFault(api: ApiContext, before: KedgeObject, after: Manifest): void {
  if (!findKind(before.kind)?.hasKeywords) return;
  const [old = [], faults = []] = [before, after].map(
    (value) => admitAll([{ value, lenient: false }], admissionContext(api)).errors,
  );
  const added = faults.filter((fault) => !old.some((known) => sameJson(known, fault)));
  if (added.length > 0) throw refusal(added);
}

/**
 * Changes an object through the same checks as an apply. If anyone else writes it meanwhile, `change`
 * is called again on the new version, so concurrent edits all take effect. `change` sees secrets open.
 */
export function editObject<T extends KedgeObject>(
  api: ApiContext,
  ref: ObjectRef | undefined,
  change: (object: T) => Manifest,
  signal: AbortSignal,
  { dryRun, isStrict }: EditOptions = {},
): Promise<Edited> {
  const attempt = async (): Promise<Edited> => {
    const before = opened(await objectAt<T>(api, ref), api.vault);
    if (before.metadata.deletionTimestamp)
      throw new KedgeError('precondition', `${describeObject(before)} is being deleted`);
    const value = change(before);
    if (isStrict) assertNoNewFault(api, before, value);
    const { applied, warnings } = await applyAll(api, [{ value, lenient: true }], {
      mode: ApplyMode.EDIT,
      dryRun,
      signal,
    }).catch((error: unknown) => {
      throw hasCode(error, 'conflict')
        ? new KedgeError('conflict', `${describeObject(before)} keeps being changed by others; try again`)
        : error;
    });
    const known = admitAll([{ value: before, lenient: true }], admissionContext(api)).warnings;
    return {
      ...(applied[0] as Applied),
      warnings: [
        ...warnings.filter((warning) => !known.some((old) => sameJson(old, warning))),
        ...revertWarnings(api, applied),
        ...webhookWarnings(api, applied),
        ...lostKeyWarnings(api, applied),
      ],
    };
  };
  // Edits take turns, as a crowd of them would mostly undo each other's attempts.
  return api.edits.add(() => retryingConflicts(signal, attempt));
}
