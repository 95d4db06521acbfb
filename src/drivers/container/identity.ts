import { join } from 'node:path';
import { ROOT_NAMESPACE } from '../../../crds/meta.js';
import { formatPath } from '../../config/language/object-path.js';
import type { Contained } from './keywords.js';

// How a resource's containers are known, to the engine and on the host.

/** That of a container which is no run of a task. */
export const MAIN_SLOT = 'main';
export const SLOT_LABEL = 'kedge.slot';

/** Only a container with all of these is ever stopped or removed. */
export function ownerLabels({ host, object, rid }: Contained): Record<string, string> {
  return { 'kedge.root': host.paths.var, 'kedge.path': formatPath(object), 'kedge.rid': rid };
}

export function folderOf({ host, object: { namespace, kind, name }, rid }: Contained): string {
  return join(host.paths.run, 'containers', `${namespace}+${kind}+${name}+${rid}`.replaceAll(/[,:]/g, '_'));
}

export function nameOf({ values, object: { namespace, name }, rid }: Contained): string {
  const prefix = namespace === ROOT_NAMESPACE ? '' : `${namespace}..`;
  return values.name ?? values.run_args?.name ?? `${prefix}${name}.${rid.replace(/[^\w.-]/g, '.')}`;
}

export const NAME_LABEL = 'kedge.name';
