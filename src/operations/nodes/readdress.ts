import { instanceKind } from '../../../crds/instance.js';
import type { ClusterNode } from '../../cluster/cluster-node.js';
import { EtcdProcess } from '../../cluster/etcd/etcd-process.js';
import { assertEndpointFree } from '../../cluster/membership/members.js';
import { checkedEndpoint } from '../../cluster/peers/ports.js';
import { renewCertificate } from '../../cluster/pki/renewal.js';
import { formatPath, ownerPath } from '../../config/language/object-path.js';
import { invalid } from '../../errors.js';
import { canonicalAddress } from '../../util/ip/address.js';
import { isLoopback } from '../../util/ip/own-addresses.js';
import type { ApiContext } from '../context.js';

function assertFitForNode(
  { mirror }: ApiContext,
  { identity, membership }: ClusterNode,
  address: string,
): void {
  const others = Object.entries(membership.members).filter(([name]) => name !== identity.node);
  if (isLoopback(address) && others.some(([, other]) => !isLoopback(other.address)))
    throw invalid(`the other nodes cannot reach ${address}`);
  const user = mirror
    .list(instanceKind)
    .find(({ status }) =>
      Object.values(status?.resources ?? {}).some(({ info }) => info?.ipaddr === address),
    );
  if (user)
    throw invalid(`${address} belongs to ${formatPath(ownerPath(user))}, and goes wherever that does`);
}

/** Gives this member another address. Returns what is left to do once its store is closed. */
export async function readdress(
  api: ApiContext,
  cluster: ClusterNode,
  text: string,
): Promise<() => Promise<void>> {
  const { host, keys } = api;
  const { identity, membership } = cluster;
  if (canonicalAddress(text) === identity.address) return async () => {};
  const endpoint = await checkedEndpoint(text, identity.port);
  assertFitForNode(api, cluster, endpoint.address);
  assertEndpointFree(membership, identity.node, endpoint);
  await renewCertificate({ paths: host.paths, identity }, keys, endpoint.address);
  // One that runs is still listening at the old address.
  return () => new EtcdProcess(host).stop(0);
}
