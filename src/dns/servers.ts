import { type DnsBackend, dnsBackendKind } from '../../crds/dns-backend.js';
import type { Endpoint } from '../../crds/membership.js';
import { nodeKind } from '../../crds/node.js';
import { DNS_PORT, servingNodes } from '../config/dns-backend.js';
import type { EvalContext } from '../config/language/eval-context.js';
import { splitOnSpace } from '../config/language/words.js';
import type { Reader } from '../runtime/controller.js';
import { canonicalAddress } from '../util/ip/address.js';
import { isLoopback } from '../util/ip/own-addresses.js';
import { own } from '../util/records.js';
import { listeningHere } from './listening.js';
import { canonicalName } from './names.js';
import type { ZoneSettings } from './records.js';

// The addresses at which the cluster's names are answered.

export function declaredServers(evalContext: EvalContext): string[] {
  return splitOnSpace(evalContext.setting('cluster', 'dns') ?? '').flatMap(
    (text) => canonicalAddress(text) ?? [],
  );
}

function advertisedBy(backends: readonly DnsBackend[]): Endpoint[] {
  const reports = backends.flatMap(({ status }) => Object.values(status?.nodes ?? {}));
  return reports.flatMap(({ advertised }) => advertised);
}

const addressesOf = (endpoints: readonly Endpoint[]): string[] => endpoints.map(({ address }) => address);

/** The name servers are those of `cluster.dns`, then the builtin ones: on loopback only if there is no other. */
export function zoneSettingsOf(evalContext: EvalContext, backends: readonly DnsBackend[]): ZoneSettings {
  const builtin = addressesOf(advertisedBy(backends)).sort();
  const reachable = [...declaredServers(evalContext), ...builtin.filter((address) => !isLoopback(address))];
  return {
    apex: canonicalName(evalContext.setting('cluster', 'name') ?? 'default'),
    servers: [...new Set(reachable.length > 0 ? reachable : builtin)],
  };
}

/** What a backend that was applied along with a container is about to report, as that will not ask again. */
function advertisedHere(backend: DnsBackend, node: string, reader: Reader): Endpoint[] {
  const report = own(backend.status?.nodes, node);
  if (report?.observedGeneration === backend.metadata.generation && (report.listening || report.hasFault))
    return report.advertised;
  if (!servingNodes(backend.spec, reader.list(nodeKind)).includes(node)) return [];
  return listeningHere(backend.spec, undefined).map(({ advertised }) => advertised);
}

/** For a container's resolv.conf, which takes no port: `cluster.dns`, this node's builtin servers, the others'. */
export function resolverAddresses(evalContext: EvalContext, reader: Reader): string[] {
  const backends = reader.list(dnsBackendKind);
  const reachable = (endpoints: Endpoint[]): string[] =>
    addressesOf(endpoints.filter(({ address, port }) => port === DNS_PORT && !isLoopback(address))).sort();
  const here = backends.flatMap((backend) => advertisedHere(backend, evalContext.nodename, reader));
  return [
    ...new Set([...declaredServers(evalContext), ...reachable(here), ...reachable(advertisedBy(backends))]),
  ];
}
