import { isIP } from 'node:net';
import { absolutePath, expected, integer, size, string } from '../../config/language/converters.js';
import type { Keywords, KeywordType } from '../../config/language/keyword.js';

const resourceName: KeywordType<string> = {
  name: 'name',
  parse(text) {
    if (!/^\w[\w.-]{0,126}$/.test(text) || text === 'all')
      throw expected('a name of letters, digits and . _ - other than `all`', text);
    return text;
  },
};

const address: KeywordType<string> = {
  name: 'address',
  parse(text) {
    if (!isIP(text)) throw expected('an IPv4 or IPv6 address', text);
    return text;
  },
};

export const drbdKeywords = {
  res: {
    type: resourceName,
    required: true,
    inherit: 'never',
    scopable: false,
    example: '{fqdn}',
    text: "DRBD's name for the resource, which must be unique in the cluster, and cannot change.",
  },
  disk: {
    type: absolutePath,
    required: true,
    inherit: 'never',
    example: '{disk#1.exposed_devs[0]}',
    text: "The device that holds this node's copy. It must be blank, or a copy already. A resource that provides it needs `standby = true`.",
  },
  addr: {
    type: address,
    inherit: 'never',
    live: true,
    example: '10.1.0.1',
    text: "This node's address for replication, so it needs a scope. Unset, it is the node's address in the cluster.",
  },
  port: {
    type: integer(1, 65_535),
    inherit: 'never',
    live: true,
    scopable: false,
    text: 'The port for replication on both nodes. Unset, it stays as it is, and a new resource gets one from 7289 on.',
  },
  resync_rate: {
    type: size,
    default: '100m',
    inherit: 'never',
    live: true,
    text: 'The most that a resync copies in a second.',
  },
  max_peers: {
    type: integer(1, 1),
    inherit: 'never',
    live: true,
    text: 'Kedge keeps two copies, so this can only be 1.',
  },
  network: {
    type: string,
    inherit: 'never',
    live: true,
    whyUnsupported: "to replicate over another network, set each node's address in it with addr@NODE",
    text: 'A Network to replicate over. Not supported: set `addr` for each node.',
  },
  template: {
    type: string,
    inherit: 'never',
    live: true,
    whyUnsupported: "Kedge writes all of DRBD's configuration itself",
    text: "A template for DRBD's configuration. Not supported.",
  },
} as const satisfies Keywords;
