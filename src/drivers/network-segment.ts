import type { Network } from '../../crds/network.js';
import type { Segment } from '../host/net/bridges.js';
import { own } from '../util/records.js';

/** A node's part of a network, or why it may hand out no address there. */
export type SegmentOffer = { segment: Segment } | { refusal: string; isPassing: boolean };

export function segmentOf({ metadata: { name }, status }: Network, node: string): Segment | undefined {
  const subnet = own(status?.subnets, node);
  if (!subnet || !status?.layout) return undefined;
  return { network: name, range: status.layout.range, subnet, isRouted: status.layout.type !== 'bridge' };
}

export function offerOf(name: string, network: Network | undefined, node: string): SegmentOffer {
  // The network may be in the same apply as the service, a transaction later.
  if (!network)
    return { refusal: `there is no network ${name}; \`kedge network ls\` lists them`, isPassing: true };
  const { metadata, status } = network;
  if (status?.observedGeneration !== metadata.generation)
    return { refusal: `the leader has yet to take in the network ${name}`, isPassing: true };
  const segment = segmentOf(network, node);
  if (segment && !status.isClosing) return { segment };
  return {
    refusal: `the network ${name} has no subnet for ${node}: ${status.message.replace(/\.$/, '')}`,
    isPassing: !status.conditions.some(({ type, status }) => type === 'Stalled' && status === 'True'),
  };
}
