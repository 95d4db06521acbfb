import { globMatcher } from '../../util/glob.js';
import { groupOf } from '../catalog.js';
import type { Evaluator } from '../evaluator.js';
import { formatPath } from '../language/object-path.js';
import { splitOnSpace } from '../language/words.js';

/** The texts of `--rid`, `--tags` and `--subsets`. */
export interface ResourceFilter {
  rid?: string;
  tags?: string;
  subsets?: string;
}

const terms = (text = ''): string[] => text.split(/[\s,]+/).filter((term) => term !== '');

export function isFiltering({ rid, tags, subsets }: ResourceFilter): boolean {
  return Boolean(rid || tags || subsets);
}

/** Whether any of the three options chooses the resource. */
export function isChosen(
  { rid, tags = [], subset }: { rid: string; tags?: readonly string[]; subset?: string },
  filter: ResourceFilter,
): boolean {
  return (
    terms(filter.rid)
      .map(globMatcher)
      .some((matches) => matches(rid) || matches(groupOf(rid))) ||
    terms(filter.tags).some((term) => term.split('+').every((tag) => tags.includes(tag))) ||
    terms(filter.subsets).some((term) => subset && [subset, `${groupOf(rid)}:${subset}`].includes(term))
  );
}

/** The resources that the options choose, or nothing if none is given. */
export function selectResources(evaluator: Evaluator, filter: ResourceFilter): string[] | undefined {
  if (!isFiltering(filter)) return undefined;
  return evaluator.resourceIds().filter((rid) => {
    const tags = splitOnSpace(evaluator.value(rid, 'tags')?.text ?? '');
    return isChosen({ rid, tags, subset: evaluator.value(rid, 'subset')?.text }, filter);
  });
}

export function describeNoMatch(evaluator: Evaluator, filter: ResourceFilter): string {
  const options = Object.entries(filter).flatMap(([name, text]) => (text ? `--${name} ${text}` : []));
  return `${formatPath(evaluator.object.path)} has no resource for ${options.join(' ')}; it has ${evaluator.resourceIds().join(', ') || 'none'}`;
}
