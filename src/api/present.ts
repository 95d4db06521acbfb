import type { KedgeObject } from '../../crds/meta.js';
import type { Object as WireObject } from '../gen/kedge/v1/object.js';
import { ApplyOutcome, type ApplyResult } from '../gen/kedge/v1/object_service.js';
import type { Applied } from '../operations/objects/apply.js';
import { redacted } from '../secrets/secret-fields.js';
import { toWire } from '../wire/objects.js';

export interface Presentation {
  /** Has it say which of its secrets differ from this object's. */
  comparedWith?: KedgeObject;
  bodyAsJson?: boolean;
}

/** The one way by which a stored object leaves the daemon. Its secrets stay behind. */
export function present(object: KedgeObject, presentation: Presentation = {}): WireObject {
  return toWire(redacted(object, presentation.comparedWith), presentation);
}

export function presentApplied({ outcome, object, previous }: Applied, isDryRun: boolean): ApplyResult {
  const comparedWith = isDryRun ? previous : undefined;
  return {
    outcome,
    object: present({ ...object, status: undefined }, { comparedWith }),
    previous:
      comparedWith && outcome !== ApplyOutcome.UNCHANGED
        ? present({ ...comparedWith, status: undefined })
        : undefined,
  };
}
