import { once } from 'node:events';
import { connect } from 'node:net';
import type { Endpoint } from '../../crds/membership.js';
import { endpointOf, PORTS } from '../cluster/membership/members.js';
import { DEFAULT_FIRST_PORT, tryListening } from '../cluster/peers/ports.js';
import { parseAddress } from '../config/language/address.js';
import { hasCode } from '../errors.js';
import type { ClusterMember, DescribeResponse } from '../gen/kedge/v1/cluster_service.js';
import { error, type Finding, note, ok, orElse } from './finding.js';

const CONNECT_MS = 2000;
const USES = Object.keys(PORTS) as (keyof typeof PORTS)[];
const PURPOSES: Record<keyof typeof PORTS, string> = {
  api: 'the peer API',
  beats: 'beats',
  etcdClients: "etcd's clients",
  etcdPeers: "etcd's peers",
  syncs: 'syncs',
};

/** A refusal is an answer too: the way is open, and a port such as that of syncs is only sometimes in use. */
async function isReached({ address, port }: Endpoint, mayRefuse: boolean): Promise<boolean> {
  const socket = connect({ host: address, port });
  try {
    await once(socket, 'connect', { signal: AbortSignal.timeout(CONNECT_MS) });
    return true;
  } catch (cause) {
    return mayRefuse && hasCode(cause, 'ECONNREFUSED');
  } finally {
    socket.destroy();
  }
}

async function checkPeer({ name, address, etcd }: ClusterMember): Promise<Finding[]> {
  const { host = '', port = 0 } = parseAddress(address) ?? {};
  const probes = USES.filter((use) => etcd || !use.startsWith('etcd')).map(async (use) => {
    const at = endpointOf({ address: host, port }, use);
    return (await isReached(at, use === 'syncs')) ? [] : [`${at.port} (${PURPOSES[use]})`];
  });
  const shut = (await Promise.all(probes)).flat();
  if (shut.length === 0) return [];
  const remedy = `Let TCP ports ${port} to ${port + USES.length - 1} through between all nodes.`;
  return [error('ports', `${name} cannot be reached at ${host} on ${shut.join(', ')}.`, remedy)];
}

async function checkFreeForCluster(): Promise<Finding[]> {
  const ports = USES.map((_, index) => DEFAULT_FIRST_PORT + index);
  const probes = ports.map((port) =>
    tryListening({ address: '0.0.0.0', port }).then(
      () => [],
      () => [port],
    ),
  );
  const taken = (await Promise.all(probes)).flat();
  if (taken.length === 0) return [ok('ports', `${ports[0]} to ${ports.at(-1)} are free for a cluster.`)];
  const remedy = 'Give `cluster init` or `cluster join` another --port.';
  return [
    note('ports', `Of the ports that a cluster takes by default, ${taken.join(', ')} cannot be had.`, remedy),
  ];
}

/** From this host: the other members' ports, or on a lone node those that a cluster would take. */
export async function checkPorts(cluster: DescribeResponse | undefined): Promise<Finding[]> {
  if (!cluster?.isClustered) return checkFreeForCluster();
  const peers = cluster.members.filter(
    ({ name, state, hasLostAddress }) => name !== cluster.node && state === 'up' && !hasLostAddress,
  );
  if (peers.length === 0) return [];
  const findings = (await Promise.all(peers.map(checkPeer))).flat();
  return orElse(findings, ok('ports', `This node reaches ${peers.map(({ name }) => name).join(', ')}.`));
}
