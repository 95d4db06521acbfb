import { configKind, secretKind } from '../../crds/data.js';
import { findKind } from '../../crds/index.js';
import type { KedgeObject, Manifest } from '../../crds/meta.js';
import { ROOT_NAMESPACE } from '../../crds/meta.js';
import { serviceKind } from '../../crds/service.js';
import { dataWriteProblems, serviceWriteProblems } from '../access/host-reach.js';
import type { Submission } from '../admission/admit.js';
import type { IndexedProblem, Problem } from '../errors.js';
import { opened } from '../secrets/secret-fields.js';
import { isRecord } from '../util/records.js';
import type { WriteContext } from './context.js';

/** The submissions that lie where the caller may not write. Checked first, so that they learn nothing more. */
export function outOfBounds({ caller }: WriteContext, submissions: readonly Submission[]): IndexedProblem[] {
  return submissions.flatMap(({ value }, index) => {
    const { kind: name, metadata } = isRecord(value) ? value : ({} as Record<string, unknown>);
    const kind = findKind(String(name));
    const namespace = kind?.namespaced
      ? String((isRecord(metadata) && metadata.namespace) || ROOT_NAMESPACE)
      : undefined;
    if (!kind || caller.has('admin', namespace)) return [];
    return {
      index,
      path: kind.namespaced ? ['metadata', 'namespace'] : ['kind'],
      message: caller.lacks('admin', namespace),
    };
  });
}

/** What in a write only root may do. `next` is sealed, as `previous` is. */
export function beyondRole(api: WriteContext, next: Manifest, previous: KedgeObject | undefined): Problem[] {
  const { namespace } = next.metadata;
  if (api.caller.has('root', namespace)) return [];
  if (next.kind === serviceKind.name) return serviceWriteProblems(next, previous, api.catalog);
  if (next.kind !== configKind.name && next.kind !== secretKind.name)
    return [{ path: ['kind'], message: api.caller.lacks('root', undefined) }];
  const services = api.mirror.list(serviceKind).filter(({ metadata }) => metadata.namespace === namespace);
  return dataWriteProblems(opened(next, api.vault), previous && opened(previous, api.vault), services, {
    catalog: api.catalog,
    site: api.site(),
  });
}
