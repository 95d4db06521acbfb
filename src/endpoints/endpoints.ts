import { servingOf } from '../../crds/first-release.js';
import type { Endpoint, Instance, InstanceStatus } from '../../crds/instance.js';
import type { MembershipSpec } from '../../crds/membership.js';
import { isAssignedPrimary } from '../../crds/replication.js';
import { isCurrentClaim, memberOf } from '../cluster/membership/members.js';
import { canonicalAddress } from '../util/ip/address.js';
import { compareText } from '../util/text.js';

// Where a service takes traffic: the one view that DNS, the API and balancers have. All pure.

export type { Endpoint };

const LONE_NODE_ADDRESS = '127.0.0.1';
const HOLDS_ADDRESS = ['up', 'stdby up', 'warn'];

/** A node that is out cannot correct its last report, and one that is just back has yet to. */
export function isBelieved({ spec }: Instance, membership: MembershipSpec | undefined): boolean {
  if (!membership) return true;
  const member = memberOf(membership, spec.node);
  if (spec.claim) return isCurrentClaim(member, spec.claim.epoch);
  return member !== undefined && !member.absence && (!spec.isExclusive || spec.replication !== undefined);
}

/** The services that count the instance among their endpoints: its own, and a slice's scaler. */
export function servicesOf({ spec: { owner, config } }: Instance): string[] {
  const scaler = config.scaler_slave === true ? /^\d+\.(.+)$/.exec(owner.name)?.[1] : undefined;
  return scaler ? [owner.name, scaler] : [owner.name];
}

/** The address of the instance's first `ip` resource that is up. */
export function ownAddressOf({ resources }: InstanceStatus): string | undefined {
  return Object.values(resources)
    .filter(({ type, status }) => type.startsWith('ip.') && HOLDS_ADDRESS.includes(status))
    .map(({ info }) => canonicalAddress(String(info?.ipaddr)))
    .find(Boolean);
}

export function endpointOf(instance: Instance, membership: MembershipSpec | undefined): Endpoint | undefined {
  const { spec, status } = instance;
  const serving = servingOf(status);
  if (!status || !serving || !isBelieved(instance, membership)) return undefined;
  // A primary that has been replaced may not have said so yet.
  if (status.role === 'primary' && !isAssignedPrimary(spec.replication, spec.node)) return undefined;
  const address =
    serving.address ?? ownAddressOf(status) ?? memberOf(membership, spec.node)?.address ?? LONE_NODE_ADDRESS;
  const { state, ticket, port } = serving;
  // One whose database is down has no role to report, and must not pass for the primary.
  const role = spec.replication && (status.role ?? 'replica');
  return { service: spec.owner.name, node: spec.node, address, port, state, ticket, role };
}

export function endpointsOf(
  instances: Iterable<Instance>,
  membership: MembershipSpec | undefined,
): Endpoint[] {
  return [...instances]
    .flatMap((instance) => endpointOf(instance, membership) ?? [])
    .sort((a, b) => compareText(a.service, b.service) || compareText(a.node, b.node));
}
