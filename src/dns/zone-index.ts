import type { Instance } from '../../crds/instance.js';
import type { MembershipSpec } from '../../crds/membership.js';
import { memberOf } from '../cluster/membership/members.js';
import { Listeners } from '../util/listeners.js';
import { sameJson } from '../util/records.js';
import { NameTree } from './name-tree.js';
import { isWithin, reverseZoneOf } from './names.js';
import {
  type DnsRecord,
  instanceRecords,
  nsRecords,
  serverRecords,
  soaRecord,
  type ZoneSettings,
} from './records.js';

interface Entry {
  instance: Instance;
  records: DnsRecord[];
}

/** All that the records take from the membership about one node. */
function standingIn(membership: MembershipSpec | undefined, node: string): string {
  const member = memberOf(membership, node);
  if (!membership) return 'alone';
  return member && !member.absence ? `in since ${member.firstEpoch} at ${member.address}` : 'out';
}

/**
 * The cluster's zone and its reverse zones. A change to an instance costs as much as that instance's
 * records, and one to a node as much as that node's.
 */
export class ZoneIndex {
  /** Called after a record has come or gone. */
  readonly changes = new Listeners<void>();
  readonly #tree = new NameTree();
  readonly #byNode = new Map<string, Map<string, Entry>>();
  #settings: ZoneSettings = { apex: 'default.', servers: [] };
  #membership: MembershipSpec | undefined;

  constructor(private readonly revision: () => number) {}

  get apex(): string {
    return this.#settings.apex;
  }

  /**
   * The store's revision. Nothing that the records come from would do, as a deleted object leaves no
   * revision behind for a daemon that starts later. Serials are compared modulo 2^32.
   */
  get serial(): number {
    return this.revision() % 2 ** 32;
  }

  /** `key` must stay with one node, as an Instance's does. */
  putInstance(key: string, instance: Instance): void {
    const entries = this.#byNode.get(instance.spec.node) ?? new Map<string, Entry>();
    const entry = entries.get(key) ?? { instance, records: [] };
    this.#byNode.set(instance.spec.node, entries.set(key, entry));
    entry.instance = instance;
    if (this.#renew([entry])) this.changes.call();
  }

  removeInstance(key: string, node: string): void {
    const entries = this.#byNode.get(node);
    const records = entries?.get(key)?.records ?? [];
    entries?.delete(key);
    if (entries?.size === 0) this.#byNode.delete(node);
    if (this.#replace(records, [])) this.changes.call();
  }

  setMembership(membership: MembershipSpec | undefined): void {
    const affected = [...this.#byNode].flatMap(([node, entries]) =>
      standingIn(membership, node) === standingIn(this.#membership, node) ? [] : [...entries.values()],
    );
    this.#membership = membership;
    if (this.#renew(affected)) this.changes.call();
  }

  setSettings(settings: ZoneSettings): void {
    const before = this.#settings;
    if (sameJson(before, settings)) return;
    this.#settings = settings;
    this.#replace(serverRecords(before), serverRecords(settings));
    if (before.apex !== settings.apex)
      for (const entries of this.#byNode.values()) this.#renew(entries.values());
    this.changes.call();
  }

  /** The zone that a name falls in, whether or not it exists. A reverse zone lasts as long as its records. */
  zoneOf(name: string): string | undefined {
    if (isWithin(name, this.apex)) return this.apex;
    const reverse = reverseZoneOf(name);
    return reverse && this.#tree.has(reverse) ? reverse : undefined;
  }

  /** Nothing for a name that does not exist, and an empty list for one that only has names below it. */
  lookup(name: string): DnsRecord[] | undefined {
    const zone = this.zoneOf(name);
    if (zone === name) return [this.soa(zone), ...nsRecords(zone, this.#settings)];
    return zone && this.#tree.has(name) ? this.#tree.recordsAt(name) : undefined;
  }

  soa(zone: string): DnsRecord {
    return soaRecord(zone, this.#settings, this.serial);
  }

  zones(): string[] {
    const reverse = [...this.#tree.names()].filter(
      (name) => name !== this.apex && this.zoneOf(name) === name,
    );
    return [this.apex, ...reverse.sort()];
  }

  /** The records of these zones. Each begins with its SOA, and is in the same order on every node. */
  list(zones: readonly string[] = this.zones()): DnsRecord[] {
    const names = new Map(zones.map((zone) => [zone, [] as string[]]));
    for (const name of this.#tree.names()) names.get(this.zoneOf(name) ?? '')?.push(name);
    const byContent = (a: DnsRecord, b: DnsRecord): number => (a.content < b.content ? -1 : 1);
    return [...names].flatMap(([zone, below]) => [
      ...(this.lookup(zone) ?? []),
      ...below.sort().flatMap((name) => this.#tree.recordsAt(name).sort(byContent)),
    ]);
  }

  /** Whether an address that an instance's resource reports is in the zone. */
  publishes(key: string, node: string, rid: string, address: string): boolean {
    const instance = this.#byNode.get(node)?.get(key)?.instance;
    const records =
      instance && instanceRecords(instance, { apex: this.apex, membership: this.#membership }, rid);
    return records?.some(({ content }) => content === address) ?? false;
  }

  #renew(entries: Iterable<Entry>): boolean {
    let hasChanged = false;
    for (const entry of entries) {
      const before = entry.records;
      entry.records = instanceRecords(entry.instance, { apex: this.apex, membership: this.#membership });
      hasChanged = this.#replace(before, entry.records) || hasChanged;
    }
    return hasChanged;
  }

  /** Adds first, so that a record in both lists is not seen as a change. */
  #replace(before: readonly DnsRecord[], after: readonly DnsRecord[]): boolean {
    const added = after.filter((record) => this.#tree.add(record));
    const removed = before.filter((record) => this.#tree.remove(record));
    return added.length + removed.length > 0;
  }
}
