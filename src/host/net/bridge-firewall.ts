import { createHash, randomUUID } from 'node:crypto';
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { messageOf } from '../../errors.js';
import { isV6 } from '../../util/ip/address.js';
import { own, sameJson } from '../../util/records.js';
import { replaceFile } from '../system/files.js';
import { bootFolder, type Paths } from '../system/paths.js';
import { readState, serializeState } from '../system/state-file.js';
import { addRules, type Guarded, hasRules } from './bridge-rules.js';
import { FirewalldPolicy, mayHaveFirewalld, type Passage } from './firewalld.js';
import type { Caller } from './tools.js';

/** Each Network that exists, with the addresses of the other nodes that route it. */
export type Peers = Record<string, string[]>;

export interface Bridge extends Guarded {
  network: string;
  isInUse: boolean;
}

function passagesOf({ range, subnet, isRouted }: Bridge, peers: readonly string[] = []): Passage[] {
  const nodes = peers.filter((peer) => isV6(peer) === isV6(range));
  const senders = isRouted ? [range, ...nodes.map((node) => `${node}/${isV6(node) ? 128 : 32}`)] : [];
  return [{ from: subnet }, ...senders.map((from) => ({ from, to: subnet }))];
}

/** Keeps the bridges' traffic passing on a host with firewalld, which rejects it and empties iptables at a reload. */
export class BridgeFirewall {
  readonly #policy: FirewalldPolicy;
  /** The networks that the policy has served. It is kept while one exists, as making it again takes a reload. */
  readonly #servedFile: string;
  #peers: Peers | undefined;
  readonly #complete = new Set<string>();

  constructor(private readonly paths: Paths) {
    this.#policy = new FirewalldPolicy(
      `kedge-${createHash('sha256').update(paths.var).digest('hex').slice(0, 6)}`,
    );
    this.#servedFile = join(paths.var, 'firewalld.json');
  }

  /** Changes each time the network's rules are found gone, as the mappings of its ports have then gone too. */
  rulesIdOf(network: string): string | undefined {
    const file = this.#rulesIdFile(network);
    return existsSync(file) ? readFileSync(file, 'utf8') : undefined;
  }

  /** Adds the rules that are missing. With `isQuick`, one that is there stands for all. */
  async putRules(caller: Caller, bridge: Bridge, isQuick = false): Promise<void> {
    const { network } = bridge;
    if (!(await hasRules(caller, bridge))) replaceFile(this.#rulesIdFile(network), randomUUID());
    else if (isQuick && this.#complete.has(network)) return;
    this.#complete.delete(network);
    await addRules(caller, bridge);
    this.#complete.add(network);
  }

  /** Returns why traffic may not pass, for each network of which that is so. */
  async keep(caller: Caller, bridges: readonly Bridge[], peers = this.#peers): Promise<Map<string, string>> {
    this.#peers = peers;
    const faults = new Map<string, string>();
    const blame = (networks: readonly string[]) => (error: unknown) => {
      caller.signal.throwIfAborted();
      for (const network of networks) faults.set(network, messageOf(error));
    };
    const inUse = bridges.filter(({ isInUse }) => isInUse);
    // With none in use, it is the closing that has failed.
    const concerned = inUse.length > 0 ? inUse.map(({ network }) => network) : Object.keys(peers ?? {});
    await this.#keepPolicy(caller, inUse).catch(blame(concerned));
    if (mayHaveFirewalld())
      for (const bridge of inUse) await this.putRules(caller, bridge, true).catch(blame([bridge.network]));
    return faults;
  }

  async #keepPolicy(caller: Caller, inUse: readonly Bridge[]): Promise<void> {
    const isNeeded = inUse.length > 0 && mayHaveFirewalld();
    if (!isNeeded && !this.#policy.exists && !existsSync(this.#servedFile)) return;
    const before = readState<{ networks: Peers }>(this.#servedFile)?.networks ?? {};
    // Until the store has been read, what an earlier daemon knew stands.
    const peers = this.#peers ?? before;
    const names = [
      ...Object.keys(before).filter((name) => own(peers, name)),
      ...inUse.map(({ network }) => network),
    ];
    const networks = Object.fromEntries(names.map((name) => [name, own(peers, name) ?? []]));
    if (names.length > 0 && !sameJson(networks, before))
      replaceFile(this.#servedFile, serializeState({ networks }));
    await this.#policy.keep(
      caller,
      inUse.flatMap((bridge) => passagesOf(bridge, own(networks, bridge.network))),
    );
    if (names.length > 0) return;
    this.#policy.remove();
    rmSync(this.#servedFile, { force: true });
  }

  #rulesIdFile(network: string): string {
    return join(bootFolder(this.paths), 'networks', network, 'rules');
  }
}
