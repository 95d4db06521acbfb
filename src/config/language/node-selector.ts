import { globMatcher } from '../../util/glob.js';
import { own } from '../../util/records.js';
import type { KeywordType } from './keyword.js';

export interface ClusterNode {
  name: string;
  labels: Readonly<Record<string, string>>;
}

/** The terms of a `nodes` keyword: names, globs and `label=value`. */
export const nodeTerms: KeywordType<string[]> = {
  name: 'nodes',
  acceptsEmpty: true,
  listable: true,
  parse: (text) => text.split(/[\s,]+/).filter((term) => term !== ''),
};

/** The cluster's nodes that the terms choose, in the order of the terms. Other names vanish. */
export function selectNodes(terms: readonly string[], nodes: readonly ClusterNode[]): string[] {
  const chosen = terms.flatMap((term) => {
    const [, label, value] = /^([^=]+)=(.*)$/.exec(term) ?? [];
    if (label !== undefined) return nodes.filter((node) => own(node.labels, label) === value);
    const matches = globMatcher(term.toLowerCase());
    return nodes.filter((node) => matches(node.name));
  });
  return [...new Set(chosen.map((node) => node.name))];
}
