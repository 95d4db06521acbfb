import type { ActiveCondition, Reason } from '../../crds/conditions.js';
import type { Allotment } from '../../crds/network.js';
import { freeSubnet, overlap } from '../../src/util/ip/range.js';
import { isEmpty, own, sameJson } from '../../src/util/records.js';
import type { DeclaredNetwork } from './declared.js';

// Which node has which part of a network. A pure function of a snapshot.

export interface NetworkSnapshot {
  before: Allotment;
  /** Or why the spec is not valid. Absent once the network is being deleted. */
  declared: DeclaredNetwork | string | undefined;
  /** The members that run services, whether they are up or not. */
  nodes: readonly string[];
  /** The ranges in force of the other networks, by name. */
  others: ReadonlyMap<string, string>;
  /** The instances that report an address of this network, or did when their node was last heard. */
  users(): string[];
}

export interface Decision {
  allotment: Allotment;
  condition: ActiveCondition;
}

const stalled = (reason: Reason, message: string): ActiveCondition => ({ phase: 'stalled', reason, message });

function listed(names: readonly string[]): string {
  return `${names.slice(0, 3).join(', ')}${names.length > 3 ? ` and ${names.length - 3} more` : ''}`;
}

/** Gives a subnet to each node that has none, as far as there are any. */
function filled(held: Allotment, nodes: readonly string[], chosen = new Map<string, string>()): Allotment {
  const { layout } = held;
  const next = { ...held, subnets: { ...held.subnets } };
  for (const node of nodes) {
    if (!layout || own(next.subnets, node)) continue;
    const taken = Object.values(next.subnets);
    const subnet =
      chosen.get(node) ??
      freeSubnet(layout.range, layout.nodePrefix, [...taken, ...chosen.values()], next.lastSubnet);
    if (!subnet || taken.some((other) => overlap(other, subnet))) continue;
    next.subnets[node] = subnet;
    next.lastSubnet = subnet;
  }
  return next;
}

function inForce(held: Allotment, { layout, chosen }: DeclaredNetwork, nodes: readonly string[]): Decision {
  const allotment = filled({ ...held, layout }, nodes, chosen);
  const [without] = nodes.filter((node) => !own(allotment.subnets, node));
  if (!without) {
    const message = `Each node has a subnet of ${layout.range}.`;
    return { allotment, condition: { phase: 'ready', reason: 'Allotted', message } };
  }
  const why = chosen.has(without)
    ? `another node has part of ${chosen.get(without)}; change subnet@${without}`
    : `${layout.range} has none left; widen network, or lower ips_per_node`;
  return { allotment, condition: stalled('NoSubnet', `${without} has no subnet, as ${why}.`) };
}

function differs(held: Allotment, { layout, chosen }: DeclaredNetwork): boolean {
  const isMoved = ([node, subnet]: [string, string]): boolean => (chosen.get(node) ?? subnet) !== subnet;
  return !sameJson(held.layout, layout) || Object.entries(held.subnets).some(isMoved);
}

/** Gives nothing once a network that is being deleted may go. */
export function decide({ before, declared, nodes, others, users }: NetworkSnapshot): Decision | undefined {
  // A node that is only down may still have its addresses. One that has left the cluster has none.
  const subnets = Object.fromEntries(Object.entries(before.subnets).filter(([node]) => nodes.includes(node)));
  const held: Allotment = { layout: before.layout, lastSubnet: before.lastSubnet, subnets };
  const unchanged = (condition: ActiveCondition): Decision => ({ allotment: filled(held, nodes), condition });

  if (typeof declared === 'string')
    return unchanged(stalled('InvalidConfig', `The configuration is not valid: ${declared}.`));
  if (declared && !differs(held, declared)) return inForce(held, declared, nodes);
  const rival = [...others].find(([, range]) => declared && overlap(range, declared.layout.range));
  if (declared && rival) {
    const message = `${declared.layout.range} overlaps ${rival[1]} of the network ${rival[0]}; choose another range.`;
    return unchanged(stalled('Overlap', message));
  }
  if (isEmpty(subnets)) return declared && inForce({ subnets }, declared, nodes);

  const using = users();
  if (using.length > 0) {
    const until = `until these are stopped: ${listed(using)}`;
    return unchanged(
      declared
        ? stalled('InUse', `It keeps ${held.layout?.range} and its subnets as they were ${until}.`)
        : { phase: 'reconciling', reason: 'InUse', message: `Its deletion waits ${until}.` },
    );
  }
  const message = `Waiting for the subnets of ${listed(Object.keys(subnets))} to be given back.`;
  return {
    allotment: { ...held, isClosing: true },
    condition: { phase: 'reconciling', reason: 'Closing', message },
  };
}
