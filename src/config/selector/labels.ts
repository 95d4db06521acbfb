import { invalid } from '../../errors.js';
import { LIMITS } from '../../limits.js';
import { own } from '../../util/records.js';
import { quoted } from '../../util/text.js';

type Labels = Readonly<Record<string, string>> | undefined;

function termMatcher(term: string): (labels: Labels) => boolean {
  const [, not, key, operator, value = '', listOperator, list = ''] =
    /^(!?)([^\s=!,()]+)(?:\s*(==?|!=)\s*([^=!]*)|\s+(in|notin)\s*\(([^()]*)\))?$/.exec(term) ?? [];
  if (!key || (not && (operator || listOperator))) {
    throw invalid(
      `${quoted(term)} is not a label selector; write k=v, k!=v, k, !k, k in (a,b) or k notin (a,b)`,
    );
  }
  if (!operator && !listOperator) return (labels) => (own(labels, key) === undefined) === (not === '!');
  const values: (string | undefined)[] = operator ? [value] : list.split(',').map((item) => item.trim());
  const wanted = operator !== '!=' && listOperator !== 'notin';
  return (labels) => values.includes(own(labels, key)) === wanted;
}

/** Kubernetes' label selectors. Empty text matches everything. */
export function labelMatcher(selector: string): (labels: Labels) => boolean {
  if (selector.length > LIMITS.selectorLength) {
    throw invalid(`the label selector is longer than the limit of ${LIMITS.selectorLength} characters`);
  }
  const terms =
    selector.trim() === '' ? [] : selector.split(/,(?![^()]*\))/).map((term) => termMatcher(term.trim()));
  return (labels) => terms.every((matches) => matches(labels));
}
