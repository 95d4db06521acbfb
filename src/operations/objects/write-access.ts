import { configKind, secretKind } from '../../../crds/data.js';
import { findKind } from '../../../crds/index.js';
import { type KedgeObject, type Manifest, ROOT_NAMESPACE } from '../../../crds/meta.js';
import { serviceKind } from '../../../crds/service.js';
import {
  dataWriteProblems,
  type KeyGlob,
  keyGlobsOf,
  serviceWriteProblems,
} from '../../access/host-reach.js';
import type { Submission } from '../../admission/admit.js';
import type { IndexedProblem, Problem } from '../../errors.js';
import { kindsIn } from '../../kinds/defined-kinds.js';
import { opened } from '../../secrets/secret-fields.js';
import { isRecord } from '../../util/records.js';
import type { WriteContext } from '../context.js';

/** The submissions that lie where the caller may not write. Checked first, so that they learn nothing more. */
export function outOfBounds(
  { caller, mirror }: WriteContext,
  submissions: readonly Submission[],
): IndexedProblem[] {
  const kinds = kindsIn(mirror);
  return submissions.flatMap(({ value }, index) => {
    const { kind: name, metadata } = isRecord(value) ? value : ({} as Record<string, unknown>);
    const kind = kinds.find(String(name));
    const namespace = kind?.namespaced
      ? String((isRecord(metadata) && metadata.namespace) || ROOT_NAMESPACE)
      : undefined;
    if (!kind || caller.has('admin', namespace, kind.name)) return [];
    return {
      index,
      path: kind.namespaced ? ['metadata', 'namespace'] : ['kind'],
      message: caller.lacks('admin', namespace, kind.name),
    };
  });
}

/** Gives the check of one apply for what only root may do. `next` is sealed, as `previous` is. */
export function roleCheck(
  api: WriteContext,
): (next: Manifest, previous: KedgeObject | undefined) => Problem[] {
  // Evaluating a namespace's services for each of its Configs would be quadratic.
  const globsByNamespace = new Map<string | undefined, KeyGlob[]>();
  const globsIn = (namespace: string | undefined): KeyGlob[] => {
    const context = { catalog: api.catalog, evalContext: api.evalContext() };
    const globs =
      globsByNamespace.get(namespace) ??
      api.mirror
        .list(serviceKind)
        .filter(({ metadata }) => metadata.namespace === namespace)
        .flatMap((service) => keyGlobsOf(service, context));
    globsByNamespace.set(namespace, globs);
    return globs;
  };
  return (next, previous) => {
    const { namespace } = next.metadata;
    if (api.caller.has('root', namespace)) return [];
    // Its definition may have come since the first check.
    if (!findKind(next.kind))
      return api.caller.has('admin', namespace, next.kind)
        ? []
        : [{ path: ['kind'], message: api.caller.lacks('admin', namespace, next.kind) }];
    if (next.kind === serviceKind.name) return serviceWriteProblems(next, previous, api.catalog);
    if (next.kind !== configKind.name && next.kind !== secretKind.name)
      return [{ path: ['kind'], message: api.caller.lacks('root', undefined) }];
    return dataWriteProblems(
      opened(next, api.vault),
      previous && opened(previous, api.vault),
      globsIn(namespace),
    );
  };
}
