import { BlockList, isIP, SocketAddress } from 'node:net';

export function isV6(address: string): boolean {
  return address.includes(':');
}

const familyOf = (address: string): 'ipv4' | 'ipv6' => (isV6(address) ? 'ipv6' : 'ipv4');

/** The spelling that the kernel's tools print, if the text is an address. */
export function canonicalAddress(text: string): string | undefined {
  if (!isIP(text) || text.includes('%')) return undefined;
  return new SocketAddress({ address: text, family: familyOf(text) }).address;
}

export function bytesOf(address: string): Buffer {
  if (!isV6(address)) return Buffer.from(address.split('.').map(Number));
  const hexOf = (group: string): string =>
    group.includes('.') ? bytesOf(group).toString('hex') : group.padStart(4, '0');
  const [head = '', tail = ''] = address
    .split('::')
    .map((half) => half.split(':').filter(Boolean).map(hexOf).join(''));
  return Buffer.from(head + tail.padStart(32 - head.length, '0'), 'hex');
}

export function isInSubnet(address: string, subnet: { address: string; prefix: number }): boolean {
  if (isV6(address) !== isV6(subnet.address)) return false;
  const list = new BlockList();
  list.addSubnet(subnet.address, subnet.prefix, familyOf(address));
  return list.check(address, familyOf(address));
}
