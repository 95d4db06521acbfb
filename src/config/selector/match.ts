import { globMatcher } from '../../util/glob.js';
import { GROUPS, groupOf } from '../catalog.js';
import type { Evaluator } from '../evaluator.js';
import { boolean, parseBoolean, parseDuration } from '../language/converters.js';
import type { Keyword } from '../language/keyword.js';
import type { ObjectPath } from '../language/object-path.js';
import { DEFAULT, splitKeyName } from '../language/sections.js';
import { splitOnSpace } from '../language/words.js';
import type { Operator, Selector, Term, Test } from './parse.js';
import { BoundedRegex } from './regex.js';

export interface Candidate {
  path: ObjectPath;
  /** Called only for a selector that looks at keywords. */
  evaluator(): Evaluator;
}

interface Reading {
  text: string;
  keyword: Keyword | undefined;
}

function sectionsFor(evaluator: Evaluator, part: string | undefined): string[] {
  if (part === undefined) return [DEFAULT];
  if (part === '') return evaluator.resourceIds();
  if (GROUPS.includes(part)) return evaluator.resourceIds().filter((rid) => groupOf(rid) === part);
  return [...evaluator.object.sections.keys()].filter(globMatcher(part));
}

/** The evaluated values that a key has in one object. */
function readings(evaluator: Evaluator, key: string): Reading[] {
  const { section, key: name } = splitKeyName(key);
  return sectionsFor(evaluator, section).flatMap((id) => {
    try {
      const keyword = evaluator.keywordsOf(id)?.find(name)?.keyword;
      // With a default of an hour, `app.timeout>1` would otherwise choose every app.
      const counts = id === DEFAULT || keyword?.type === boolean || evaluator.written(id, name) !== undefined;
      const text =
        name === 'type' && id.includes('#')
          ? evaluator.driverId(id).split('.')[1]
          : counts && evaluator.value(id, name)?.text;
      return typeof text === 'string' ? { text, keyword } : [];
    } catch {
      return [];
    }
  });
}

function exists(evaluator: Evaluator, key: string): boolean {
  const { section, key: name } = splitKeyName(key);
  const isSectionName = section === undefined && (GROUPS.includes(key) || key.includes('#'));
  if (isSectionName) return sectionsFor(evaluator, key).length > 0;
  return sectionsFor(evaluator, section).some((id) => evaluator.written(id, name) !== undefined);
}

function asNumber(text: string, keyword: Keyword | undefined): number {
  for (const read of [
    keyword?.type.parse,
    (plain: string) => (plain.trim() === '' ? undefined : Number(plain)),
    parseDuration,
  ]) {
    try {
      const value = read?.(text);
      if (typeof value === 'number' && !Number.isNaN(value)) return value;
    } catch {
      // Not of this type; the next reading may fit.
    }
  }
  return Number.NaN;
}

function isEqual({ text, keyword }: Reading, value: string): boolean {
  if (text === value) return true;
  const type = keyword?.type.name ?? '';
  if (keyword?.type.isBoolean || /^(true|false)$/i.test(text))
    return parseBoolean(text) === parseBoolean(value);
  return (
    ['duration', 'size', 'integer', 'file mode'].includes(type) &&
    asNumber(text, keyword) === asNumber(value, keyword)
  );
}

function compares(reading: Reading, operator: Operator, value: string): boolean {
  if (operator === '=' || operator === '!=') return isEqual(reading, value) === (operator === '=');
  if (operator === '~=') return splitOnSpace(reading.text).includes(value);
  const difference = asNumber(reading.text, reading.keyword) - asNumber(value, reading.keyword);
  return (
    (operator.includes('<') && difference < 0) ||
    (operator.includes('>') && difference > 0) ||
    (operator.includes('=') && difference === 0)
  );
}

function predicate<C extends Candidate>(
  test: Test,
  candidates: readonly C[],
  regex: BoundedRegex,
): (candidate: C) => boolean {
  const full = ({ namespace, kind, name }: ObjectPath): string => `${namespace}/${kind}/${name}`;
  if (test.type !== 'keyword') {
    const matches = globMatcher(test.type === 'glob' ? test.pattern : full(test.path));
    return ({ path }) => matches(full(path));
  }
  const { key, operator, value } = test;
  if (operator === ':') return (candidate) => exists(candidate.evaluator(), key);
  const of = (candidate: C): Reading[] => readings(candidate.evaluator(), key);
  if (operator !== '~')
    return (candidate) => of(candidate).some((reading) => compares(reading, operator, value));
  const matched = regex.filter(value, [...new Set(candidates.flatMap(of).map(({ text }) => text))]);
  return (candidate) => of(candidate).some(({ text }) => matched.has(text));
}

/** The candidates that the selector chooses, in the order in which it first does. */
export function select<C extends Candidate>(selector: Selector, candidates: readonly C[]): C[] {
  const regex = new BoundedRegex();
  const narrow = (left: readonly C[], term: Term): readonly C[] => {
    const holds = predicate(term, left, regex);
    return left.filter((candidate) => holds(candidate) !== term.isNegated);
  };
  return [...new Set(selector.flatMap((terms) => terms.reduce(narrow, candidates)))];
}
