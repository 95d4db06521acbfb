import { bytesOf, isV6 } from '../../util/ip/address.js';
import { abortable, sleep, withDeadline } from '../../util/time.js';
import type { Link } from './links.js';
import type { Network } from './network.js';
import { PacketRelay } from './packet-relay.js';
import { announcementPacket, claimIn, probePacket } from './packets.js';
import { isV6Router } from './sysctl.js';

/** The wait after each probe. A failover's gap includes them all. */
const PROBE_WAITS_MS = [10, 10];
const RELAY_TIMEOUT_MS = 10_000;
const REPEAT_PAUSES_MS = [200, 800, 2000];

interface Probe {
  address: Buffer;
  ownMac: string;
  holder?: { mac?: string };
}

/** Asks and tells the other machines on a link about addresses. */
export class Neighbours {
  readonly #relay: PacketRelay;
  readonly #probes = new Set<Probe>();
  readonly #announcing = new Map<string, AbortController>();
  #isPrepared = false;

  /** `entry` are the words that run a program in another network namespace, whose links `network` gives. */
  constructor(
    private readonly network: Pick<Network, 'links'>,
    private readonly entry?: readonly string[],
  ) {
    this.#relay = new PacketRelay((message) => this.#onMessage(message), entry);
  }

  close(): void {
    this.#relay.close();
  }

  /** Spares the first probe the start of a process. If that fails, the probe will say why. */
  prepare(): void {
    if (!this.#isPrepared) this.#relay.catchUp().catch(() => {});
    this.#isPrepared = true;
  }

  /** The machine that answers for the address, if any does. */
  async findHolder(link: Link, address: string, signal: AbortSignal): Promise<Probe['holder']> {
    if (!link.mac || !link.hasCarrier) return undefined;
    const probe: Probe = { address: bytesOf(address), ownMac: link.mac };
    const packet = probePacket(address, link.mac);
    this.#probes.add(probe);
    try {
      await withDeadline(RELAY_TIMEOUT_MS, signal, async (limited) => {
        for (const ms of PROBE_WAITS_MS) {
          await abortable(this.#relay.send(link.index, packet), limited);
          await sleep(ms, limited);
        }
        await abortable(this.#relay.catchUp(), limited);
      });
      return probe.holder;
    } finally {
      this.#probes.delete(probe);
    }
  }

  /** Announces an address now and a few times more, for as long as it stays on the link. */
  async announce(linkIndex: number, address: string): Promise<void> {
    this.silence(address);
    const controller = new AbortController();
    const { signal } = controller;
    this.#announcing.set(address, controller);
    const failures: unknown[] = [];
    for (const ms of [...REPEAT_PAUSES_MS, 0]) {
      await this.#announceOnce(linkIndex, address, signal).catch((error: unknown) => failures.push(error));
      await sleep(ms, signal).catch(() => {});
      if (signal.aborted) return;
    }
    this.#announcing.delete(address);
    if (failures.length > 0) throw failures[0];
  }

  silence(address: string): void {
    this.#announcing.get(address)?.abort();
    this.#announcing.delete(address);
  }

  async #announceOnce(linkIndex: number, address: string, signal: AbortSignal): Promise<void> {
    // A fence removes the address without a word to this process.
    const link = (await this.network.links()).find(({ index }) => index === linkIndex);
    const isHere = link?.addresses.some((other) => other.address === address);
    if (signal.aborted || !isHere || !link?.mac || !link.hasCarrier) return;
    const isRouter = isV6(address) && !this.entry && isV6Router(link.name);
    await this.#relay.send(link.index, announcementPacket(address, link.mac, isRouter));
  }

  #onMessage(message: Buffer): void {
    const claim = claimIn(message);
    for (const probe of this.#probes) {
      if (claim?.address.equals(probe.address) && claim.mac !== probe.ownMac)
        probe.holder = { mac: claim.mac };
    }
  }
}
