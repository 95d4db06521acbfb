import { servingOf } from '../../crds/first-release.js';
import type { Endpoint, Instance, InstanceStatus, ResourceStatus } from '../../crds/instance.js';
import type { MembershipSpec } from '../../crds/membership.js';
import { type Role, roleSchema } from '../../crds/replication.js';
import { ownerPath } from '../config/language/object-path.js';
import { splitSectionId } from '../config/language/sections.js';
import { splitOnSpace } from '../config/language/words.js';
import { endpointOf, isBelieved, servicesOf } from '../endpoints/endpoints.js';
import { canonicalAddress, isV6 } from '../util/ip/address.js';
import { own } from '../util/records.js';
import { isValidName, reverseName } from './names.js';
import { SERVICE_NAMES } from './service-names.js';

// Which records the store's objects give. All pure.

export type RecordType = 'A' | 'AAAA' | 'SRV' | 'PTR' | 'NS' | 'SOA';

export interface DnsRecord {
  name: string;
  type: RecordType;
  ttl: number;
  /** As in a zone file. */
  content: string;
}

export interface ZoneSettings {
  /** The cluster's name. */
  apex: string;
  /** The addresses of the name servers. */
  servers: readonly string[];
}

const TTL = 60;
/** For the records of a replicated service, as a resolver must not go on naming a deposed primary. */
const ROLE_TTL = 2;
const NS_TTL = 3600;
/** Refresh, retry, expire and minimum. A miss is cached for the lesser of that and the TTL. */
const SOA_TIMERS = '7200 3600 432000 86400';
const SRV_PRIORITY_AND_WEIGHT = '0 10';
const HOLDS_ADDRESS = ['up', 'stdby up', 'warn'];
const LISTENING_TYPES = /^(app|container|share)\./;

const isAddress = ({ type }: ResourceStatus): boolean => type.startsWith('ip.');

const record = (name: string, type: RecordType, content: string): DnsRecord => ({
  name,
  type,
  ttl: type === 'NS' ? NS_TTL : TTL,
  content,
});

const addressRecord = (name: string, address: string): DnsRecord =>
  record(name, isV6(address) ? 'AAAA' : 'A', address);

export function soaRecord(zone: string, { apex }: ZoneSettings, serial: number): DnsRecord {
  return record(zone, 'SOA', `dns.${apex} hostmaster.${apex} ${serial} ${SOA_TIMERS}`);
}

/** A zone needs one even while no server's address is known. */
export function nsRecords(zone: string, { apex, servers }: ZoneSettings): DnsRecord[] {
  const names = servers.length > 0 ? servers.map((_, index) => `ns${index + 1}`) : ['dns'];
  return names.map((name) => record(zone, 'NS', `${name}.${apex}`));
}

export function serverRecords({ apex, servers }: ZoneSettings): DnsRecord[] {
  return servers.map((address, index) => addressRecord(`ns${index + 1}.${apex}`, address));
}

/** It runs, but is about to stop, fails a `ready` probe or is in a crash loop. */
function shunsTraffic({ serving, resources }: InstanceStatus): boolean {
  return (
    serving?.state === 'leaving' ||
    (serving?.state !== 'ready' &&
      Object.values(resources).some(
        ({ ready, crashLoop, optional }) => !optional && (ready === false || crashLoop),
      ))
  );
}

/** Which names an `ip` resource has: all, those of its node alone, or none. */
function reachOf(resource: ResourceStatus, status: InstanceStatus): 'service' | 'node' | undefined {
  if (!isAddress(resource) || !HOLDS_ADDRESS.includes(resource.status)) return undefined;
  const { avail, state, conditions } = status;
  // What starts after such an address waits for its name, so the name cannot wait for that.
  if (resource.waitsForDns && (state === 'starting' || state === 'provisioning')) return 'service';
  if (avail !== 'up' && avail !== 'n/a') return undefined;
  if (!shunsTraffic(status))
    return avail === 'up' || servingOf(status)?.state === 'ready' ? 'service' : undefined;
  // It may need the name to become ready for the first time, too.
  const isWarmingUp = conditions.some(
    (one) => one.type === 'Reconciling' && one.status === 'True' && one.reason === 'NotReady',
  );
  return resource.waitsForDns && isWarmingUp ? 'service' : 'node';
}

function serviceRecords(exposed: string, name: string, target: string): DnsRecord[] {
  const [, port, protocol, hostPort] = /^(\d+)\/([a-z]+)(?::(\d+))?$/.exec(exposed.toLowerCase()) ?? [];
  if (!port || Number(port) > 65_535) return [];
  const labels = [Number(hostPort ?? port), Number(port), own(SERVICE_NAMES, `${Number(port)}/${protocol}`)];
  const content = `${SRV_PRIORITY_AND_WEIGHT} ${Number(port)} ${target}`;
  return labels.flatMap((label) => (label ? record(`_${label}._${protocol}.${name}`, 'SRV', content) : []));
}

