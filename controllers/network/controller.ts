import { type ActiveCondition, conditionsFor } from '../../crds/conditions.js';
import { instanceKind } from '../../crds/instance.js';
import { membershipKind } from '../../crds/membership.js';
import { DEFAULT_NETWORK, NETWORK_FINALIZER, type Network, networkKind } from '../../crds/network.js';
import { MEMBERSHIP_KEY } from '../../src/cluster/membership/store.js';
import type { Catalog } from '../../src/config/catalog.js';
import { addressesIn } from '../../src/drivers/ip/addresses-in-use.js';
import { messageOf } from '../../src/errors.js';
import { type Controller, done, type Outcome, type Pass } from '../../src/runtime/controller.js';
import { EVAL_CONTEXT_KINDS, type EvalContextReader } from '../../src/runtime/eval-context-reader.js';
import { newObject, objectKey, withoutFinalizer } from '../../src/store/objects.js';
import { isEmpty } from '../../src/util/records.js';
import { compareText } from '../../src/util/text.js';
import { decide, type NetworkSnapshot } from './allotment.js';
import { declareNetwork } from './declared.js';

const DEFAULT_KEY = objectKey({ name: DEFAULT_NETWORK });

/** Gives each node its subnet of each network. One pass takes them all, so that no two get one range. */
export class NetworkController implements Controller {
  readonly name = 'network';
  readonly kind = networkKind;
  readonly reads = [membershipKind, instanceKind, ...EVAL_CONTEXT_KINDS];
  readonly writes = [{ kind: networkKind, part: 'status' }] as const;
  readonly passTimeoutMs = 60_000;

  constructor(
    private readonly catalog: Catalog,
    private readonly evalContexts: EvalContextReader,
  ) {}

  start(wake: (key: string) => void): void {
    wake(DEFAULT_KEY);
  }

  keyFor(): string {
    return DEFAULT_KEY;
  }

  async reconcile(_key: string, pass: Pass): Promise<Outcome> {
    if (!pass.get(networkKind, DEFAULT_KEY))
      await pass.write(newObject(networkKind, { name: DEFAULT_NETWORK }, {}));
    const ranges = () => pass.list(networkKind).map(({ status }) => status?.layout?.range);
    // A range that one network gives up may be what an earlier one waits for.
    let before: string;
    do {
      before = ranges().join();
      const oldestFirst = pass
        .list(networkKind)
        .sort((a, b) => compareText(a.metadata.creationTimestamp, b.metadata.creationTimestamp));
      for (const network of oldestFirst) await this.#settle(network, pass);
    } while (before !== ranges().join());
    return done;
  }

  async #settle(network: Network, pass: Pass): Promise<void> {
    const members = pass.get(membershipKind, MEMBERSHIP_KEY)?.spec.members;
    const names = members ? Object.keys(members) : [this.evalContexts.local.nodename];
    const nodes = names.filter((node) => !members?.[node]?.isWitness);
    const decision = decide(this.#snapshot(network, nodes, pass));
    if (!decision) return pass.write(withoutFinalizer(network, NETWORK_FINALIZER));

    const faults = Object.entries(network.status?.faults ?? {}).filter(([node]) => names.includes(node));
    const [fault] = faults;
    const condition: ActiveCondition =
      fault && decision.condition.phase !== 'stalled' && decision.condition.reason !== 'InUse'
        ? { phase: 'stalled', reason: 'NodeFailed', message: `On ${fault[0]}, ${fault[1]}.` }
        : decision.condition;
    await pass.writeStatus(network, {
      observedGeneration: network.metadata.generation,
      conditions: conditionsFor(condition, network.status?.conditions, new Date()),
      message: condition.message,
      ...decision.allotment,
      faults: isEmpty(faults) ? undefined : Object.fromEntries(faults),
    });
  }

  #snapshot(network: Network, nodes: string[], pass: Pass): NetworkSnapshot {
    const { name, deletionTimestamp } = network.metadata;
    let declared: NetworkSnapshot['declared'];
    try {
      if (!deletionTimestamp) declared = declareNetwork(network, this.evalContexts.read(pass), this.catalog);
    } catch (error) {
      declared = messageOf(error);
    }
    const others = pass
      .list(networkKind)
      .flatMap(({ metadata, status }) =>
        status?.layout && metadata.name !== name ? [[metadata.name, status.layout.range] as const] : [],
      );
    return {
      before: network.status ?? { subnets: {} },
      declared,
      nodes,
      others: new Map(others),
      // Only on demand, as whoever lists the instances is woken by each change to one.
      users: () => {
        const held = addressesIn(name, pass.list(instanceKind)).filter(({ node }) => nodes.includes(node));
        return [...new Set(held.map(({ path, node }) => `${path} on ${node}`))];
      },
    };
  }
}
