import { type DnsBackend, dnsBackendKind } from '../../crds/dns-backend.js';
import { membershipKind } from '../../crds/membership.js';
import { nodeKind } from '../../crds/node.js';
import { memberOf } from '../../src/cluster/membership/members.js';
import { MEMBERSHIP_KEY } from '../../src/cluster/membership/store.js';
import { servingNodes } from '../../src/config/dns-backend.js';
import { type Backend, notServing, type Serving } from '../../src/dns/backend.js';
import type { LiveZone } from '../../src/dns/live-zone.js';
import type { Host } from '../../src/host/host.js';
import { again, type Controller, done, type Outcome, type Pass } from '../../src/runtime/controller.js';
import { compareText } from '../../src/util/text.js';
import { backendStatus, isPresent } from './status.js';

/** How often to look for addresses that have come or gone, and ports that have become free. */
const RECHECK_MS = 1000;

/** Runs the DnsBackends that this node is to serve, and reports on them. */
export class DnsController implements Controller {
  readonly name = 'dns';
  readonly kind = dnsBackendKind;
  readonly reads = [nodeKind, membershipKind];
  readonly writes = [{ kind: dnsBackendKind, part: 'status' }] as const;
  readonly passTimeoutMs = 60_000;
  readonly #running = new Map<string, Backend>();

  constructor(
    private readonly host: Host,
    private readonly zone: LiveZone,
    private readonly nodename: string,
  ) {}

  /** One pass for all, so that a backend has closed before another takes its port or its socket. */
  keyFor(): string {
    return 'backends';
  }

  stop(): void {
    this.#closeAllBut([]);
  }

  async reconcile(_key: string, pass: Pass): Promise<Outcome> {
    const backends = pass.list(dnsBackendKind).sort((a, b) => compareText(a.metadata.name, b.metadata.name));
    const membership = pass.get(membershipKind, MEMBERSHIP_KEY)?.spec;
    const nodesOf = ({ spec }: DnsBackend): string[] => servingNodes(spec, pass.list(nodeKind));
    const ours = backends.filter((backend) => nodesOf(backend).includes(this.nodename));
    const servings = await this.#serve(ours, memberOf(membership, this.nodename)?.address, pass);

    // The others speak for a node that is out, and it must not contradict them.
    for (const backend of isPresent(membership, this.nodename) ? backends : []) {
      const serving = servings.get(backend);
      const own = serving && {
        [this.nodename]: { observedGeneration: backend.metadata.generation, ...serving },
      };
      const reports = { ...backend.status?.nodes, ...own };
      await pass.writeStatus(
        backend,
        backendStatus(backend, reports, { nodes: nodesOf(backend), membership }, new Date()),
      );
    }
    return ours.length > 0 ? again(RECHECK_MS) : done;
  }

  async #serve(
    ours: DnsBackend[],
    address: string | undefined,
    pass: Pass,
  ): Promise<Map<DnsBackend, Serving>> {
    const [socketOwner, ...surplus] = ours.filter(({ spec }) => spec.type === 'powerdns');
    const taken = `Its one socket serves ${socketOwner?.metadata.name}; delete one of the two, or part them with \`nodes\`.`;
    const servings = new Map(surplus.map((backend) => [backend, notServing(taken, true)]));
    const wanted = ours.filter((backend) => !surplus.includes(backend));
    this.#closeAllBut(wanted);
    for (const backend of wanted) {
      const running = this.#running.get(backend.metadata.name) ?? (await this.#make(backend, pass));
      this.#running.set(backend.metadata.name, running);
      servings.set(backend, await running.settle(backend.spec, address));
    }
    return servings;
  }

  async #make({ spec }: DnsBackend, pass: Pass): Promise<Backend> {
    if (spec.type === 'builtin')
      return new (await import('../../src/dns/builtin.js')).BuiltinBackend(this.zone.index, pass.log);
    return new (await import('../../src/dns/powerdns.js')).PowerDnsBackend(this.zone.index, this.host);
  }

  #closeAllBut(wanted: readonly DnsBackend[]): void {
    for (const [name, running] of this.#running) {
      if (wanted.some(({ metadata, spec }) => metadata.name === name && spec.type === running.type)) continue;
      running.close();
      this.#running.delete(name);
    }
  }
}
