import type { Cluster } from '../../crds/cluster.js';
import { ROOT_NAMESPACE } from '../../crds/meta.js';
import type { Node } from '../../crds/node.js';
import { canonicalAddress } from '../util/ip/address.js';
import { isOwnAddress } from '../util/ip/own-addresses.js';
import { compareText } from '../util/text.js';
import type { Catalog } from './catalog.js';
import { Evaluator } from './evaluator.js';
import type { EvalContext, LocalNode } from './language/eval-context.js';
import type { ClusterNode } from './language/node-selector.js';
import { layoutOf, type Sections, sectionsOf, splitScope, toFileKey } from './language/sections.js';
import { splitOnSpace } from './language/words.js';

/** The parts of the Cluster and the Nodes that evaluation depends on. */
export interface ClusterFacts {
  cluster?: { uid: string; spec: Cluster['spec'] };
  nodes: (ClusterNode & { spec?: Node['spec']; dnsAddresses?: string[] })[];
}

/** A node's own keys win over the cluster's, whatever their scopes. */
function mergedSettings({ cluster, nodes }: ClusterFacts, nodename: string): Sections {
  const merged: Sections = new Map();
  const layers = [
    ['ccfg', cluster?.spec],
    ['node', nodes.find(({ name }) => name === nodename)?.spec],
  ] as const;
  for (const [kind, spec = {}] of layers) {
    for (const [section, keys] of sectionsOf(spec, layoutOf(kind))) {
      const upper = [...keys].map(([key, text]) => [toFileKey(layoutOf(kind), section, key), text] as const);
      const lower = [...(merged.get(section) ?? [])].filter(
        ([key]) => !upper.some(([own]) => own === splitScope(key).name),
      );
      merged.set(section, new Map([...lower, ...upper]));
    }
  }
  // So that no reference brings it in.
  const own = merged.get('cluster');
  for (const key of own?.keys() ?? []) if (splitScope(key).name === 'secret') own?.delete(key);
  return merged;
}

export class ClusterEvalContext implements EvalContext {
  readonly nodename: string;
  readonly etc: string;
  readonly var: string;
  readonly program: string;
  readonly members: string[];
  readonly nodes: ClusterNode[];
  /** Evaluates the settings themselves. */
  readonly evaluator: Evaluator;

  constructor(
    private readonly local: LocalNode,
    private readonly catalog: Catalog,
    private readonly facts: ClusterFacts = { nodes: [] },
    nodename = local.nodename,
  ) {
    ({ etc: this.etc, var: this.var, program: this.program } = local);
    this.nodename = nodename;
    // By name, as daemons learn of nodes in different orders, and must all rank `nodes = *` alike.
    this.members = [...new Set([...facts.nodes.map(({ name }) => name), local.nodename])].sort(compareText);
    const sections = mergedSettings(facts, nodename);
    const listed = ['nodes', 'drpnodes'].flatMap((key) =>
      splitOnSpace(sections.get('cluster')?.get(key)?.toLowerCase() ?? ''),
    );
    this.nodes = [...new Set([...listed, ...this.members, nodename])]
      .filter((name) => !name.includes('{'))
      .map((name) => ({ name, labels: facts.nodes.find((node) => node.name === name)?.labels ?? {} }));
    const path = { namespace: ROOT_NAMESPACE, kind: 'node', name: nodename };
    this.evaluator = new Evaluator({ path, uid: facts.cluster?.uid ?? '', sections }, this, catalog);
  }

  setting(section: string, key: string): string | undefined {
    const text = this.evaluator.value(section, key)?.text;
    return section === 'cluster' && key === 'id' ? text || this.facts.cluster?.uid : text;
  }

  section(section: string): Record<string, string> {
    return this.evaluator.texts(section, this.catalog.settingsOf(section)?.keywords ?? {}).texts;
  }

  sectionIds(): string[] {
    return [...this.evaluator.object.sections.keys()];
  }

  nodesAt(addresses: readonly string[]): string[] {
    const holders = addresses.flatMap((address) => [
      ...this.facts.nodes
        .filter(({ dnsAddresses }) => dnsAddresses?.includes(canonicalAddress(address) ?? ''))
        .map(({ name }) => name),
      // It may not have reported yet, and offline there are no reports.
      ...(isOwnAddress(address) ? [this.local.nodename] : []),
    ]);
    return [...new Set(holders)].sort();
  }

  as(nodename: string): ClusterEvalContext {
    return new ClusterEvalContext(this.local, this.catalog, this.facts, nodename);
  }
}
