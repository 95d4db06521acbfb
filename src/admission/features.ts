import type { Feature } from '../../crds/features.js';
import type { Node } from '../../crds/node.js';

/** Why a feature cannot be used yet, as a clause, if it cannot. */
export type FeatureGate = (feature: Feature) => string | undefined;

/** A node that has yet to report its version has only just joined, and is taken to be current. */
export function featureGate(nodes: readonly Node[]): FeatureGate {
  return (feature) => {
    const older = nodes
      .filter(({ status }) => status?.version && !status.features?.includes(feature))
      .map(({ metadata }) => metadata.name);
    if (older.length === 0) return undefined;
    return `${older.join(' and ')} would misread it; upgrade Kedge on every node first`;
  };
}
