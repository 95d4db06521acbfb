import { conditionsFor, type Reason, type Verdict } from '../../crds/conditions.js';
import type { DnsBackend, DnsBackendStatus, DnsNodeReport } from '../../crds/dns-backend.js';
import type { Roster } from '../../crds/membership.js';
import { hostAndPort, isWorking, memberOf } from '../../src/cluster/membership/members.js';
import { DNS_NODES, endpointsOf, wordsOf } from '../../src/config/dns-backend.js';
import { notServing } from '../../src/dns/backend.js';
import { own } from '../../src/util/records.js';

// Every node writes a backend's status, so this must give all of them the same from the same store.

type Reports = [node: string, report: DnsNodeReport][];

export const isPresent = (roster: Roster | undefined, node: string): boolean =>
  !roster || isWorking(memberOf(roster, node));

const stalled = (reason: Reason, message: string): Verdict => ({ phase: 'stalled', reason, message });

function verdictOf({ spec, metadata }: DnsBackend, present: Reports, isAnyAway: boolean): Verdict {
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
  { nodes, roster }: { nodes: readonly string[]; roster: Roster | undefined },
  now: Date,
): DnsBackendStatus {
  const silent = (message: string): DnsNodeReport => ({ observedGeneration: 0, ...notServing(message) });
  const all: Reports = nodes.map((node) => [
    node,
    isPresent(roster, node)
      ? (own(reports, node) ?? silent('It has yet to report.'))
      : silent('The node is out, or its daemon is not running.'),
  ]);
  const present = all.filter(([node]) => isPresent(roster, node));
  const verdict = verdictOf(backend, present, present.length < all.length);
  return {
    observedGeneration: backend.metadata.generation,
    conditions: conditionsFor(verdict, backend.status?.conditions, now),
    message: verdict.message,
    nodes: Object.fromEntries(all),
  };
}
