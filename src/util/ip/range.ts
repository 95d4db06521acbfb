import { bytesOf, canonicalAddress, isV6 } from './address.js';

// Arithmetic on ranges of addresses, which are passed around as text such as 10.22.0.0/16.

export interface Bounds {
  first: bigint;
  last: bigint;
  prefix: number;
  bits: 32 | 128;
}

export const numberOf = (address: string): bigint => BigInt(`0x${bytesOf(address).toString('hex')}`);

export function addressAt(number: bigint, bits: Bounds['bits']): string {
  const hex = number.toString(16).padStart(bits / 4, '0');
  if (bits === 32) return Buffer.from(hex, 'hex').join('.');
  return canonicalAddress(hex.replace(/.{4}(?!$)/g, '$&:')) as string;
}

/** The address may be any one of the range. */
export function boundsOf(range: string): Bounds {
  const [address = '', length] = range.split('/');
  const [bits, prefix] = [isV6(address) ? 128 : 32, Number(length)] as const;
  const hostPart = (1n << BigInt(bits - prefix)) - 1n;
  const first = numberOf(address) & ~hostPart;
  return { first, last: first | hostPart, prefix, bits };
}

/** The range that an address with a prefix length lies in. */
export function rangeOf(address: string, prefix: number): string {
  const { first, bits } = boundsOf(`${address}/${prefix}`);
  return `${addressAt(first, bits)}/${prefix}`;
}

export function overlap(one: string, other: string): boolean {
  const [a, b] = [boundsOf(one), boundsOf(other)];
  return a.bits === b.bits && a.first <= b.last && b.first <= a.last;
}

export function contains(outer: string, inner: string): boolean {
  return overlap(outer, inner) && boundsOf(outer).prefix <= boundsOf(inner).prefix;
}

/** The first subnet that overlaps none of `taken`, looking from the end of `after` and then from the start. */
export function freeSubnet(
  range: string,
  prefix: number,
  taken: readonly string[],
  after?: string,
): string | undefined {
  const { first, last, bits } = boundsOf(range);
  const size = 1n << BigInt(bits - prefix);
  const following = (subnet: string): bigint => (boundsOf(subnet).last / size + 1n) * size;
  for (let at of after ? [following(after), first] : [first]) {
    while (at <= last) {
      const subnet = `${addressAt(at, bits)}/${prefix}`;
      const inTheWay = taken.find((other) => overlap(other, subnet));
      if (!inTheWay) return subnet;
      at = following(inTheWay);
    }
  }
  return undefined;
}
