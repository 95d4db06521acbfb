import type { ClusterNode } from './node-selector.js';

/** What a node knows of itself without the store. */
export interface LocalNode {
  nodename: string;
  etc: string;
  var: string;
  /** The path of the `kedge` program. */
  program: string;
}

/** Where an object is evaluated: the node, its cluster and its folders. */
export interface EvalContext extends LocalNode {
  /** The nodes that keywords may name: the members, and any that `cluster.nodes` lists. */
  nodes: readonly ClusterNode[];
  /** The nodes that have joined, and so can run something. */
  members: readonly string[];
  /** A keyword of the node's or the cluster's own configuration, as this node sees it. */
  setting(section: string, key: string): string | undefined;
  /** The keys that are set in a section of that configuration, evaluated. */
  section(section: string): Record<string, string>;
  /** The members that are known to hold one of the addresses. */
  nodesAt(addresses: readonly string[]): string[];
  /** The same cluster as another node sees it. */
  as(nodename: string): EvalContext;
}
