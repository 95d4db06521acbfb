import { ROOT_NAMESPACE } from '../../crds/meta.js';
import type { Source } from '../../crds/source.js';
import { Caller } from '../../src/access/caller.js';
import { describeObject } from '../../src/config/language/object-path.js';
import type { WriteContext, WriteServices } from '../../src/operations/context.js';

/** A source acts with the role that its spec gives it. */
export function callerOf(source: Source): Caller {
  const { role = 'admin', namespaces } = source.spec;
  const grants =
    role === 'root' && !namespaces
      ? ['root']
      : (namespaces ?? [ROOT_NAMESPACE]).map((namespace) => `${role}:${namespace}`);
  return new Caller(describeObject(source), grants);
}

export function writeContextOf(source: Source, services: WriteServices): WriteContext {
  return { ...services, caller: callerOf(source), role: 'admin', homeNode: source.metadata.homeNode };
}
