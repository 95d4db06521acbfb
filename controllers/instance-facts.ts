import { currentCondition } from '../crds/conditions.js';
import { type Instance, instanceName } from '../crds/instance.js';
import type { ObjectPath } from '../src/config/language/object-path.js';
import { type ObjectKey, objectKey } from '../src/store/objects.js';

export function instanceKey({ namespace, kind, name }: ObjectPath, node: string): ObjectKey {
  return objectKey({ namespace, name: instanceName({ name, short: kind }, node) });
}

/** An instance whose drivers cannot tell counts as up once it has been started. */
export function isUp(instance: Instance): boolean {
  const avail = instance.status?.avail;
  const isStarted =
    currentCondition(instance)?.reason === 'Started' || instance.status?.serving?.state === 'ready';
  return avail === 'up' || (avail === 'n/a' && isStarted);
}
