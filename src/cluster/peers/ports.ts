import { type AddressInfo, createServer, isIP, SocketAddress } from 'node:net';
import type { Endpoint } from '../../../crds/membership.js';
import { hasCode, invalid, KedgeError, messageOf } from '../../errors.js';
import { quoted } from '../../util/text.js';
import { endpointOf, PORTS } from '../membership/members.js';

export const DEFAULT_FIRST_PORT = 1220;
const PORT_COUNT = Object.keys(PORTS).length;

/** Gives the port that it had. */
export function tryListening({ address, port }: Endpoint): Promise<number> {
  return new Promise((resolve, reject) => {
    const server = createServer().on('error', reject);
    server.listen(port, address, () => {
      const bound = server.address() as AddressInfo;
      server.close(() => resolve(bound.port));
    });
  });
}

export const freePortOn = (address: string): Promise<number> => tryListening({ address, port: 0 });

/** By a bind, as the list of interfaces also lacks an address whose cable is out. */
export const hasLostAddress = ({ address }: Endpoint): Promise<boolean> =>
  freePortOn(address).then(
    () => false,
    (error: unknown) => hasCode(error, 'EADDRNOTAVAIL'),
  );

/** As a sentence without its full stop. */
export const describeLostAddress = (node: string, { address }: Pick<Endpoint, 'address'>): string =>
  `${node} no longer has ${address}, its address in the cluster; give it back, or run \`kedge cluster readdress --address IP\` there`;

/** The node's place in a cluster, once it is seen that it can listen there. */
export async function checkedEndpoint(text: string, firstPort: number): Promise<Endpoint> {
  const port = firstPort || DEFAULT_FIRST_PORT;
  if (!isIP(text) || text.includes('%'))
    throw invalid(
      `${quoted(text)} is not an IP address; give the one at which the other nodes reach this one`,
    );
  const { address } = new SocketAddress({ address: text, family: isIP(text) === 6 ? 'ipv6' : 'ipv4' });
  if (['0.0.0.0', '::'].includes(address))
    throw invalid(`the other nodes cannot reach ${address}; give one address of this host`);
  if (port < 1 || port + PORT_COUNT > 65_536)
    throw invalid(`the first port must be from 1 to ${65_536 - PORT_COUNT}`);
  for (const use of Object.keys(PORTS) as (keyof typeof PORTS)[]) {
    const at = endpointOf({ address, port }, use);
    await tryListening(at).catch((error: unknown) => {
      if (hasCode(error, 'EADDRNOTAVAIL')) throw invalid(`${address} is not an address of this host`);
      const why = hasCode(error, 'EADDRINUSE') ? 'it is in use' : messageOf(error);
      throw new KedgeError(
        'precondition',
        `cannot listen on port ${at.port} of ${address}: ${why}; a node needs ${PORT_COUNT} in a row, and --port sets the first`,
      );
    });
  }
  return { address, port };
}
