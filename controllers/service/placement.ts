import type { ObjectValues } from '../../src/config/object-keywords.js';

export interface Placement {
  /** The target of each node that gets an instance, best node first. */
  targets: Map<string, 'started' | 'stopped'>;
  /** How many instances may be up for the service to count as up. */
  least: number;
  most: number;
}

const clamp = (value: number, low: number, high: number): number => Math.min(Math.max(value, low), high);

/** Where a service runs. `values.nodes` holds only nodes of the cluster. */
export function place(values: ObjectValues): Placement {
  const { nodes, drpnodes } = values;
  const isFlex = values.topology === 'flex';
  const least = isFlex ? clamp(values.flex_min, 0, nodes.length) : 1;
  const most = isFlex ? clamp(values.flex_max || nodes.length, least, nodes.length) : 1;
  const wanted = values.state === 'stopped' ? 0 : clamp(isFlex ? values.flex_target : 1, least, most);
  const running = nodes.slice(0, wanted);
  const targets = [...nodes, ...drpnodes].map(
    (node) => [node, running.includes(node) ? 'started' : 'stopped'] as const,
  );
  return { targets: new Map(targets), least, most };
}
