import { applyPatch, type Operation } from 'rfc6902';
import { isRecord, own } from './records.js';

// The two standard ways to say what is to change in a JSON document. Neither changes its input.

/** RFC 7386: mappings are merged, `null` removes a field, and anything else replaces what was there. */
export function mergePatched(target: unknown, patch: unknown): unknown {
  if (!isRecord(patch)) return patch;
  const fields = new Map(Object.entries(isRecord(target) ? target : {}));
  for (const [name, value] of Object.entries(patch)) {
    if (value === null) fields.delete(name);
    else fields.set(name, mergePatched(fields.get(name), value));
  }
  return Object.fromEntries(fields);
}

export class PatchFailed extends Error {
  constructor(
    /** Of the operation at fault. */
    readonly index: number,
    message: string,
  ) {
    super(message);
  }
}

const NEEDS: Record<string, string | undefined> = {
  add: 'value',
  remove: undefined,
  replace: 'value',
  move: 'from',
  copy: 'from',
  test: 'value',
};
/** Each `copy` can double the document. */
const MOST_COPIES = 8;
const INDEX = /^(0|[1-9]\d*)$/;
/** The library passes over these in a path, and would act on another field. */
const SKIPPED_STEPS = ['__proto__', 'constructor', 'prototype'];

function faultOf(operation: unknown): string | undefined {
  if (!isRecord(operation) || !Object.hasOwn(NEEDS, String(operation.op)))
    return `needs an op, which is one of ${Object.keys(NEEDS).join(', ')}`;
  const needed = NEEDS[String(operation.op)];
  if (needed && !(needed in operation)) return `needs a ${needed}`;
  const isPointer = (text: unknown): boolean => typeof text === 'string' && text.startsWith('/');
  if (!isPointer(operation.path) || (needed === 'from' && !isPointer(operation.from)))
    return 'needs a path that begins with /';
  return undefined;
}

/** The keys in a JSON Pointer. */
export function stepsOf(pointer: string): string[] {
  const steps = pointer.split('/').slice(1);
  return steps.map((step) => step.replaceAll('~1', '/').replaceAll('~0', '~'));
}

function childOf(parent: unknown, step: string): unknown {
  if (Array.isArray(parent)) return INDEX.test(step) ? parent[Number(step)] : undefined;
  return isRecord(parent) && !SKIPPED_STEPS.includes(step) ? own(parent, step) : undefined;
}

const valueAt = (root: unknown, steps: readonly string[]): unknown => steps.reduce(childOf, root);

function hasRoomAt(root: unknown, steps: readonly string[]): boolean {
  const [parent, last = ''] = [valueAt(root, steps.slice(0, -1)), steps.at(-1)];
  if (Array.isArray(parent)) return last === '-' || (INDEX.test(last) && Number(last) <= parent.length);
  return isRecord(parent) && last !== '__proto__';
}

/**
 * Gives whether it could be done. The library follows inherited properties, such as `toString`, and would
 * change them for the whole process, so it is handed only paths that the document itself has.
 */
function perform(root: unknown, operation: Operation): boolean {
  if (operation.op === 'move' || operation.op === 'copy') {
    const value = structuredClone(valueAt(root, stepsOf(operation.from)));
    if (value === undefined) return false;
    if (operation.op === 'move') perform(root, { op: 'remove', path: operation.from });
    return perform(root, { op: 'add', path: operation.path, value });
  }
  const steps = stepsOf(operation.path);
  const isThere = operation.op === 'add' ? hasRoomAt(root, steps) : valueAt(root, steps) !== undefined;
  return isThere && !applyPatch(root, [operation])[0];
}

/** The pointer whose value the operation reads, if it reads one. */
function pointerReadBy(operation: Operation): string | undefined {
  if (operation.op === 'move' || operation.op === 'copy') return operation.from;
  return operation.op === 'test' ? operation.path : undefined;
}

function leadsToAny(pointer: string, paths: readonly string[][]): boolean {
  const steps = stepsOf(pointer);
  return paths.some((path) => steps.every((step, depth) => step === path[depth]));
}

/** RFC 6902. Throws PatchFailed. At the `hidden` paths the target has only stand-ins, which must not be read. */
export function jsonPatched(
  target: unknown,
  operations: readonly unknown[],
  hidden: readonly string[][] = [],
): unknown {
  const result = structuredClone(target);
  let copies = 0;
  for (const [index, operation] of operations.entries()) {
    const fault = faultOf(operation);
    if (fault) throw new PatchFailed(index, `operation ${index + 1} ${fault}`);
    const { op, path } = operation as Operation;
    const read = pointerReadBy(operation as Operation);
    if (read !== undefined && leadsToAny(read, hidden))
      throw new PatchFailed(
        index,
        `operation ${index + 1} cannot ${op} ${read}: a patch cannot read a hidden value; it can only add, replace or remove one`,
      );
    if (op === 'copy' && ++copies > MOST_COPIES)
      throw new PatchFailed(index, `a patch has at most ${MOST_COPIES} copy operations`);
    if (perform(result, operation as Operation)) continue;
    // The library's own message would quote the values, which may be secret.
    const why = op === 'test' ? 'has another value' : 'or its source, is not there';
    throw new PatchFailed(
      index,
      `operation ${index + 1} cannot ${op} ${path}: it${op === 'test' ? ' ' : ', '}${why}`,
    );
  }
  return result;
}
