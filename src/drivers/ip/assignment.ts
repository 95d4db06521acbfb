import { findLink, type Link, type LinkAddress } from '../../host/net/links.js';
import { isInSubnet, isV6 } from '../../util/ip/address.js';
import { type AddressValues, LONGEST_LABEL } from './keywords.js';

// Where and how an address goes on the host. Pure functions of the keywords and the links.

/** What a start added. It is the only proof that an address is Kedge's to remove. */
export interface Assignment {
  address: string;
  prefix: number;
  dev: string;
  /** Unlike the name, it follows a device that is renamed, and not one that is made anew. */
  linkIndex: number;
  label?: string;
}

export function findAssigned(
  links: readonly Link[],
  { address, prefix, linkIndex }: Assignment,
): { link: Link; entry: LinkAddress } | undefined {
  const link = links.find(({ index }) => index === linkIndex);
  const entry = link?.addresses.find((other) => other.address === address && other.prefix === prefix);
  return link && entry && { link, entry };
}

export function carrierFault(
  link: Link,
  { check_carrier }: Pick<AddressValues, 'check_carrier'>,
): string | undefined {
  if (!check_carrier || link.hasCarrier) return undefined;
  return link.isUp ? `${link.name} has no carrier` : `${link.name} is down`;
}

/** For an address that the resource did not add. */
export function foreignUse(links: readonly Link[], address: string): string | undefined {
  const link = links.find(({ addresses }) => addresses.some((other) => other.address === address));
  return link && `${address} is on ${link.name} already, and belongs to the host or to another resource`;
}

export function inferPrefix(link: Link, address: string): number {
  const family = link.addresses.filter((other) => isV6(other.address) === isV6(address));
  // Loopback's 127.0.0.1/8 and a link-local /64 say nothing about addresses outside them.
  const model = family.find((other) => isInSubnet(address, other)) ?? family.find(({ isGlobal }) => isGlobal);
  if (model) return model.prefix;
  throw new Error(
    `${link.name} has no IPv${isV6(address) ? 6 : 4} address to take a netmask from; set netmask`,
  );
}

function freeLabel(link: Link): string | undefined {
  const taken = new Set(link.addresses.map(({ label }) => label));
  let index = 1;
  while (taken.has(`${link.name}:${index}`)) index++;
  const label = `${link.name}:${index}`;
  return label.length <= LONGEST_LABEL ? label : undefined;
}

/** Throws if the address cannot be added. */
export function assign(
  links: readonly Link[],
  address: string,
  values: AddressValues,
): { link: Link; assignment: Assignment } {
  const link = findLink(links, values.dev.name);
  if (!link) throw new Error(`there is no device ${values.dev.name}`);
  const foreign = foreignUse(links, address);
  if (foreign) throw new Error(foreign);
  const fault = carrierFault(link, values);
  if (fault) throw new Error(`${fault}; to start regardless, set check_carrier = false`);
  const prefix = values.netmask ?? inferPrefix(link, address);
  if (!isV6(address) && prefix > 32) throw new Error(`netmask ${prefix} is too long for ${address}`);
  const label = isV6(address)
    ? undefined
    : (values.dev.label ?? (values.alias ? freeLabel(link) : undefined));
  return { link, assignment: { address, prefix, dev: link.name, linkIndex: link.index, label } };
}

/** The other IPv4 addresses of the subnet, all of which hang on the first. */
export function subnetMates(link: Link, own: Assignment): LinkAddress[] {
  return link.addresses.filter(
    ({ address, prefix }) => address !== own.address && prefix === own.prefix && isInSubnet(address, own),
  );
}

export function addLine({ address, prefix, dev, label }: Assignment): string {
  // The kernel's own probe takes a second. And as a preferred address, it would become the source of
  // the host's connections, which would break when it moves.
  const options = isV6(address) ? ' nodad preferred_lft 0' : '';
  return `address add ${address}/${prefix} dev ${dev}${label ? ` label ${label}` : ''}${options}`;
}

export function deleteLine({ address, prefix, dev }: Assignment): string {
  return `address del ${address}/${prefix} dev ${dev}`;
}
