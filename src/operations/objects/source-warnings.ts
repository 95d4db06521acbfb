import type { KedgeObject } from '../../../crds/meta.js';
import type { Source } from '../../../crds/source.js';
import { SOURCE_KINDS } from '../../../crds/source.js';
import { describeObject } from '../../config/language/object-path.js';
import type { IndexedProblem } from '../../errors.js';
import { ApplyOutcome } from '../../gen/kedge/v1/object_service.js';
import type { Reader } from '../../runtime/controller.js';
import type { WriteContext } from '../context.js';

const activeSources = (reader: Reader): Source[] =>
  SOURCE_KINDS.flatMap((kind) => reader.list(kind)).filter(({ spec }) => !spec.suspend);

export const isKeptBySource = ({ metadata }: KedgeObject, reader: Reader): boolean =>
  activeSources(reader).some(({ status }) => status?.inventory?.some(({ uid }) => uid === metadata.uid));

/** Tells whoever has changed a source's object by hand that the change will not last. */
export function revertWarnings(
  { mirror, caller }: WriteContext,
  applied: readonly { outcome: ApplyOutcome; object: KedgeObject }[],
): IndexedProblem[] {
  if (!applied.some(({ outcome }) => outcome === ApplyOutcome.CONFIGURED)) return [];
  const sources = activeSources(mirror);
  const owners = new Map(
    sources.flatMap((source) => (source.status?.inventory ?? []).map(({ uid }) => [uid, source] as const)),
  );
  return applied.flatMap(({ outcome, object }, index) => {
    const source = outcome === ApplyOutcome.CONFIGURED && owners.get(object.metadata.uid);
    if (!source) return [];
    // Only root may see sources.
    const name = caller.isRoot ? describeObject(source) : 'a source';
    return {
      index,
      path: [],
      message: `${name} applies this object, and puts back what differs from its own files`,
    };
  });
}
