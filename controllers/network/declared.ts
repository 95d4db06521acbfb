import type { Network, NetworkLayout } from '../../crds/network.js';
import type { Catalog } from '../../src/config/catalog.js';
import { configured, Evaluator } from '../../src/config/evaluator.js';
import { type NetworkValues, networkKeywords, networkLayoutOf } from '../../src/config/keywords/network.js';
import type { EvalContext } from '../../src/config/language/eval-context.js';
import { parseKeywords } from '../../src/config/language/keyword.js';
import { DEFAULT } from '../../src/config/language/sections.js';
import { contains } from '../../src/util/ip/range.js';

/** What a Network's spec asks for. */
export interface DeclaredNetwork {
  layout: NetworkLayout;
  /** By node, the subnets that the user has chosen. */
  chosen: Map<string, string>;
}

/** The keywords as one node evaluates them. Throws if they are not valid. */
export function valuesOf(network: Network, evalContext: EvalContext, catalog: Catalog): NetworkValues {
  const { texts } = new Evaluator(configured(network), evalContext, catalog).texts(DEFAULT, networkKeywords);
  return parseKeywords(networkKeywords, texts);
}

export function declareNetwork(
  network: Network,
  evalContext: EvalContext,
  catalog: Catalog,
): DeclaredNetwork {
  const layout = networkLayoutOf(network.metadata.name, valuesOf(network, evalContext, catalog));
  // A node that has yet to join must find its subnet free.
  const scopes = Object.keys(network.spec).flatMap((key) => /^subnet@(.+)/.exec(key)?.[1] ?? []);
  const chosen = new Map<string, string>();
  for (const node of new Set([...evalContext.members, ...scopes])) {
    const { subnet } = valuesOf(network, evalContext.as(node), catalog);
    if (!subnet) continue;
    if (!contains(layout.range, subnet))
      throw new Error(`the subnet of ${node}, ${subnet}, is outside ${layout.range}`);
    chosen.set(node, subnet);
  }
  return { layout, chosen };
}
