// What `ip` says about devices and their addresses.

export interface LinkAddress {
  address: string;
  prefix: number;
  label?: string;
  isGlobal: boolean;
  /** An IPv4 address that came after another of the same subnet, and hangs on that one. */
  isSecondary: boolean;
}

export interface Link {
  index: number;
  name: string;
  otherNames: string[];
  isUp: boolean;
  hasCarrier: boolean;
  /** Absent unless it is Ethernet with ARP, where there are neighbours to ask and to tell. */
  mac?: string;
  mtu?: number;
  /** The bridge or bond that it is a port of. */
  master?: string;
  addresses: LinkAddress[];
}

interface PrintedLink {
  ifindex: number;
  ifname: string;
  altnames?: string[];
  flags: string[];
  link_type?: string;
  address?: string;
  mtu?: number;
  master?: string;
  addr_info?: { local?: string; prefixlen: number; label?: string; scope?: string; secondary?: boolean }[];
}

/** Reads the output of `ip -json address show`. */
export function parseLinks(json: string): Link[] {
  return (JSON.parse(json) as PrintedLink[]).map(({ flags, addr_info = [], ...link }) => ({
    index: link.ifindex,
    name: link.ifname,
    otherNames: link.altnames ?? [],
    isUp: flags.includes('UP'),
    hasCarrier: flags.includes('LOWER_UP'),
    mac: link.link_type === 'ether' && !flags.includes('NOARP') ? link.address : undefined,
    mtu: link.mtu,
    master: link.master,
    addresses: addr_info.flatMap(({ local, prefixlen, label, scope, secondary = false }) =>
      local
        ? { address: local, prefix: prefixlen, label, isGlobal: scope === 'global', isSecondary: secondary }
        : [],
    ),
  }));
}

export function findLink(links: readonly Link[], name: string): Link | undefined {
  return links.find((link) => link.name === name || link.otherNames.includes(name));
}

/** Whether a line of `ip -oneline monitor` may say something that `links` does not. */
export function isNews(event: string, links: readonly Link[]): boolean {
  const [, deleted, index, address, prefix] =
    /^(Deleted )?(\d+): \S+\s+inet6? ([^\s/]+)\/(\d+) /.exec(event) ?? [];
  if (address === undefined) return true;
  const known = links
    .find((link) => link.index === Number(index))
    ?.addresses.find((other) => other.address === address && other.prefix === Number(prefix));
  return deleted ? known !== undefined : known?.isSecondary !== event.includes(' secondary ');
}

/** The complaints of `ip -force -batch -`, by the number of the line, from 1. */
export function parseFailures(stderr: string): Map<number, string> {
  const failures = [...stderr.matchAll(/([\s\S]*?)Command failed -:(\d+)/g)];
  return new Map(failures.map(([, why = '', line]) => [Number(line), why.trim().replaceAll('\n', '; ')]));
}
