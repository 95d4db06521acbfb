import { waitingForLease } from '../../controllers/instance/model/action-rules.js';
import { desiredOfInstance, isHeadedDown } from '../../controllers/instance/model/desired.js';
import { targetOf } from '../../controllers/service/rollout/target.js';
import { candidatesOf, nodeStateOf } from '../../controllers/service/scheduling/candidates.js';
import { Schedule } from '../../controllers/service/scheduling/schedule.js';
import { serviceStatus } from '../../controllers/service/status/status.js';
import { conditionsFor } from '../../crds/conditions.js';
import { serviceKind } from '../../crds/service.js';
import { withMember, withNewcomer, withNewEpoch } from '../../src/cluster/membership/members.js';
import { ordersAfter } from '../../src/config/orders.js';
import { newObject, revised } from '../../src/store/objects.js';
import { evaluatorFor } from './config.js';

export const NODES = ['n1', 'n2', 'n3.example.org'];

/** One service under the real placement, with nodes that take each step only when they are told to. */
export class PlacementWorld {
  instances = {};
  /** What each node last read of its instance, and whether it has it up. */
  seen = {};
  up = new Set();
  failsOn = new Set();
  frozen = new Set();
  loads = {};
  affinities = [];
  exclusions = new Map();
  now = new Date(0);

  constructor(spec, name = 'web') {
    this.service = newObject(serviceKind, { namespace: 'root', name }, { nodes: '*', ...spec });
    const empty = { members: {}, terms: { voters: NODES, deadtimeMs: 3000 }, lastEpoch: 0 };
    this.membership = NODES.reduce(
      (membership, node) => withNewEpoch(withNewcomer(membership, node, {}), node),
      empty,
    );
  }

  get running() {
    return NODES.filter((node) => this.up.has(node));
  }

  change(spec) {
    this.service = revised(this.service, { spec: { ...this.service.spec, ...spec } });
    return this;
  }

  order(command) {
    const circumstances = {
      nodes: Object.keys(this.instances),
      isOrchestrated: true,
      isFlex: this.service.spec.topology === 'flex',
    };
    this.service = revised(this.service, {
      orders: ordersAfter(this.service.orders, command, circumstances),
    });
    return this;
  }

  /** The node has fenced what it knew to be exclusive. */
  lose(node) {
    if (this.seen[node]?.spec.isExclusive) this.up.delete(node);
    this.membership = withMember(this.membership, node, { absence: 'evicted' });
    return this;
  }

  bringBack(node) {
    if (this.membership.members[node].absence) this.membership = withNewEpoch(this.membership, node);
    return this;
  }

  /** One pass of the leader. */
  lead() {
    this.now = new Date(this.now.getTime() + 1);
    const values = evaluatorFor(this.service.spec, this.service.metadata.name).objectValues();
    const scheduleNow = () =>
      new Schedule(
        this.service,
        { values, config: this.service.spec, exclusions: this.exclusions },
        this.#candidates(values),
        this.affinities,
        targetOf(this.service, { values, specDigest: JSON.stringify(this.service.spec) }),
        this.now,
      );
    for (let round = 0, isChanged = true; isChanged; round++) {
      if (round > 10) throw new Error('the schedule never settles');
      const changes = scheduleNow().changes();
      for (const instance of changes) this.instances[instance.spec.node] = instance;
      isChanged = changes.length > 0;
    }
    const schedule = scheduleNow();
    this.service = {
      ...this.service,
      status: serviceStatus(this.service, schedule.candidates, { schedule }, this.now),
    };
    return this;
  }

  read(node) {
    if (!this.membership.members[node].absence) this.seen[node] = this.instances[node];
  }

  /** The node acts on what it last read, however old that is. */
  act(node) {
    const { absence, firstEpoch } = this.membership.members[node];
    const { spec, metadata } = this.seen[node] ?? {};
    if (!spec || absence) return;
    const { state } = desiredOfInstance({ spec, metadata }, {}, {});
    const lease = { covers: (epoch) => epoch >= firstEpoch };
    if (isHeadedDown({ state, orders: spec.orders }) || this.#fails(node)) this.up.delete(node);
    else if (!waitingForLease(spec, lease)) this.up.add(node);
  }

  report(node) {
    const { spec, metadata } = this.seen[node] ?? {};
    if (!spec || this.membership.members[node].absence || this.instances[node]?.metadata.uid !== metadata.uid)
      return;
    this.act(node);
    const isUp = this.up.has(node);
    if (metadata.deletionTimestamp) return void delete this.instances[node];
    const hasFailed = spec.target === 'started' && !spec.wait && this.#fails(node);
    const isWaiting = spec.target === 'started' && !spec.orders?.stopped && !isUp && !hasFailed;
    const phase = (hasFailed && 'stalled') || (isWaiting && 'reconciling') || 'ready';
    const id = isWaiting ? undefined : spec.orders?.request?.id;
    const status = {
      observedGeneration: metadata.generation,
      conditions: conditionsFor({ phase, reason: phase, message: phase }, [], this.now),
      message: phase,
      avail: isUp ? 'up' : 'down',
      resources: {},
      holding: isUp ? `${spec.isExclusive ? '' : 'un'}fenced` : undefined,
      yields: hasFailed ? 'start failed' : undefined,
      request: id ? { id, error: hasFailed ? 'it failed' : undefined } : this.instances[node].status?.request,
    };
    this.instances[node] = { ...this.instances[node], status };
  }

  round() {
    this.lead();
    for (const node of NODES) [this.read(node), this.report(node)];
    return this;
  }

  settle() {
    for (let round = 0; round < 15; round++) this.round();
    return this.lead();
  }

  #fails(node) {
    return this.failsOn.has(node) || this.seen[node].spec.config.comment === 'broken';
  }

  #candidates(values) {
    return candidatesOf(this.service, values, {
      members: NODES,
      workers: NODES,
      instanceOn: (node) => this.instances[node],
      stateOf: (node) => ({
        ...nodeStateOf(node, { orders: { frozen: this.frozen.has(node) } }, this.membership),
        ...this.loads[node],
      }),
    });
  }
}
