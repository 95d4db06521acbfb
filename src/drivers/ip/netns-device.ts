import type { Link } from '../../host/net/links.js';
import { isV6 } from '../../util/ip/address.js';
import type { NetnsValues } from './netns-keywords.js';

// What `ip` is told for each mode of ip.netns. Pure.

export type Mode = Exclude<NetnsValues['mode'], 'ovs'>;

export interface Device {
  mode: Mode;
  /** The host's device, as it was found. */
  parent: Pick<Link, 'name' | 'mac' | 'mtu' | 'isUp'>;
  /** Its name until it is in the container, where the final one cannot clash with the host's. */
  draft: string;
  /** The name of the host's end, in bridge mode. */
  peer: string;
}

/** One step both makes the device and puts it in the namespace, so it is never left on the host. */
export function creationWords({ mode, parent, draft, peer }: Device, pin: string): string[] {
  const inside = ['name', draft, 'netns', pin];
  if (mode === 'dedicated') return ['link', 'set', 'dev', parent.name, ...inside];
  const mtu = parent.mtu ? ['mtu', String(parent.mtu)] : [];
  if (mode === 'bridge') {
    const outside = ['name', peer, ...mtu, 'master', parent.name, 'up'];
    return ['link', 'add', ...outside, 'type', 'veth', 'peer', ...inside, ...mtu];
  }
  const [type = '', flavour = 'bridge'] = mode.split('-');
  return ['link', 'add', 'link', parent.name, ...inside, 'type', type, 'mode', flavour];
}

export function raisingLines({ draft }: Device, nsdev: string, { macaddr }: NetnsValues): string[] {
  return [
    `link set dev ${draft} name ${nsdev}${macaddr ? ` address ${macaddr}` : ''}`,
    `link set dev ${nsdev} up`,
  ];
}

export function addressLines(nsdev: string, address: string, prefix: number, values: NetnsValues): string[] {
  const { gateway, del_net_route } = values;
  const options = `${isV6(address) ? ' nodad' : ''}${del_net_route ? ' noprefixroute' : ''}`;
  const everywhere = isV6(address) ? '::/0' : '0.0.0.0/0';
  // A gateway wins over the route of an ip.cni beside it, which is back in use once this one has gone.
  const route = gateway
    ? `route prepend ${everywhere} via ${gateway} dev ${nsdev} onlink${isV6(address) ? ' metric 512' : ''}`
    : `route append ${everywhere} dev ${nsdev} metric 2048`;
  return [`address add ${address}/${prefix} dev ${nsdev}${options}`, route];
}

/** What ends all traffic of the device that is called `name` in the container. */
export function silencingLines({ mode }: Device, name: string): string[] {
  return mode === 'dedicated'
    ? [`link set dev ${name} down`, `address flush dev ${name}`]
    : [`link del dev ${name}`];
}

/** `hostPid` is any process on the host's network. */
export function removalLines(device: Device, name: string, hostPid: number): string[] {
  const { mode, parent } = device;
  const restored = `name ${parent.name}${parent.mac ? ` address ${parent.mac}` : ''}${parent.isUp ? ' up' : ''}`;
  const handBack = mode === 'dedicated' ? [`link set dev ${name} netns ${hostPid} ${restored}`] : [];
  return [...silencingLines(device, name), ...handBack];
}
