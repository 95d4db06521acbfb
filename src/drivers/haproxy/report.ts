import type { Endpoint } from '../../../crds/instance.js';
import type { Server } from '../../host/haproxy/master-cli.js';
import { canonicalAddress } from '../../util/ip/address.js';
import { asksInVain, formatAudience, isMeant, notReplicated } from '../audience.js';
import type { Observation } from '../observation.js';
import { addressOf, formatAddress, isInUse } from './backends.js';
import { backendOf, type Target, targetOfBackend } from './keywords.js';

// What the status says of a running HAProxy. Pure.

/** The servers of the current worker, and those of each old one. */
export interface Snapshot {
  current: readonly Server[];
  old: readonly (readonly Server[])[];
}

type EndpointsOf = (service: string) => readonly Endpoint[] | undefined;

export const targetsIn = (servers: readonly Server[]): Target[] =>
  [...new Set(servers.map(({ backend }) => backend))].map(targetOfBackend);

export const serversOf = (target: Target, servers: readonly Server[]): Server[] =>
  servers.filter(({ backend }) => backend === backendOf(target));

function warningsOf(target: Target, servers: readonly Server[], endpoints: readonly Endpoint[]): string[] {
  if (asksInVain(target, endpoints)) return [notReplicated(target)];
  const unusable = endpoints
    .filter((endpoint) => isMeant(endpoint, target) && !addressOf(endpoint, target))
    .map(({ service, node, address }) =>
      canonicalAddress(address)
        ? `${service} on ${node} gets no traffic, as it has no port; name one here, or set its endpoint_port`
        : `${service} on ${node} gets no traffic, as what it reports is not an IP address`,
    );
  const down = servers
    .filter(({ state }) => state === 'down')
    .map((server) => `${formatAudience(target)} takes no connection at ${formatAddress(server)}`);
  return [...unusable, ...down];
}

function lackOf(
  target: Target,
  servers: readonly Server[],
  endpoints: readonly Endpoint[] = [],
): string | undefined {
  if (servers.some(({ state }) => state === 'up')) return undefined;
  const ready = endpoints.filter(({ state }) => state === 'ready');
  if (asksInVain(target, endpoints)) return notReplicated(target);
  const wanted = target.role ?? (endpoints.some(({ role }) => role) ? 'primary' : 'endpoint');
  return warningsOf(target, servers, ready)[0] ?? `${target.service} has no ready ${wanted}`;
}

export function reportOf(
  { current, old }: Snapshot,
  endpointsOf: EndpointsOf,
): Observation & { follows: string[]; isDraining: boolean } {
  const busy = [
    ...current.filter(({ state, connections }) => state !== 'disabled' || connections > 0),
    ...old.flat().filter(({ connections }) => connections > 0),
  ];
  // A service whose route has gone is followed for as long as an old worker has connections to it.
  const targets = targetsIn([...current, ...busy]);
  const tickets = new Set<string>();
  // An old worker that lists no servers may have connections to any of them.
  const isBlind = old.some((servers) => servers.length === 0);
  const held = new Set<string>();
  for (const target of targets) {
    const endpoints = endpointsOf(target.service) ?? [];
    for (const endpoint of endpoints) {
      if (endpoint.state !== 'leaving' || !endpoint.ticket) continue;
      tickets.add(endpoint.ticket);
      if (isBlind || isInUse(endpoint, { target, endpoints }, serversOf(target, busy)))
        held.add(endpoint.ticket);
    }
  }
  const backends = targetsIn(current).map(
    (target) => [target, serversOf(target, current), endpointsOf(target.service) ?? []] as const,
  );
  const lacks = backends.flatMap((backend) => lackOf(...backend) ?? []);
  const warnings = new Set([...lacks, ...backends.flatMap((backend) => warningsOf(...backend))]);
  const drained = [...tickets].filter((ticket) => !held.has(ticket)).sort();
  return {
    status: 'up',
    follows: [...new Set(targets.map(({ service }) => service))].sort(),
    drained: drained.length > 0 ? drained : undefined,
    lack: lacks[0],
    log: [...warnings].map((message) => ({ level: 'warn', message })),
    isDraining: held.size > 0,
  };
}
