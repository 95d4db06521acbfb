import type { Flaw } from './zfs-protocol.js';

/** What is wrong with a copy that has arrived. A receiver of the first release does not say, so it is `unverified`. */
export interface CopyFlaw {
  flaw: Flaw | 'unverified';
  dataset: string;
}

/**
 * By flaw and target, the datasets. They share the memo with the snapshots that each target needs, under keys that
 * no node can have, which the first release passes over.
 */
type Flaws = Record<string, Record<string, string[]>>;

const WARNINGS: Record<CopyFlaw['flaw'], (dataset: string, node: string) => string> = {
  plaintext: (dataset, node) =>
    `${dataset} is encrypted, and its copy on ${node} is not; \`sync full\` replaces that with one that is`,
  unverified: (dataset, node) =>
    `${dataset} is encrypted, and its copy on ${node} may not be; upgrade Kedge there`,
  locked: (dataset, node) =>
    `${node} cannot load the key for its copy of ${dataset}, and so could not start on it; see its keylocation`,
};

/** A target that was not reached keeps the flaws that it had. */
export function withFlaws(before: Flaws | undefined, found: ReadonlyMap<string, CopyFlaw[]>): Flaws {
  const after: Flaws = {};
  for (const kind of Object.keys(WARNINGS)) {
    const byTarget = { ...before?.[`(${kind})`] };
    for (const [target, flaws] of found)
      byTarget[target] = flaws.filter(({ flaw }) => flaw === kind).map(({ dataset }) => dataset);
    if (Object.values(byTarget).flat().length > 0) after[`(${kind})`] = byTarget;
  }
  return after;
}

export function warningsOf(memo: Flaws | undefined, target: string, node: string): string[] {
  return Object.entries(WARNINGS).flatMap(([kind, warning]) =>
    (memo?.[`(${kind})`]?.[target] ?? []).map((dataset) => warning(dataset, node)),
  );
}
