import { type Instance, type InstanceSpec, instanceKind, instanceName } from '../../../crds/instance.js';
import { kindOfRunnable } from '../../../crds/volume.js';
import type { ObjectPath } from '../../../src/config/language/object-path.js';
import { markedForDeletion, newObject } from '../../../src/store/objects.js';

// An instance can be deleted by force while its node is away. What it left running is stopped on return.

/** An instance of which only the ledger tells, and what that has started. */
function standIn({ namespace, kind, name }: ObjectPath, node: string, more: Partial<InstanceSpec>): Instance {
  const owner = { kind: kindOfRunnable({ kind }).name, name, uid: '' };
  const spec = { node, owner, target: 'stopped' as const, config: {}, ...more };
  const instance = newObject(
    instanceKind,
    { namespace, name: instanceName({ name, short: kind }, node) },
    spec,
  );
  // The same in every pass, or each would be a new generation, with no memory of failures.
  return { ...instance, metadata: { ...instance.metadata, uid: 'stand-in' } };
}

/** Stands in for the instance, as it was just before it went. */
export const ghostOf = (path: ObjectPath, node: string, isExclusive: boolean): Instance =>
  markedForDeletion(standIn(path, node, { isExclusive, orders: { forceDelete: true } }));

/** Stands in for an instance that the store has yet to tell of. It can be fenced, and is otherwise left alone. */
export const placeholderOf = (path: ObjectPath, node: string, isExclusive: boolean): Instance =>
  standIn(path, node, { isExclusive, orders: { frozen: true } });
