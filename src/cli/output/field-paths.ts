import { messageOf } from '../../errors.js';
import { compileJsonPath } from '../../util/json-path.js';
import { UsageError } from '../context.js';

// JSONPaths as a command line gives them.

export type Select = (data: unknown) => unknown[];

/** The braces around it and the first dot may be left out. */
export function compileFieldPath(text: string): Select {
  const path = text.trim().replace(/^\{(.*)\}$/s, '$1');
  if (path === '') throw new UsageError('a JSONPath is empty; write one such as .metadata.name');
  try {
    return compileJsonPath(path);
  } catch (error) {
    throw new UsageError(messageOf(error));
  }
}

export const textOf = (value: unknown): string =>
  typeof value === 'string' ? value : (JSON.stringify(value) ?? '');
