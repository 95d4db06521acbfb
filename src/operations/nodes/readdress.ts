import type { ClusterNode } from '../../cluster/cluster-node.js';
import { EtcdProcess } from '../../cluster/etcd/etcd-process.js';
import { assertEndpointFree } from '../../cluster/membership/members.js';
import { checkedEndpoint, hasLostAddress } from '../../cluster/peers/ports.js';
import { renewCertificate } from '../../cluster/pki/renewal.js';
import { KedgeError } from '../../errors.js';
import type { ApiContext } from '../context.js';

/** Gives this member another address. Returns what is left to do once its store is closed. */
export async function readdress(
  { host, keys }: ApiContext,
  { identity, membership }: ClusterNode,
  text: string,
): Promise<() => Promise<void>> {
  // Its etcd may be needed for the quorum until the others have learned where it went.
  if (!(await hasLostAddress(identity)))
    throw new KedgeError(
      'precondition',
      `this host still has ${identity.address}, its address in the cluster; take that off the host first`,
    );
  const endpoint = await checkedEndpoint(text, identity.port);
  assertEndpointFree(membership, identity.node, endpoint);
  await renewCertificate({ paths: host.paths, identity }, keys, endpoint.address);
  // One that was running when the address went is still listening there.
  return () => new EtcdProcess(host).stop(0);
}
