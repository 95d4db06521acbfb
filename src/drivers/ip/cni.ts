import { DEFAULT_NETWORK, NETWORK_NAME } from '../../../crds/network.js';
import { expected } from '../../config/language/converters.js';
import type { Keywords, KeywordType } from '../../config/language/keyword.js';
import { formatPath } from '../../config/language/object-path.js';
import { messageOf } from '../../errors.js';
import type { Segment } from '../../host/net/bridges.js';
import { CNI_VERSION, callPlugin, deletionStep, type PluginCall, pluginPath } from '../../host/net/cni.js';
import { claimPorts, type PortClaim, type PortMapping, releasePorts } from '../../host/net/host-ports.js';
import { isPinned, unpinNamespace } from '../../host/net/netns.js';
import { isV6 } from '../../util/ip/address.js';
import { sameJson } from '../../util/records.js';
import { abortable, monotonicNow, sleep } from '../../util/time.js';
import type { Driver, Resource } from '../driver.js';
import {
  ATTACHED,
  type Attachment,
  attachAfresh,
  attachmentFault,
  attachmentId,
  attachmentKeywords,
  enterContainer,
  infoFrom,
  leftToUndo,
  pinOf,
  portFault,
  watchLinks,
} from './attachment.js';
import { bridgeConfig, mappingsOf, portmapConfig } from './cni-config.js';
import { keywords as hostKeywords } from './keywords.js';

/** How long a start waits for the leader to give this node its subnet. */
const SUBNET_WAIT_MS = 3000;

const networkName: KeywordType<string> = {
  name: 'network name',
  parse(text) {
    if (!NETWORK_NAME.test(text)) throw expected('the name of a Network', text);
    return text;
  },
};

const keywords = {
  ...attachmentKeywords,
  nsdev: { ...attachmentKeywords.nsdev, aliases: ['ipdev', 'dev'] },
  network: {
    type: networkName,
    default: DEFAULT_NETWORK,
    inherit: 'never',
    text: 'The Network that gives the address.',
  },
  expose: {
    type: hostKeywords.expose.type,
    example: '443/tcp:8443 53/udp',
    text: 'The ports that are served at the address. With `:HOSTPORT`, that port of every address of the host leads there.',
  },
  wait_dns: hostKeywords.wait_dns,
} as const satisfies Keywords;

interface Lease {
  segment: Segment;
  ports: PortMapping[];
}
/** `rulesId` is that of the network's rules when the ports were mapped. */
type Memo = Attachment & Lease & { rulesId?: string };
type Cni = Resource<typeof keywords, Memo>;

function claimOf({ object, rid }: Cni, { segment, ports }: Lease): PortClaim {
  return { owner: `${rid} of ${formatPath(object)}`, family: isV6(segment.range) ? 'ipv6' : 'ipv4', ports };
}

/** In the order of adding. */
function callsOf(resource: Cni, { segment, ports, nsdev }: Memo, netns: string): PluginCall[] {
  if (!nsdev) return [];
  const configs = [
    bridgeConfig(segment, resource.host.bridges),
    ...(ports.length > 0 ? [portmapConfig(segment, ports)] : []),
  ];
  return configs.map((config) => ({ config, id: attachmentId(resource), ifname: nsdev, netns }));
}

async function awaitSegment({ network, values, signal }: Cni): Promise<Segment> {
  const giveUpAt = monotonicNow() + SUBNET_WAIT_MS;
  for (;;) {
    const offer = network(values.network);
    if ('segment' in offer) return offer.segment;
    if (!offer.isPassing || monotonicNow() > giveUpAt) throw new Error(offer.refusal);
    await sleep(20, signal);
  }
}

async function attach(resource: Cni): Promise<void> {
  const { host, values, memo, signal } = resource;
  const ports = mappingsOf(values.expose);
  for (const type of ['bridge', 'host-local', ...(ports.length > 0 ? ['portmap'] : [])]) pluginPath(type);
  const segment = await awaitSegment(resource);
  const own = await enterContainer(resource, { segment, ports });
  claimPorts(host.paths, claimOf(resource, own));
  // With nothing awaited from here to `enter`, this node cannot give the subnet back in between.
  if (!sameJson(resource.network(values.network), { segment }))
    throw new Error(`the network ${values.network} changed during the start`);
  await host.bridges.enter(segment, attachmentId(resource), signal);
  const rulesId = host.bridges.rulesIdOf(segment.network);

  const [bridgeCall, portmapCall] = callsOf(resource, own, pinOf(resource)) as [PluginCall, PluginCall?];
  const result = await callPlugin(resource, 'ADD', bridgeCall).catch((error: unknown) => {
    if (!messageOf(error).includes('no IP addresses available')) throw error;
    throw new Error(
      `no address is left in ${segment.subnet}, this node's part of the network ${segment.network}; raise its ips_per_node`,
    );
  });
  if (portmapCall)
    await callPlugin(resource, 'ADD', {
      ...portmapCall,
      config: { ...portmapCall.config, prevResult: result },
    });

  const [address, prefix] = result.ips?.[0]?.address.split('/') ?? [];
  const bridge = host.bridges.deviceOf(segment.network);
  const port = result.interfaces?.find(({ name, sandbox }) => !sandbox && name !== bridge)?.name;
  if (!address || !port) throw new Error('the CNI plugin bridge reported no address or no device');
  await host.network.reread();
  memo.set({ ...own, address, prefix: Number(prefix), port: { name: port, bridge }, rulesId });
  resource.log(`has ${address}/${prefix} of the network ${segment.network} on ${own.nsdev}`);
}

