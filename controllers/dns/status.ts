import { type ActiveCondition, conditionsFor, type Reason } from '../../crds/conditions.js';
import type { DnsBackend, DnsBackendStatus, DnsNodeReport } from '../../crds/dns-backend.js';
import type { MembershipSpec } from '../../crds/membership.js';
import { hostAndPort, isWorking, memberOf } from '../../src/cluster/membership/members.js';
import { DNS_NODES, endpointsOf, wordsOf } from '../../src/config/dns-backend.js';
import { notServing } from '../../src/dns/backend.js';
import { own } from '../../src/util/records.js';

// Every node writes a backend's status, so this must give all of them the same from the same store.

type Reports = [node: string, report: DnsNodeReport][];

export const isPresent = (membership: MembershipSpec | undefined, node: string): boolean =>
  !membership || isWorking(memberOf(membership, node));

const stalled = (reason: Reason, message: string): ActiveCondition => ({ phase: 'stalled', reason, message });

function conditionOf({ spec, metadata }: DnsBackend, present: Reports, isAnyAway: boolean): ActiveCondition {
  const [late] = present.find(([, report]) => report.observedGeneration !== metadata.generation) ?? [];
  if (late) return { phase: 'reconciling', reason: 'Opening', message: `Waiting for ${late} to report.` };
  const faulty = present.find(([, { hasFault }]) => hasFault);
  if (faulty) return stalled('Failed', `On ${faulty[0]}: ${faulty[1].message}`);
  if (present.length === 0 && !isAnyAway) {
    const message = wordsOf(spec.nodes).includes(DNS_NODES)
      ? 'No node holds an address of cluster.dns; add one that a node has.'
      : 'No node matches `nodes`; change it, or label a node.';
    return stalled('NoNode', message);
  }
  const served = present.flatMap(([, { endpoints }]) => endpoints);
  const unheld = endpointsOf(spec.listen).find((endpoint) => !served.includes(hostAndPort(endpoint)));
  if (unheld && !isAnyAway)
    return stalled(
      'NoAddress',
      `None of its nodes holds ${unheld.address}; add the address, or change \`listen\`.`,
    );
  const listening = present.flatMap(([node, report]) => (report.listening ? node : []));
  if (listening.length === 0) return stalled('NoNode', 'The nodes that could serve it are away.');
  return { phase: 'ready', reason: 'Listening', message: `Listening on ${listening.join(', ')}.` };
}

/** `reports` holds the last word of each node, and `nodes` are those that are to serve the backend. */
export function backendStatus(
  backend: DnsBackend,
  reports: Readonly<Record<string, DnsNodeReport>>,
  { nodes, membership }: { nodes: readonly string[]; membership: MembershipSpec | undefined },
  now: Date,
): DnsBackendStatus {
  const silent = (message: string): DnsNodeReport => ({ observedGeneration: 0, ...notServing(message) });
  const all: Reports = nodes.map((node) => [
    node,
    isPresent(membership, node)
      ? (own(reports, node) ?? silent('It has yet to report.'))
      : silent('The node is out, or its daemon is not running.'),
  ]);
  const present = all.filter(([node]) => isPresent(membership, node));
  const condition = conditionOf(backend, present, present.length < all.length);
  return {
    observedGeneration: backend.metadata.generation,
    conditions: conditionsFor(condition, backend.status?.conditions, now),
    message: condition.message,
    nodes: Object.fromEntries(all),
  };
}
