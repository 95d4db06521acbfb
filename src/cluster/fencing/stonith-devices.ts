import type { MembershipSpec } from '../../../crds/membership.js';
import { serviceKind } from '../../../crds/service.js';
import type { Catalog } from '../../config/catalog.js';
import type { ClusterEvalContext } from '../../config/cluster-eval-context.js';
import { configuredInForce, Evaluator, GROUP_SCOPES } from '../../config/evaluator.js';
import { isStonithSection, namesDevice, stonithKeywords } from '../../config/keywords/stonith.js';
import type { KeywordTexts } from '../../config/language/keyword.js';
import { formatPath } from '../../config/language/object-path.js';
import { splitScope, splitSectionId } from '../../config/language/sections.js';
import { messageOf } from '../../errors.js';
import type { Reader } from '../../runtime/controller.js';

// Which devices can power a node off. Pure. A device that is taken for the wrong node's would confirm a
// stonith that never happened, so "the other node" is only ever one of exactly two.

export interface DeclaredDevice {
  /** Such as `stonith#n2` or `stonith#1 of web`. */
  name: string;
  texts: KeywordTexts;
  /** Why its keywords cannot be evaluated on this node. */
  fault?: string;
}

export interface Declarations {
  reader: Reader;
  catalog: Catalog;
  membership: MembershipSpec;
  /** As the node that is to use the device sees it. */
  evalContext: ClusterEvalContext;
}

/** One section that is broken must not hide the others. */
function evaluated(evaluator: Evaluator, name: string): DeclaredDevice {
  try {
    return { name, texts: evaluator.texts(name, stonithKeywords).texts };
  } catch (error) {
    return { name, texts: {}, fault: messageOf(error) };
  }
}

/** Keywords for a third node show that it was written for another pair, such as before a node was replaced. */
function isWrittenFor(pair: readonly string[], evaluator: Evaluator, section: string): boolean {
  return [...(evaluator.object.sections.get(section)?.keys() ?? [])].every((key) => {
    const { scope } = splitScope(key);
    return scope === undefined || [...pair, ...GROUP_SCOPES].includes(scope.toLowerCase());
  });
}

/** `nodes` are those of the cluster or the service that has the section. */
function devicesIn(evaluator: Evaluator, nodes: readonly string[], victim: string): DeclaredDevice[] {
  const isPair =
    nodes.length === 2 && nodes.includes(victim) && nodes.includes(evaluator.evalContext.nodename);
  return [...evaluator.object.sections.keys()]
    .filter(isStonithSection)
    .map((name) => evaluated(evaluator, name))
    .filter(({ name, texts, fault }) => {
      if (!fault && !namesDevice(texts)) return false;
      const { index = '' } = splitSectionId(name);
      const named = (texts.node || index).toLowerCase();
      const meansOther = !texts.node && /^\d+$/.test(index) && !nodes.includes(index);
      return named === victim || (meansOther && isPair && isWrittenFor(nodes, evaluator, name));
    });
}

function ofServices({ reader, catalog, evalContext }: Declarations, victim: string): DeclaredDevice[] {
  return reader
    .list(serviceKind)
    .filter(({ spec }) => Object.keys(spec.resources ?? {}).some(isStonithSection))
    .flatMap((service) => {
      const evaluator = new Evaluator(configuredInForce(service), evalContext, catalog);
      try {
        const { nodes, drpnodes } = evaluator.objectValues();
        return devicesIn(evaluator, [...nodes, ...drpnodes], victim).map((device) => ({
          ...device,
          name: `${device.name} of ${formatPath(evaluator.object.path)}`,
        }));
      } catch {
        // Its own status says that it is not valid.
        return [];
      }
    });
}

/** In the order in which they are tried: those of the Cluster and the Node, then those of services. */
export function devicesFor(victim: string, declarations: Declarations): DeclaredDevice[] {
  const { membership, evalContext } = declarations;
  if (victim === evalContext.nodename) return [];
  const hosts = Object.keys(membership.members).filter((node) => !membership.members[node]?.isWitness);
  const all = [...devicesIn(evalContext.evaluator, hosts, victim), ...ofServices(declarations, victim)];
  const distinct = new Map(all.toReversed().map((device) => [JSON.stringify(device.texts), device]));
  return all.filter((device) => distinct.get(JSON.stringify(device.texts)) === device);
}
