import { findKind } from '../../../crds/index.js';
import type { Instance } from '../../../crds/instance.js';
import { type Manifest, ROOT_NAMESPACE } from '../../../crds/meta.js';
import { invalid } from '../../errors.js';
import { quoted } from '../../util/text.js';

/** An object's address in OpenSVC's terms. `kind` is the short name, such as `svc`. */
export interface ObjectPath {
  namespace: string;
  kind: string;
  name: string;
}

export const PATH_KINDS = ['svc', 'vol', 'cfg', 'sec', 'usr', 'ccfg', 'nscfg'];

/** Reads `name`, `kind/name` or `namespace/kind/name`. */
export function parsePath(text: string, defaultNamespace = ROOT_NAMESPACE): ObjectPath {
  const [name, kind = 'svc', namespace = defaultNamespace, ...rest] = text.split('/').reverse();
  if (!name || !namespace || rest.length > 0) {
    throw invalid(`${quoted(text)} is not a path; write NAME, KIND/NAME or NAMESPACE/KIND/NAME`);
  }
  if (!PATH_KINDS.includes(kind)) {
    throw invalid(
      `${quoted(kind)} in ${quoted(text)} is not a kind; for a namespace write ${kind}/svc/${name}`,
    );
  }
  return { namespace, kind, name };
}

/** The shortest spelling: `web`, `cfg/site` or `demo/svc/web`. */
export function formatPath({ namespace, kind, name }: ObjectPath): string {
  if (kind === 'ccfg') return 'cluster';
  if (namespace !== ROOT_NAMESPACE) return `${namespace}/${kind}/${name}`;
  return kind === 'svc' ? name : `${kind}/${name}`;
}

export function pathOf({ kind, metadata }: Pick<Manifest, 'kind' | 'metadata'>): ObjectPath {
  const short = findKind(kind)?.short ?? kind.toLowerCase();
  return { namespace: metadata.namespace || ROOT_NAMESPACE, kind: short, name: metadata.name };
}

/** How messages name an object: its path, always with the kind. */
export function describeObject(object: Pick<Manifest, 'kind' | 'metadata'>): string {
  const path = pathOf(object);
  return path.namespace === ROOT_NAMESPACE && path.kind !== 'ccfg'
    ? `${path.kind}/${path.name}`
    : formatPath(path);
}

/** Where an object's files lie below `etc` or `var`. */
export function pathFolder({ namespace, kind, name }: ObjectPath): string {
  return namespace === ROOT_NAMESPACE ? `${kind}/${name}` : `namespaces/${namespace}/${kind}/${name}`;
}

/** The path of the Service or Volume that an instance belongs to. */
export function ownerPath({ metadata, spec: { owner } }: Instance): ObjectPath {
  return pathOf({ kind: owner.kind, metadata: { namespace: metadata.namespace, name: owner.name } });
}

/** A bare name is a Secret of the root namespace. */
export function secretPathOf(text: string): ObjectPath {
  const path = parsePath(text.includes('/') ? text : `sec/${text}`);
  if (path.kind !== 'sec') throw new Error('must be the path of a Secret, such as system/sec/git');
  return path;
}
