import type { Bridges, Segment } from '../../host/net/bridges.js';
import type { PluginCall } from '../../host/net/cni.js';
import type { PortMapping } from '../../host/net/host-ports.js';
import { addressAt, boundsOf } from '../../util/ip/range.js';

// What the plugins are told. Pure.

/** The words of `expose` that name a host port. */
export function mappingsOf(expose: readonly string[] = []): PortMapping[] {
  return [...new Set(expose)].flatMap((word) => {
    const [port, protocol = '', hostPort] = word.split(/[/:]/);
    return hostPort ? { hostPort: Number(hostPort), containerPort: Number(port), protocol } : [];
  });
}

/** A bridge network has its whole range and the same gateway on each node, which hands out only its own part. */
function addressingOf({ range, subnet, isRouted }: Segment): Record<string, string> {
  const onLink = isRouted ? subnet : range;
  const [link, own] = [boundsOf(onLink), boundsOf(subnet)];
  const at = (number: bigint): string => addressAt(number, link.bits);
  return {
    subnet: onLink,
    gateway: at(link.first + 1n),
    rangeStart: at(own.first === link.first ? own.first + 2n : own.first),
    rangeEnd: at(own.last === link.last ? own.last - 1n : own.last),
  };
}

export function bridgeConfig(segment: Segment, bridges: Bridges): PluginCall['config'] {
  const { network } = segment;
  return {
    type: 'bridge',
    name: network,
    bridge: bridges.deviceOf(network),
    isDefaultGateway: true,
    // So that a container reaches its own mapped ports.
    hairpinMode: true,
    ipam: {
      type: 'host-local',
      dataDir: bridges.leasesOf(network),
      ranges: [[addressingOf(segment)]],
      // The default route may be that of another address of the container.
      routes: segment.isRouted && segment.range !== segment.subnet ? [{ dst: segment.range }] : [],
    },
  };
}

export function portmapConfig(
  { network }: Segment,
  portMappings: readonly PortMapping[],
): PluginCall['config'] {
  return { type: 'portmap', name: network, runtimeConfig: { portMappings } };
}
