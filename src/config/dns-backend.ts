import { BlockList } from 'node:net';
import type { DnsBackendSpec } from '../../crds/dns-backend.js';
import type { Endpoint } from '../../crds/membership.js';
import type { Node } from '../../crds/node.js';
import { canonicalAddress, isV6 } from '../util/ip/address.js';
import { parseAddress } from './language/address.js';
import { expected } from './language/converters.js';
import { selectNodes } from './language/node-selector.js';

// The fields of a DnsBackend, as values.

export const DNS_PORT = 53;
export const DNS_NODES = '{dnsnodes}';

export function wordsOf(value: string | readonly string[] | undefined): string[] {
  return [value ?? []].flat().flatMap((text) => text.split(/[\s,]+/).filter(Boolean));
}

function parseEndpoint(text: string): Endpoint {
  const { host = text, port = DNS_PORT } = parseAddress(text) ?? {};
  const address = canonicalAddress(host);
  if (!address || port === 0) throw expected('IP, IP:PORT or [IPV6]:PORT', text);
  return { address, port };
}

export const endpointsOf = (value: DnsBackendSpec['listen']): Endpoint[] => wordsOf(value).map(parseEndpoint);

export const isWildcard = (address: string): boolean => address === '0.0.0.0' || address === '::';

/** Gives the test of whether an address is in one of the networks. A bare address stands for itself. */
export function networksOf(value: DnsBackendSpec['allow_transfer']): (address: string) => boolean {
  // A list for each family, as one list takes ::/0 to hold all of IPv4 too.
  const lists = { ipv4: new BlockList(), ipv6: new BlockList() };
  const familyOf = (address: string) => (isV6(address) ? 'ipv6' : 'ipv4');
  for (const text of wordsOf(value)) {
    const [, base = '', digits] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
    const longest = isV6(base) ? 128 : 32;
    const prefix = Number(digits ?? longest);
    if (!canonicalAddress(base) || prefix > longest) throw expected('a network such as 10.0.0.0/16', text);
    lists[familyOf(base)].addSubnet(base, prefix, familyOf(base));
  }
  return (address) => lists[familyOf(address)].check(address, familyOf(address));
}

/** The nodes that are to serve a backend. It rests on the store alone, so that all nodes agree. */
export function servingNodes(spec: DnsBackendSpec, nodes: readonly Node[]): string[] {
  const holders = nodes.flatMap(({ metadata, status }) => (status?.dnsAddresses ? metadata.name : []));
  const terms = wordsOf(spec.nodes ?? '*').flatMap((term) => (term === DNS_NODES ? holders : term));
  const known = nodes.map(({ metadata: { name, labels = {} } }) => ({ name, labels }));
  return selectNodes(terms, known).sort();
}
