import { membershipKind } from '../../crds/membership.js';
import { type Network, networkKind } from '../../crds/network.js';
import { memberOf } from '../../src/cluster/membership/members.js';
import { MEMBERSHIP_KEY } from '../../src/cluster/membership/store.js';
import type { Catalog } from '../../src/config/catalog.js';
import { segmentOf } from '../../src/drivers/network-segment.js';
import { messageOf } from '../../src/errors.js';
import type { Host } from '../../src/host/host.js';
import type { Peers } from '../../src/host/net/bridge-firewall.js';
import { keepRoutes, type Route } from '../../src/host/net/routes.js';
import { again, type Controller, done, type Outcome, type Pass } from '../../src/runtime/controller.js';
import { EVAL_CONTEXT_KINDS, type EvalContextReader } from '../../src/runtime/eval-context-reader.js';
import { isV6 } from '../../src/util/ip/address.js';
import { isEmpty, sameJson } from '../../src/util/records.js';
import { valuesOf } from './declared.js';

const KEY = 'networks';
/** Nothing tells of a route that is removed by hand, or of a firewalld that starts. */
const LOOK_MS = 5000;
const IN_USE_LOOK_MS = 500;

/** `address` is the other node's in the cluster, which its packets may come from even if it is reached at another. */
type PeerRoute = Route & { address: string };

function peersOf(networks: readonly Network[], routes: readonly PeerRoute[]): Peers {
  const addressesIn = (name: string): string[] =>
    routes.flatMap(({ network, via, address }) => (network === name ? [via, address] : []));
  return Object.fromEntries(
    networks.map(({ metadata: { name } }) => [name, [...new Set(addressesIn(name))]]),
  );
}

/** This node's side of the networks: its routes to the other nodes, its firewall, and the end of its bridges. */
export class LocalNetworkController implements Controller {
  readonly name = 'local-network';
  readonly kind = networkKind;
  readonly reads = [membershipKind, ...EVAL_CONTEXT_KINDS];
  readonly writes = [{ kind: networkKind, part: 'status' }] as const;
  readonly passTimeoutMs = 60_000;
  #wake: (key: string) => void = () => {};
  #unwatch: (() => void) | undefined;
  #unwatchBridges: (() => void) | undefined;

  constructor(
    private readonly host: Host,
    private readonly catalog: Catalog,
    private readonly evalContexts: EvalContextReader,
  ) {}

  start(wake: (key: string) => void): void {
    this.#wake = wake;
    this.#unwatchBridges = this.host.bridges.changes.add(() => wake(KEY));
    wake(KEY);
  }

  stop(): void {
    this.#unwatchBridges?.();
    this.#unwatchLinks();
  }

  #unwatchLinks(): void {
    this.#unwatch?.();
    this.#unwatch = undefined;
  }

  keyFor(): string {
    return KEY;
  }

  async reconcile(_key: string, pass: Pass): Promise<Outcome> {
    const networks = pass.list(networkKind);
    const faults = new Map<string, string>();
    const lingering = await this.#removeBridges(networks, faults, pass);
    const routes = networks.flatMap((network) => this.#routesOf(network, faults, pass));
    for (const [{ network }, why] of await keepRoutes(this.host, routes, pass.signal))
      faults.set(network, why);
    // A link that goes down takes its routes along.
    if (routes.length === 0) this.#unwatchLinks();
    else {
      this.#unwatch ??= this.host.network.watch(() => this.#wake(KEY));
      await this.host.network.links();
    }
    const { bridges } = this.host;
    for (const [network, why] of await bridges.keepOpen(peersOf(networks, routes), pass.signal))
      faults.set(network, why);
    for (const network of networks) {
      const { name } = network.metadata;
      await this.#report(network, { fault: faults.get(name), isInUse: lingering.includes(name) }, pass);
    }
    if (faults.size > 0) return again(LOOK_MS);
    if (lingering.length > 0) return again(IN_USE_LOOK_MS);
    return routes.length > 0 || bridges.networksInUse().length > 0 ? again(LOOK_MS) : done;
  }

  /** Removes those that no network calls for any more. Returns the networks whose bridge has to stay. */
  async #removeBridges(networks: Network[], faults: Map<string, string>, pass: Pass): Promise<string[]> {
    const wanted = networks
      .filter(({ status }) => !status?.isClosing)
      .map((network) => segmentOf(network, this.evalContexts.local.nodename));
    const lingering: string[] = [];
    for (const segment of this.host.bridges.segments()) {
      if (wanted.some((other) => sameJson(other, segment))) continue;
      const isGone = await this.host.bridges.remove(segment, pass.signal).catch((error: unknown) => {
        faults.set(segment.network, messageOf(error));
      });
      if (!isGone) lingering.push(segment.network);
    }
    // A start that saw the network open may not have made its bridge yet.
    return [...lingering, ...this.host.bridges.networksInUse()].filter(
      (name) => !wanted.some((segment) => segment?.network === name) || lingering.includes(name),
    );
  }

  #routesOf(network: Network, faults: Map<string, string>, pass: Pass): PeerRoute[] {
    const { name } = network.metadata;
    if (network.status?.layout?.type !== 'routed_bridge') return [];
    const membership = pass.get(membershipKind, MEMBERSHIP_KEY)?.spec;
    const evalContext = this.evalContexts.read(pass);
    if (memberOf(membership, evalContext.nodename)?.isWitness) return [];
    return Object.entries(network.status.subnets).flatMap(([node, subnet]) => {
      const member = memberOf(membership, node);
      if (!member || node === evalContext.nodename) return [];
      let via = member.address;
      try {
        via = valuesOf(network, evalContext.as(node), this.catalog).addr ?? via;
      } catch {
        // The leader reports that, and the subnets stay in force.
      }
      if (isV6(via) === isV6(subnet)) return { network: name, subnet, via, address: member.address };
      faults.set(name, `${subnet} cannot be routed through ${via}, of the other family; set addr@${node}`);
      return [];
    });
  }

  async #report(
    network: Network,
    { fault, isInUse }: { fault: string | undefined; isInUse: boolean },
    pass: Pass,
  ): Promise<void> {
    const { status } = network;
    const { nodename } = this.evalContexts.local;
    if (!status) return;
    const { [nodename]: _fault, ...faults } = status.faults ?? {};
    const { [nodename]: _subnet, ...others } = status.subnets;
    if (fault) faults[nodename] = fault;
    await pass.writeStatus(network, {
      ...status,
      subnets: status.isClosing && !isInUse ? others : status.subnets,
      faults: isEmpty(faults) ? undefined : faults,
    });
  }
}