const hasLostPorts = ({ host }: Cni, { segment, ports, rulesId }: Memo): boolean =>
  ports.length > 0 && rulesId !== host.bridges.rulesIdOf(segment.network);

async function mapPortsAgain(resource: Cni): Promise<boolean> {
  const own = resource.memo.get();
  if (!own?.address || !hasLostPorts(resource, own)) return false;
  const rulesId = resource.host.bridges.rulesIdOf(own.segment.network);
  const [, call] = callsOf(resource, own, pinOf(resource)) as [PluginCall, PluginCall];
  const prevResult = {
    cniVersion: CNI_VERSION,
    ips: [{ version: isV6(own.address) ? '6' : '4', address: `${own.address}/${own.prefix}` }],
  };
  await callPlugin(resource, 'DEL', call);
  await callPlugin(resource, 'ADD', { ...call, config: { ...call.config, prevResult } });
  resource.memo.set({ ...own, rulesId });
  resource.log('mapped its ports again, as iptables had been emptied');
  return true;
}

async function hindranceOf(resource: Cni, own: Memo): Promise<string | undefined> {
  const { host, signal } = resource;
  const fault = await abortable(host.bridges.faultOf(own.segment.network, signal), signal);
  return (
    fault ??
    (hasLostPorts(resource, own) ? 'its ports are not mapped, as iptables has been emptied' : undefined)
  );
}

async function detach(resource: Cni): Promise<void> {
  const own = await leftToUndo(resource);
  if (!own) return;
  const pin = pinOf(resource);
  // The device goes before its address is free for another.
  for (const call of callsOf(resource, own, isPinned(pin) ? pin : '').reverse())
    await callPlugin(resource, 'DEL', call);
  releasePorts(resource.host.paths, claimOf(resource, own));
  resource.host.bridges.leave(own.segment.network, attachmentId(resource));
  await unpinNamespace(resource, pin);
}

export const ipCni: Driver<typeof keywords, Memo> = {
  ...ATTACHED,
  id: 'ip.cni',
  tools: ['ip', 'nsenter', 'iptables'],
  summary: "An address from a Network for a container, through the CNI plugins. It can map the host's ports.",
  keywords,
  label: ({ network, netns }) => `${network} in ${netns}`,
  start: (resource) => attachAfresh(resource, attach, detach),
  stop: detach,
  upkeep: mapPortsAgain,
  whyReachesHost: (keyword, text) =>
    keyword === 'expose' && /[:{]/.test(text) ? 'it could take over a port of the host' : undefined,

  validate({ expose = '' }) {
    const hostPorts = mappingsOf(expose.toLowerCase().split(/\s+/)).map(
      ({ hostPort, protocol }) => `${hostPort}/${protocol}`,
    );
    const twice = hostPorts.find((port, index) => /^\d/.test(port) && hostPorts.indexOf(port) !== index);
    return twice ? [{ keyword: 'expose', message: `maps the host's port ${twice} twice` }] : [];
  },

  async status(resource) {
    const { host, values, memo, signal } = resource;
    const own = memo.get();
    const info = infoFrom({
      ipaddr: own?.address,
      netmask: own?.prefix,
      nsdev: own?.nsdev,
      network: values.network,
      expose: values.expose?.join(' '),
      hostname: own?.hostname,
    });
    if (!own) return { status: 'down', info };
    const message = attachmentFault(own, values.netns, await abortable(host.network.links(), signal));
    if (message) return { status: 'down', info, log: [{ level: 'error', message }] };
    const hindrance = await hindranceOf(resource, own);
    if (!hindrance) return { status: 'up', info };
    return { status: 'up', info, hindrance, log: [{ level: 'warn', message: hindrance }] };
  },

  watch(resource, onChange) {
    const own = resource.memo.get();
    const stops = [
      watchLinks(resource, (links) => own && portFault(own, links), onChange),
      resource.host.bridges.changes.add((network) => network === own?.segment.network && onChange()),
    ];
    return () => {
      for (const stop of stops) stop();
    };
  },

  fence(resource) {
    const own = resource.memo.get();
    return own ? callsOf(resource, own, pinOf(resource)).map(deletionStep) : [];
  },
};
