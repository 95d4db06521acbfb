import type { Source } from '../../../crds/source.js';
import type { SourceView } from '../protocol.js';
import { isTrouble, present, stateOf } from './state.js';

function originOf({ spec }: Source): string {
  if (!('url' in spec)) return spec.path;
  return present(spec.url, spec.ref !== undefined && `at ${spec.ref}`, spec.path && `in ${spec.path}`).join(
    ' ',
  );
}

export function sourceView(source: Source): SourceView {
  const { kind, metadata, status } = source;
  const state = stateOf(source);
  const problems = status?.problems ?? [];
  return {
    name: metadata.name,
    kind,
    state,
    isTrouble: isTrouble(state) || problems.length > 0,
    message: status?.message ?? '',
    origin: originOf(source),
    applied: status?.appliedRevision,
    attempted: status?.attemptedRevision,
    succeededAt: status?.lastSuccessTime,
    objectCount: status?.inventory.length ?? 0,
    problems,
  };
}
