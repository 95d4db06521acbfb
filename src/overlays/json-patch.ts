import { jsonPatched, PatchFailed, stepsOf } from '../util/patches.js';
import { faultAt } from './fault.js';
import { type Blame, describeIdentity, type Fields, type Item, isNamed, valueAt } from './item.js';
import type { Locator } from './kustomization.js';

/** YAML's aliases share one value, and an operation on one place must leave the others alone. */
const unshared = <T>(value: T): T => JSON.parse(JSON.stringify(value));

export function operated(item: Item, operations: readonly unknown[], at: Locator): Fields {
  const subject = describeIdentity(item.identity);
  try {
    const result = jsonPatched(unshared(item.value), unshared(operations));
    if (isNamed(result)) return result;
  } catch (error) {
    if (!(error instanceof PatchFailed)) throw error;
    throw faultAt({ ...at(error.index), key: undefined }, `for ${subject}, ${error.message}`);
  }
  throw faultAt(at(), `the patch leaves ${subject} without a kind or a name`);
}

/** The last operation on a field, on something around it or on something in it. */
export function blameOperations(operations: readonly unknown[], at: Locator): Blame {
  return (path) => {
    const touches = (pointer: unknown): boolean =>
      stepsOf(String(pointer)).every(
        (step, depth) => depth >= path.length || [path[depth], '-'].includes(step),
      );
    const index = operations.findLastIndex((operation) => {
      const { op, path: to, from } = operation as Fields;
      return op !== 'test' && (touches(to) || (op === 'move' && touches(from)));
    });
    if (index < 0) return at();
    const below = path.slice(stepsOf(String(valueAt(operations[index], ['path']))).length);
    return at(index, 'value', ...below);
  };
}
