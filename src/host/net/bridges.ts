import { createHash } from 'node:crypto';
import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { overlap } from '../../util/ip/range.js';
import { Listeners } from '../../util/listeners.js';
import { sameJson } from '../../util/records.js';
import type { Processes } from '../process/processes.js';
import { makePrivateFolder, replaceFile } from '../system/files.js';
import { bootFolder, type Paths } from '../system/paths.js';
import { type Bridge, BridgeFirewall, type Peers } from './bridge-firewall.js';
import { removeRules } from './bridge-rules.js';
import { findLink } from './links.js';
import type { Network } from './network.js';

/** This node's part of a Network. */
export interface Segment {
  network: string;
  range: string;
  /** What this node hands out addresses from. */
  subnet: string;
  isRouted: boolean;
}

const namesIn = (folder: string): string[] => (existsSync(folder) ? readdirSync(folder) : []);

/**
 * The bridges that this daemon has for its networks, and who uses them. All is noted in the boot's
 * folder before it is done, so a new daemon finds it, and a reboot releases every address.
 */
export class Bridges {
  #lastChange: Promise<unknown> = Promise.resolve();
  readonly #firewall: BridgeFirewall;
  /** Unset until the firewall has been looked at. */
  #faults: ReadonlyMap<string, string> | undefined;
  /** Told of a network that has come into use or gone out of it, or whose firewall has changed. */
  readonly changes = new Listeners<string>();

  constructor(private readonly host: { paths: Paths; processes: Processes; network: Network }) {
    this.#firewall = new BridgeFirewall(host.paths);
  }

  /** Differs from that of another daemon on the host, which keeps other leases. */
  deviceOf(network: string): string {
    const digest = createHash('sha256').update(`${this.host.paths.var}\n${network}`).digest('hex');
    return `kg-${network.slice(0, 7)}-${digest.slice(0, 4)}`;
  }

  /** The folder for the address allocator. */
  leasesOf(network: string): string {
    return this.#path(network, 'leases');
  }

  segments(): Segment[] {
    return namesIn(this.#path()).flatMap((network) => this.#segmentOf(network) ?? []);
  }

  networksInUse(): string[] {
    return namesIn(this.#path()).filter((network) => this.#usersOf(network).length > 0);
  }

  /** Changes whenever iptables has been emptied, so that the network's ports must be mapped again. */
  rulesIdOf(network: string): string | undefined {
    return this.#firewall.rulesIdOf(network);
  }

  /** Why the firewall may stop the network's traffic, as last seen. */
  async faultOf(network: string, signal: AbortSignal): Promise<string | undefined> {
    if (!this.#faults) await this.#inTurn(async () => this.#faults ?? this.#keepOpen(signal));
    return this.#faults?.get(network);
  }

  /** Undoes what firewalld has done to the networks in use. Returns the fault of each that has one. */
  keepOpen(peers: Peers, signal: AbortSignal): Promise<ReadonlyMap<string, string>> {
    return this.#inTurn(() => this.#keepOpen(signal, peers));
  }

  /** Counts the user at once, before anything is awaited, and readies the host. A plugin makes the bridge. */
  enter(segment: Segment, user: string, signal: AbortSignal): Promise<void> {
    const { network } = segment;
    const earlier = this.#segmentOf(network);
    if (earlier && !sameJson(earlier, segment) && this.#usersOf(network).length > 0)
      throw new Error(`the network ${network} has changed; stop what still uses ${earlier.subnet} here`);
    const isFirst = this.#usersOf(network).length === 0;
    makePrivateFolder(this.#path(network, 'users'));
    writeFileSync(this.#path(network, 'users', user), '');
    if (isFirst) this.changes.call(network);
    return this.#inTurn(async () => {
      const present = this.#segmentOf(network);
      if (present && !sameJson(present, segment)) await this.#dismantle(present, signal);
      await this.#assertRangeFree(segment);
      replaceFile(this.#path(network, 'segment.json'), JSON.stringify(segment));
      await this.#firewall.putRules({ host: this.host, signal }, this.#bridgeOf(segment));
      // A fault fails no start, as the address may serve without it. The status tells of it.
      if (isFirst) await this.#keepOpen(signal);
    });
  }

  leave(network: string, user: string): void {
    rmSync(this.#path(network, 'users', user), { force: true });
    if (this.#usersOf(network).length === 0) this.changes.call(network);
  }

  /** Returns false, and does nothing, while it is in use. */
  remove(segment: Segment, signal: AbortSignal): Promise<boolean> {
    return this.#inTurn(async () => {
      if (!sameJson(this.#segmentOf(segment.network), segment)) return true;
      if (this.#usersOf(segment.network).length > 0) return false;
      await this.#dismantle(segment, signal);
      return true;
    });
  }

  #bridgeOf(segment: Segment): Bridge {
    const { network } = segment;
    return { ...segment, bridge: this.deviceOf(network), isInUse: this.#usersOf(network).length > 0 };
  }

  async #keepOpen(signal: AbortSignal, peers?: Peers): Promise<ReadonlyMap<string, string>> {
    const bridges = this.segments().map((segment) => this.#bridgeOf(segment));
    const stateOf = ({ network }: Bridge): string =>
      `${this.rulesIdOf(network)} ${this.#faults?.get(network)}`;
    const before = bridges.map(stateOf);
    this.#faults = await this.#firewall.keep({ host: this.host, signal }, bridges, peers);
    for (const [index, bridge] of bridges.entries())
      if (stateOf(bridge) !== before[index]) this.changes.call(bridge.network);
    return this.#faults;
  }

  async #assertRangeFree({ network, range }: Segment): Promise<void> {
    for (const { name, addresses } of await this.host.network.links()) {
      const clash = addresses.find(({ address, prefix }) => overlap(`${address}/${prefix}`, range));
      if (!clash || name === this.deviceOf(network)) continue;
      throw new Error(
        `the network ${network}, ${range}, overlaps ${clash.address}/${clash.prefix} on ${name}; give it another range`,
      );
    }
  }

  async #dismantle(segment: Segment, signal: AbortSignal): Promise<void> {
    const bridge = this.deviceOf(segment.network);
    await this.host.network.change((links) => findLink(links, bridge) && `link del ${bridge}`);
    await removeRules({ host: this.host, signal }, this.#bridgeOf(segment));
    rmSync(this.leasesOf(segment.network), { recursive: true, force: true });
    rmSync(this.#path(segment.network, 'segment.json'));
  }

  #inTurn<T>(change: () => Promise<T>): Promise<T> {
    const result = this.#lastChange.then(change);
    this.#lastChange = result.catch(() => {});
    return result;
  }

  #segmentOf(network: string): Segment | undefined {
    const file = this.#path(network, 'segment.json');
    return existsSync(file) ? JSON.parse(readFileSync(file, 'utf8')) : undefined;
  }

  #usersOf(network: string): string[] {
    return namesIn(this.#path(network, 'users'));
  }

  #path(...names: string[]): string {
    return join(bootFolder(this.host.paths), 'networks', ...names);
  }
}
