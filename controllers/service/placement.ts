import type { ObjectValues } from '../../src/config/object-keywords.js';

export interface Placement {
  /** The target of each node that gets an instance, best node first. */
  targets: Map<string, 'started' | 'stopped'>;
  /** Where the service runs when it is started. */
  leaders: string[];
  /** How many instances may be up for the service to count as up. */
  least: number;
  most: number;
}

const clamp = (value: number, low: number, high: number): number => Math.min(Math.max(value, low), high);

/** Where a service runs, among the nodes that have joined. */
export function place(values: ObjectValues, members: readonly string[]): Placement {
  const nodes = values.nodes.filter((node) => members.includes(node));
  const drpnodes = values.drpnodes.filter((node) => members.includes(node));
  const isFlex = values.topology === 'flex';
  const least = isFlex ? clamp(values.flex_min, 0, nodes.length) : 1;
  const most = isFlex ? clamp(values.flex_max || nodes.length, least, nodes.length) : 1;
  const leaders = nodes.slice(0, clamp(isFlex ? values.flex_target : 1, least, most));
  const running = values.state === 'stopped' ? [] : leaders;
  const targets = [...nodes, ...drpnodes].map(
    (node) => [node, running.includes(node) ? 'started' : 'stopped'] as const,
  );
  return { targets: new Map(targets), leaders, least, most };
}
