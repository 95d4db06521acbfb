import type { ResourceStatus } from '../../crds/instance.js';
import { ROOT_NAMESPACE } from '../../crds/meta.js';
import type { LateLookup } from './evaluator.js';
import type { ObjectPath } from './language/object-path.js';
import { splitKeyName } from './language/sections.js';

// The references that are resolved only when their value is about to be used: secrets, so that they
// are stored nowhere else, and what a resource exposes, which it knows only once it is up.

export const SAFE: ObjectPath = { namespace: 'system', kind: 'sec', name: 'safe' };
export const SAFE_RULE =
  "{safe://...} is only for root's objects, which are those in the namespaces root and system";

const PATHS = ['mnt', 'socket_dir', 'bin_dir'];

export function mayReadSafe({ namespace }: ObjectPath): boolean {
  return namespace === ROOT_NAMESPACE || namespace === SAFE.namespace;
}

export interface LateSources {
  safeKey(id: string): Buffer | undefined;
  /** What a resource was last seen to be. A driver exposes values through its `info`. */
  observationOf(rid: string): Pick<ResourceStatus, 'status' | 'info'> | undefined;
}

export function lateLookupFor(path: ObjectPath, { safeKey, observationOf }: LateSources): LateLookup {
  return (name) => {
    if (name.startsWith('safe://'))
      return mayReadSafe(path) ? safeKey(name.slice('safe://'.length))?.toString() : undefined;
    const { section = '', key } = splitKeyName(name);
    const { status, info } = observationOf(section) ?? {};
    // A list may be empty. An empty path would turn `{volume#1.mnt}/data` into a place on the root filesystem.
    return info?.[key]?.toString() ?? (status?.endsWith('up') && !PATHS.includes(key) ? '' : undefined);
  };
}
