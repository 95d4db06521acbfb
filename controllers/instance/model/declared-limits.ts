import type { Evaluator } from '../../../src/config/evaluator.js';
import { type PgLimits, pgKeywords, pgObjectKeywords } from '../../../src/config/keywords/pg.js';
import { parseKeyword, parseKeywords } from '../../../src/config/language/keyword.js';
import { DEFAULT } from '../../../src/config/language/sections.js';
import { invalid, messageOf } from '../../../src/errors.js';
import { isEmpty } from '../../../src/util/records.js';

/** The limits of a resource's service, of its subset, and its own. */
export type NestedLimits = PgLimits[];

function limitsIn(section: string, evaluator: Evaluator): PgLimits {
  try {
    return parseKeywords(pgKeywords, evaluator.texts(section, pgKeywords).texts);
  } catch (error) {
    throw invalid(`${section}.${messageOf(error)}`);
  }
}

function mentionsLimits(section: string, evaluator: Evaluator): boolean {
  return [...(evaluator.object.sections.get(section)?.keys() ?? [])].some((key) => key.startsWith('pg_'));
}

/** Nothing, if no limit applies to the resource. */
export function declareLimits(rid: string, subset: string, evaluator: Evaluator): NestedLimits | undefined {
  const sections = [DEFAULT, subset, rid];
  if (!sections.some((section) => mentionsLimits(section, evaluator))) return undefined;
  if (!parseKeyword(pgObjectKeywords.create_pg, evaluator.value(DEFAULT, 'create_pg')?.text))
    return undefined;
  const levels = sections.map((section) => limitsIn(section, evaluator));
  return levels.every(isEmpty) ? undefined : levels;
}