function namesOf(instance: Instance, apex: string, service?: string): { name: string; nameOnNode: string } {
  const { name, namespace, kind } = ownerPath(instance);
  const stem = `${service ?? name}.${namespace}.${kind}`;
  return { name: `${stem}.${apex}`, nameOnNode: `${stem}.${instance.spec.node}.node.${apex}` };
}

/** The names that an instance shares with others. A replicated service's own name is its primary's. */
function sharedNamesOf(name: string, role: Role | undefined): string[] {
  if (!role) return [name];
  return role === 'primary' ? [name, `${role}.${name}`] : [`${role}.${name}`];
}

/** A primary that is starting may need its name to become ready. */
const servesInRole = (endpoint: Endpoint | undefined, { waitsForDns }: ResourceStatus): boolean =>
  endpoint?.state === 'ready' || (endpoint?.role === 'primary' && waitsForDns === true);

function resourceRecords(
  rid: string,
  { info = {} }: ResourceStatus,
  { shared, nameOnNode, hasRoles }: { shared: readonly string[]; nameOnNode: string; hasRoles: boolean },
): DnsRecord[] {
  const address = canonicalAddress(String(info.ipaddr));
  if (!address) return [];
  const [host] = String(info.hostname || splitSectionId(rid).index)
    .toLowerCase()
    .split('.');
  const names = [...shared, nameOnNode];
  // A host that is called like a role would take the role's name.
  const isShadowed = hasRoles && roleSchema.options.some((role) => role === host);
  const hostNames = [...(isShadowed ? [] : shared.slice(0, 1)), nameOnNode].map((each) => `${host}.${each}`);
  const pointedAt = (hostNames.some(isValidName) ? hostNames : names).filter(isValidName);
  const exposed = isValidName(nameOnNode) ? splitOnSpace(String(info.expose ?? '')) : [];
  return [
    ...[...names, ...hostNames].map((owner) => addressRecord(owner, address)),
    ...pointedAt.map((target) => record(reverseName(address), 'PTR', target)),
    ...exposed.flatMap((item) => shared.flatMap((name) => serviceRecords(item, name, nameOnNode))),
  ].filter((each) => isValidName(each.name));
}

/** For an instance with no address of its own. The address is not the service's, so no pointer leads back. */
function endpointRecords(
  instance: Instance,
  membership: MembershipSpec | undefined,
  apex: string,
): DnsRecord[] {
  const { status } = instance;
  const resources = Object.values(status?.resources ?? {}).filter(
    ({ disable, role }) => !disable && (!role || role === status?.role),
  );
  const listens = resources.some(({ type }) => LISTENING_TYPES.test(type));
  if (ownerPath(instance).kind !== 'svc' || !listens || resources.some(isAddress)) return [];
  const endpoint = endpointOf(instance, membership);
  const address = endpoint?.state === 'ready' && canonicalAddress(endpoint.address);
  if (!address) return [];
  const { nameOnNode: target } = namesOf(instance, apex);
  const content =
    endpoint.port && isValidName(target) && `${SRV_PRIORITY_AND_WEIGHT} ${endpoint.port} ${target}`;
  return servicesOf(instance)
    .map((service) => namesOf(instance, apex, service))
    .flatMap(({ name, nameOnNode }) => {
      const shared = sharedNamesOf(name, endpoint.role);
      return [
        ...[...shared, nameOnNode].map((owner) => addressRecord(owner, address)),
        ...(content ? shared.map((owner) => record(`_endpoint._tcp.${owner}`, 'SRV', content)) : []),
      ];
    })
    .filter((each) => isValidName(each.name));
}

/** The records of an instance, or of one of its resources. A name that DNS cannot carry is left out. */
export function instanceRecords(
  instance: Instance,
  { apex, membership }: { apex: string; membership: MembershipSpec | undefined },
  onlyRid?: string,
): DnsRecord[] {
  const { status } = instance;
  if (!status || !isBelieved(instance, membership)) return [];
  const { name, nameOnNode } = namesOf(instance, apex);
  const hasRoles = instance.spec.replication !== undefined;
  const endpoint = hasRoles ? endpointOf(instance, membership) : undefined;
  const ofAddresses = Object.entries(status.resources).flatMap(([rid, resource]) => {
    const reach = rid === (onlyRid ?? rid) && reachOf(resource, status);
    const isShared = reach === 'service' && (!hasRoles || servesInRole(endpoint, resource));
    const shared = isShared ? sharedNamesOf(name, endpoint?.role) : [];
    return reach ? resourceRecords(rid, resource, { shared, nameOnNode, hasRoles }) : [];
  });
  const all = onlyRid ? ofAddresses : [...ofAddresses, ...endpointRecords(instance, membership, apex)];
  return hasRoles ? all.map((each) => ({ ...each, ttl: ROLE_TTL })) : all;
}
