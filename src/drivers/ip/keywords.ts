import { ipAddress } from '../../config/keywords/network.js';
import { boolean, duration, expected, listOf } from '../../config/language/converters.js';
import type { Keywords, KeywordTexts, KeywordType, Values } from '../../config/language/keyword.js';
import { bytesOf, canonicalAddress, isInSubnet, isV6 } from '../../util/ip/address.js';
import type { Driver } from '../driver.js';

/** The kernel's limit on the name of a device, and on a label. */
export const LONGEST_LABEL = 15;
const HOST_NAME = /^(?=.{1,253}$)(?![\d.]+$)\w[\w-]{0,62}(\.\w[\w-]{0,62})*\.?$/;

function isUnicast(address: string): boolean {
  const [first = 0] = bytesOf(address);
  if (!isV6(address)) return first > 0 && (first < 224 || first >= 240) && address !== '255.255.255.255';
  return first !== 0xff && address !== '::' && !address.includes('.');
}

const addressOrName: KeywordType<string> = {
  name: 'address or host name',
  parse(text) {
    const address = canonicalAddress(text);
    if (address && !isUnicast(address)) throw expected('a unicast address', text);
    if (address || HOST_NAME.test(text)) return address ?? text.toLowerCase();
    if (/\/\d+$/.test(text)) throw expected('an address alone, with its prefix length in netmask', text);
    throw expected('an IP address or a host name', text);
  },
};

const device: KeywordType<{ name: string; label?: string }> = {
  name: 'device',
  parse(text) {
    if (text.includes('@'))
      throw new Error('the macvtap form NAME@DEVICE is not supported; create the device, and name it alone');
    const [, name, index] = /^(\w[\w.+-]{0,126})(:\w+)?$/.exec(text) ?? [];
    if (name === undefined) throw expected('a network device such as eth0 or eth0:3', text);
    if (index && text.length > LONGEST_LABEL)
      throw expected(`a label of at most ${LONGEST_LABEL} characters`, text);
    return { name, label: index && text };
  },
};

const netmask: KeywordType<number> = {
  name: 'netmask',
  parse(text) {
    const isDotted = !isV6(text) && canonicalAddress(text) !== undefined;
    const bits = isDotted ? bytesOf(text).readUInt32BE().toString(2).padStart(32, '0') : '';
    const prefix = /^\d{1,3}$/.test(text) ? Number(text) : (/^(1+)0*$/.exec(bits)?.[1]?.length ?? 0);
    if (prefix < 1 || prefix > 128)
      throw expected('a prefix length from 1 to 128, or a mask such as 255.255.252.0', text);
    return prefix;
  },
};

const network: KeywordType<string> = {
  name: 'network',
  parse(text) {
    const [, base = '', prefix = '0'] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
    if (!canonicalAddress(base) || Number(prefix) > (isV6(base) ? 128 : 32))
      throw expected('a network such as 10.0.0.0/16', text);
    return text;
  },
};

const exposedPorts = listOf('ports', (item) => {
  const [, port, hostPort = port] = /^(\d{1,5})\/(?:tcp|udp|sctp)(?::(\d{1,5}))?$/i.exec(item) ?? [];
  if (![port, hostPort].map(Number).every((number) => number >= 1 && number <= 65_535))
    throw expected('PORT/PROTOCOL or PORT/PROTOCOL:HOSTPORT, such as 443/tcp:8443', item);
  return item.toLowerCase();
});

export const keywords = {
  name: {
    type: addressOrName,
    aliases: ['ipname'],
    inherit: 'never',
    example: '192.0.2.10',
    text: 'The IPv4 or IPv6 address, or a host name that resolves to it. A start needs it.',
  },
  dev: {
    type: device,
    required: true,
    aliases: ['ipdev'],
    example: 'eth0',
    text: 'The network device that gets the address. `eth0:3` also chooses the label.',
  },
  netmask: {
    type: netmask,
    example: '24',
    text: 'A prefix length, or for IPv4 a dotted mask. Unset, it is taken from an address that the device has.',
  },
  alias: {
    type: boolean,
    default: 'true',
    text: 'Give an IPv4 address the first free label of the form `eth0:1`, which `ifconfig` needs to show it.',
  },
  check_carrier: {
    type: boolean,
    default: 'true',
    live: true,
    text: 'While the device has no carrier, refuse to start, and report a started address as warn.',
  },
  gateway: {
    type: ipAddress,
    live: true,
    text: 'For information: it is checked and shown in the status, and no route is added.',
  },
  network: {
    type: network,
    live: true,
    example: '10.0.0.0/16',
    text: 'For information: it is checked against the address and shown in the status, and no route is added.',
  },
  expose: {
    type: exposedPorts,
    live: true,
    example: '443/tcp:8443 53/udp',
    text: 'The ports that are served at the address. They are shown in the status and as SRV records; nothing is opened or forwarded.',
  },
  wait_dns: {
    type: duration,
    default: '0',
    live: true,
    text: 'How long the start waits for the address to be in the cluster DNS, before it fails. With this set, the records appear while the instance is still starting. A standby address does not wait.',
  },
} as const satisfies Keywords;

export type AddressValues = Values<typeof keywords>;

/** A text that is meant for another node comes unevaluated, and may not parse. */
function parsed<T>(type: KeywordType<T>, text: string | undefined): T | undefined {
  try {
    return text ? type.parse(text) : undefined;
  } catch {
    return undefined;
  }
}

export function validate(texts: KeywordTexts): ReturnType<NonNullable<Driver['validate']>> {
  const warning = (keyword: string, message: string) => ({ keyword, message, isWarning: true });
  if (!texts.name && !texts.ipname)
    return [warning('name', 'is unset, and Kedge allocates no addresses, so a start will fail')];
  const own = parsed(ipAddress, texts.name);
  if (!own) return [];
  const prefix = parsed(netmask, texts.netmask);
  if (isV6(own) && prefix && texts.netmask?.includes('.'))
    return [{ keyword: 'netmask', message: 'an IPv6 address needs a prefix length, such as 64' }];
  if (!isV6(own) && prefix && prefix > 32)
    return [{ keyword: 'netmask', message: 'an IPv4 prefix is at most 32 long' }];

  const faults = [];
  if (isV6(own) && parsed(device, texts.dev)?.label)
    faults.push(warning('dev', 'an IPv6 address cannot have a label, so only the device counts'));
  const [base, length = prefix ?? 0] = parsed(network, texts.network)?.split('/') ?? [];
  if (base && (isV6(base) !== isV6(own) || !isInSubnet(own, { address: base, prefix: Number(length) })))
    faults.push(warning('network', `does not hold ${own}`));
  const gateway = parsed(ipAddress, texts.gateway);
  if (gateway && !gateway.startsWith('fe80:') && !isInSubnet(gateway, { address: own, prefix: prefix ?? 0 }))
    faults.push(warning('gateway', `is not in the subnet of ${own}`));
  return faults;
}
