import { DEFAULT_NETWORK, DEFAULT_RANGE, type NetworkLayout } from '../../../crds/network.js';
import { canonicalAddress, isV6 } from '../../util/ip/address.js';
import { boundsOf, overlap, rangeOf } from '../../util/ip/range.js';
import { expected, integer, oneOf, string } from '../language/converters.js';
import type { Keywords, KeywordType, Values } from '../language/keyword.js';
import { resourceKeywords } from './resource.js';

const TYPES = ['bridge', 'routed_bridge'];
/** Four addresses: the subnet's own, the gateway, one container and the broadcast. */
const FEWEST_HOST_BITS = 2;
const USUAL_HOST_BITS = 10;
/** A small range is cut into eight. */
const FEWEST_NODE_BITS = 3;
const RESERVED = ['0.0.0.0/8', '127.0.0.0/8', '224.0.0.0/3', '::/8', 'fe80::/10', 'ff00::/8'];

const range: KeywordType<string> = {
  name: 'range',
  parse(text) {
    const [, base = '', length] = /^([^/]+)\/(\d{1,3})$/.exec(text) ?? [];
    const [address, prefix] = [canonicalAddress(base), Number(length)];
    if (!address || prefix > (isV6(address) ? 128 : 32) - FEWEST_HOST_BITS)
      throw expected('a range of at least 4 addresses, such as 10.40.0.0/16', text);
    const whole = rangeOf(address, prefix);
    if (whole !== `${address}/${prefix}`) throw expected(`the start of a range, as in ${whole}`, text);
    if (RESERVED.some((reserved) => overlap(reserved, whole)))
      throw expected('a range of ordinary unicast addresses', text);
    return whole;
  },
};

export const ipAddress: KeywordType<string> = {
  name: 'address',
  parse(text) {
    const value = canonicalAddress(text);
    if (!value) throw expected('an IP address', text);
    return value;
  },
};

export const networkKeywords = {
  type: {
    type: {
      ...string,
      candidates: TYPES,
      unsupported: (text: string) => (TYPES.includes(text) ? undefined : text),
    },
    default: 'bridge',
    scopable: false,
    text: 'On a `bridge` network an address is reached from its own node only; on a `routed_bridge`, from every node.',
  },
  network: {
    type: range,
    scopable: false,
    example: '10.40.0.0/16',
    text: `The IPv4 or IPv6 range. Only the network \`default\` may leave it out, and then has ${DEFAULT_RANGE}.`,
  },
  ips_per_node: {
    type: integer(2 ** FEWEST_HOST_BITS),
    scopable: false,
    example: '256',
    text: "The size of each node's subnet, rounded up to a power of two. Unset, it is 1024, or an eighth of the range if that is less.",
  },
  subnet: {
    type: range,
    example: '10.40.4.0/22',
    text: "As `subnet@NODE`, that node's subnet, in place of one that Kedge chooses.",
  },
  addr: {
    type: ipAddress,
    text: "As `addr@NODE`, where the other nodes send what is for that node's subnet. Unset, it is the node's address in the cluster.",
  },
  tunnel: {
    type: {
      ...oneOf('auto', 'never', 'always'),
      unsupported: (text: string) => (text === 'always' ? text : undefined),
    },
    default: 'auto',
    scopable: false,
    text: 'Kedge makes no tunnels, so `always` is not supported, and a node that is behind a router is reported.',
  },
  comment: resourceKeywords.comment,
} as const satisfies Keywords;

export type NetworkValues = Values<typeof networkKeywords>;

/** Throws if the keywords do not make a network. */
export function networkLayoutOf(name: string, values: NetworkValues): NetworkLayout {
  const { type, ips_per_node, network = name === DEFAULT_NETWORK ? DEFAULT_RANGE : undefined } = values;
  if (type !== 'bridge' && type !== 'routed_bridge')
    throw new Error(`its type ${type} is not supported; use ${TYPES.join(' or ')}`);
  if (!network) throw new Error('it has no range; set network, as in 10.40.0.0/16');
  const { bits, prefix } = boundsOf(network);
  const usual = Math.max(FEWEST_HOST_BITS, Math.min(USUAL_HOST_BITS, bits - prefix - FEWEST_NODE_BITS));
  const nodePrefix = bits - (ips_per_node ? Math.ceil(Math.log2(ips_per_node)) : usual);
  if (nodePrefix < prefix)
    throw new Error(`${network} has fewer than ${ips_per_node} addresses; lower ips_per_node`);
  return { type, range: network, nodePrefix };
}
