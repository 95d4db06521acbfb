import type { ClusterNode } from './node-selector.js';

/** Where an object is evaluated: the node, its cluster and its folders. */
export interface Site {
  nodename: string;
  nodes: readonly ClusterNode[];
  etc: string;
  var: string;
  /** The path of the `kedge` program. */
  program: string;
  /** A keyword of the node's or the cluster's own configuration, as this node sees it. */
  setting(section: string, key: string): string | undefined;
}

const DEFAULT_SETTINGS = new Map([
  ['cluster.name', 'default'],
  ['node.env', 'TST'],
]);

/** What a node knows of itself without the store. */
export type LocalSite = Pick<Site, 'nodename' | 'etc' | 'var' | 'program'>;

export function siteOf(local: LocalSite, nodes: readonly ClusterNode[] = []): Site {
  const isListed = nodes.some((node) => node.name === local.nodename);
  return {
    ...local,
    nodes: isListed ? nodes : [...nodes, { name: local.nodename, labels: {} }],
    setting: (section, key) => DEFAULT_SETTINGS.get(`${section}.${key}`),
  };
}
