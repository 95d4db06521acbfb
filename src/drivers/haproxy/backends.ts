import type { Endpoint } from '../../../crds/instance.js';
import type { Server, ServerChange, SocketAddress } from '../../host/haproxy/master-cli.js';
import { canonicalAddress, isV6 } from '../../util/ip/address.js';
import { isMeant } from '../audience.js';
import type { Target } from './keywords.js';

// Decides how the servers of one backend follow its endpoints. All pure.
//
// A backend has spare servers, which are disabled until they get an endpoint's address. `add server` would need
// none, but in HAProxy 2.4 what it adds has no health check.

export const formatAddress = ({ address, port }: SocketAddress): string =>
  `${isV6(address) ? `[${address}]` : address}:${port}`;

/** Instances report these, so they are checked like any other input. */
export function addressOf(endpoint: Endpoint, target: Target): SocketAddress | undefined {
  const [address, port = 0] = [canonicalAddress(endpoint.address), target.port ?? endpoint.port];
  return address && Number.isInteger(port) && port > 0 && port < 65_536 ? { address, port } : undefined;
}

function addressesOf(endpoints: readonly Endpoint[], target: Target): Map<string, SocketAddress> {
  const addresses = endpoints.flatMap((endpoint) => addressOf(endpoint, target) ?? []);
  return new Map(addresses.map((address) => [formatAddress(address), address]));
}

export const readyAddresses = (endpoints: readonly Endpoint[], target: Target): Map<string, SocketAddress> =>
  addressesOf(
    endpoints.filter((endpoint) => endpoint.state === 'ready' && isMeant(endpoint, target)),
    target,
  );

/** `isFull` means that an endpoint is left without a server, which takes a reload. */
export function planServers(
  servers: readonly Server[],
  ready: ReadonlyMap<string, SocketAddress>,
): { changes: ServerChange[]; isFull: boolean } {
  const missing = new Map(ready);
  const [enabling, disabling, spares]: [ServerChange[], ServerChange[], Server[]] = [[], [], []];
  for (const server of servers) {
    const { backend, name, state, connections } = server;
    if (missing.delete(formatAddress(server))) {
      if (state === 'disabled') enabling.push({ backend, name, action: 'enable' });
    } else if (state !== 'disabled') disabling.push({ backend, name, action: 'disable' });
    // One that still has connections keeps its address, by which a drain counts them.
    else if (connections === 0) spares.push(server);
  }
  const moves = [...missing.values()].flatMap((to, index): ServerChange[] => {
    const { backend, name } = spares[index] ?? {};
    if (!backend || !name) return [];
    return [
      { backend, name, action: 'move', to },
      { backend, name, action: 'enable' },
    ];
  });
  // In this order, so that the backend is not empty for a moment.
  return { changes: [...enabling, ...moves, ...disabling], isFull: missing.size > spares.length };
}

/** Whether a leaving endpoint has a connection, or may get one, through these servers. */
export function isInUse(
  leaving: Endpoint,
  { target, endpoints }: { target: Target; endpoints: readonly Endpoint[] },
  busy: readonly SocketAddress[],
): boolean {
  const own = addressOf(leaving, target);
  // Their connections cannot be told apart, and would never end.
  if (own && readyAddresses(endpoints, target).has(formatAddress(own))) return false;
  const others = addressesOf(
    endpoints.filter((endpoint) => endpoint !== leaving),
    target,
  );
  // A change of its `endpoint_port` is reported before the old process stops, so any port may be its own.
  const mayBeOwn = (server: SocketAddress): boolean =>
    server.port === own?.port || !others.has(formatAddress(server));
  return busy.some((server) => server.address === canonicalAddress(leaving.address) && mayBeOwn(server));
}

/**
 * The servers of a primary's backend whose connections lead to a node that is no longer the primary. Their clients
 * would hang on a dead host, or have their writes refused by a replica.
 */
export function deposedAmong(
  servers: readonly Server[],
  target: Target,
  endpoints: readonly Endpoint[],
): Server[] {
  const isForPrimary = target.role ? target.role === 'primary' : endpoints.some(({ role }) => role);
  if (!isForPrimary) return [];
  const primaries = endpoints
    .filter(({ role }) => role === 'primary')
    .map(({ address }) => canonicalAddress(address));
  return servers.filter(({ address, connections }) => connections > 0 && !primaries.includes(address));
}
