import type { DnsBackendSpec } from '../../crds/dns-backend.js';
import type { Endpoint } from '../../crds/membership.js';
import { endpointsOf, isWildcard } from '../config/dns-backend.js';
import { isV6 } from '../util/ip/address.js';
import { isLoopback, isOwnAddress, ownAddresses } from '../util/ip/own-addresses.js';

/** What one word of `listen` means on this node. */
export interface Listening {
  declared: Endpoint;
  sockets: Endpoint[];
  advertised: Endpoint;
}

/**
 * The words of `listen` that this node can serve now. A wildcard gets a socket for each address: Node
 * cannot choose the source of a datagram, and a client drops a reply from an address that it did not ask.
 */
export function listeningHere(spec: DnsBackendSpec, memberAddress: string | undefined): Listening[] {
  const own = ownAddresses();
  return endpointsOf(spec.listen).flatMap((declared) => {
    const { address, port } = declared;
    if (!isWildcard(address))
      return isOwnAddress(address, own) ? { declared, sockets: [declared], advertised: declared } : [];
    const all = own.filter((each) => isV6(each) === isV6(address));
    const main =
      all.find((each) => each === memberAddress) ?? all.find((each) => !isLoopback(each)) ?? all[0];
    const sockets = all.map((each) => ({ address: each, port }));
    return main ? { declared, sockets, advertised: { address: main, port } } : [];
  });
}
