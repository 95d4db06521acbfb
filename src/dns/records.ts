import type { Instance, InstanceStatus, ResourceStatus } from '../../crds/instance.js';
import type { MembershipSpec } from '../../crds/membership.js';
import { ownerPath } from '../config/language/object-path.js';
import { splitSectionId } from '../config/language/sections.js';
import { splitOnSpace } from '../config/language/words.js';
import { isBelieved } from '../endpoints/endpoints.js';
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
const NS_TTL = 3600;
/** Refresh, retry, expire and minimum. A miss is cached for the lesser of that and the TTL. */
const SOA_TIMERS = '7200 3600 432000 86400';
const SRV_PRIORITY_AND_WEIGHT = '0 10';
const HOLDS_ADDRESS = ['up', 'stdby up', 'warn'];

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

function isPublished(resource: ResourceStatus, { avail, state, conditions }: InstanceStatus): boolean {
  if (!resource.type.startsWith('ip.') || !HOLDS_ADDRESS.includes(resource.status)) return false;
  if (avail === 'up' || (avail === 'n/a' && conditions[0]?.reason === 'Started')) return true;
  // What starts after such an address waits for its name, so the name cannot wait for that.
  return resource.waitsForDns === true && (state === 'starting' || state === 'provisioning');
}

function serviceRecords(exposed: string, name: string, target: string): DnsRecord[] {
  const [, port, protocol, hostPort] = /^(\d+)\/([a-z]+)(?::(\d+))?$/.exec(exposed.toLowerCase()) ?? [];
  if (!port || Number(port) > 65_535) return [];
  const labels = [Number(hostPort ?? port), Number(port), own(SERVICE_NAMES, `${Number(port)}/${protocol}`)];
  const content = `${SRV_PRIORITY_AND_WEIGHT} ${Number(port)} ${target}`;
  return labels.flatMap((label) => (label ? record(`_${label}._${protocol}.${name}`, 'SRV', content) : []));
}

function resourceRecords(rid: string, { info = {} }: ResourceStatus, names: [string, string]): DnsRecord[] {
  const address = canonicalAddress(String(info.ipaddr));
  if (!address) return [];
  const [host] = String(info.hostname || splitSectionId(rid).index)
    .toLowerCase()
    .split('.');
  const hostNames = names.map((name) => `${host}.${name}`);
  const pointedAt = (hostNames.some(isValidName) ? hostNames : names).filter(isValidName);
  const [name, nameOnNode] = names;
  const exposed = isValidName(nameOnNode) ? splitOnSpace(String(info.expose ?? '')) : [];
  return [
    ...[...names, ...hostNames].map((owner) => addressRecord(owner, address)),
    ...pointedAt.map((target) => record(reverseName(address), 'PTR', target)),
    ...exposed.flatMap((item) => serviceRecords(item, name, nameOnNode)),
  ].filter((each) => isValidName(each.name));
}

/** The records of an instance, or of one of its resources. A name that DNS cannot carry is left out. */
export function instanceRecords(
  instance: Instance,
  { apex, membership }: { apex: string; membership: MembershipSpec | undefined },
  onlyRid?: string,
): DnsRecord[] {
  const { status, spec } = instance;
  if (!status || !isBelieved(instance, membership)) return [];
  const { name, namespace, kind } = ownerPath(instance);
  const stem = `${name}.${namespace}.${kind}`;
  return Object.entries(status.resources)
    .filter(([rid, resource]) => rid === (onlyRid ?? rid) && isPublished(resource, status))
    .flatMap(([rid, resource]) =>
      resourceRecords(rid, resource, [`${stem}.${apex}`, `${stem}.${spec.node}.node.${apex}`]),
    );
}
