import type { Evaluator } from './evaluator.js';
import { objectKeywords } from './keywords/object.js';
import { type ObjectPath, parsePath } from './language/object-path.js';
import { DEFAULT } from './language/sections.js';

export type RelationKeyword = 'parents' | 'children';

export interface Relative {
  path: ObjectPath;
  /** Only the instance on this node counts. */
  node: string | undefined;
}

export function relativesOf(evaluator: Evaluator, keyword: RelationKeyword): Relative[] {
  const words = objectKeywords[keyword].type.parse(evaluator.value(DEFAULT, keyword)?.text ?? '');
  return words.map(({ path, node }) => ({ path: parsePath(path, evaluator.object.path.namespace), node }));
}
