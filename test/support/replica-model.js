import { holdsRole, mayBePromoted, nextRoleStep } from '../../controllers/instance/model/role.js';
import { isAssignedPrimary } from '../../crds/replication.js';
import { randomSource } from './random.js';

// The leader's real state machine and the nodes' real choice of steps, around a model of a database. Every read,
// report and transfer happens at a moment of its own, which a seed decides. An evicted primary is not fenced
// here, as if its host had been frozen whole, so the election must be safe by itself.

const FAULTY_STEPS = 1500;
const CALM_ROUNDS = 60;

class ModelNode {
  /** Each entry has the term of the primary that wrote it. Absent while the node has no data. */
  log;
  isUp = true;
  isOut = false;

  constructor(world, name) {
    Object.assign(this, { world, name });
  }

  get facts() {
    const { name: node, record, held } = this;
    const isDisconnected = held?.phase === 'following' && !this.#upstream;
    return { node, record, held, mayResume: this.promotedIn === record.term, isDisconnected, rolesInUse: [] };
  }

  get isPrimary() {
    return this.isUp && this.held?.phase === 'primary';
  }

  /** A replica is let in only by the primary of the term that it follows. */
  get #upstream() {
    return this.world.nodes.find(
      (other) => other.isPrimary && other.held.term === this.held?.term && this.world.areLinked(this, other),
    );
  }

  get #followers() {
    return this.world.nodes.filter(
      (other) => other.isUp && other.held?.phase === 'following' && other.#upstream === this,
    );
  }

  read() {
    if (this.isUp && !this.isOut) this.record = this.world.record;
  }

  restartDatabase() {
    Object.assign(this, {
      held: undefined,
      order: undefined,
      settledOrder: undefined,
      waiting: [],
      isRebuilding: false,
    });
  }

  act() {
    if (!this.isUp || !this.record) return;
    const { term } = this.record;
    const step = nextRoleStep(this.facts);
    if (step === 'detach') this.held = { term, phase: 'detached', copy: this.#copy() };
    if (step === 'promote') this.#promote(term);
    if (step === 'follow') this.#follow(term);
    if (step === 'demote') {
      for (const follower of this.#followers) follower.log = [...this.log];
      this.restartDatabase();
      this.promotedIn = undefined;
    }
    if (!step && this.isPrimary) this.#keepOrder();
  }

  receive() {
    const upstream = this.isUp && this.held?.phase === 'following' && this.#upstream;
    if (upstream && upstream.log.length > this.log.length) this.log.push(upstream.log[this.log.length]);
  }

  write() {
    if (!this.isPrimary || this.order?.refusesWrites) return;
    this.log.push({ term: this.held.term });
    this.waiting.push(this.log.length);
  }

  acknowledge() {
    if (!this.isPrimary) return;
    while (this.waiting.length > 0 && this.#hasAcks(this.waiting[0]))
      this.world.noteCommit(this, this.log[this.waiting.shift() - 1]);
  }

  publish() {
    if (!this.isUp || this.isOut || this.isMute || !this.record) return;
    const state = this.#state();
    const followers = Object.fromEntries(this.#followers.map(({ name }) => [name, { isStreaming: true }]));
    this.status = {
      serial: this.record.serial,
      isHolding: holdsRole(this.held),
      report: {
        ...{ term: this.record.term, state, canSync: true },
        ...(state === 'detached' && { copy: this.held.copy }),
        ...(state === 'primary' && { lineage: 'db', followers, settledOrder: this.settledOrder }),
      },
    };
  }

  #state() {
    const { held, record, facts } = this;
    if (held?.phase === 'primary') return held.term === record.term ? 'primary' : 'joining';
    if (this.isRebuilding) return 'rebuilding';
    if (isAssignedPrimary(record, this.name) && !mayBePromoted(facts)) return 'declined';
    return held?.term === record.term && !facts.isDisconnected ? held.phase : 'joining';
  }

  #copy() {
    this.isRebuilding = false;
    if (!this.log) return { isEmpty: true };
    const term = this.log.at(-1)?.term ?? 0;
    return { lineage: 'db', term, position: [term, this.log.length] };
  }

  #promote(term) {
    if (this.isOut || !this.world.claim || this.world.claim.hasEnded) return;
    if (!this.log && !this.record.initialises) return this.restartDatabase();
    this.log = [...(this.log ?? []), { term }];
    Object.assign(this, { held: { term, phase: 'primary' }, promotedIn: term, waiting: [] });
    this.#keepOrder();
    this.world.notePromotion(this);
  }

  /** A copy that cannot follow as it is has no data for a while, and then all that the primary has. */
  #follow(term) {
    this.held = { term };
    const upstream = this.#upstream;
    this.held = undefined;
    if (!upstream) return;
    const isBehind = this.log?.every((entry, index) => entry === upstream.log[index]);
    if (!isBehind && !this.isRebuilding)
      return void Object.assign(this, { log: undefined, isRebuilding: true });
    if (!isBehind) this.log = [...upstream.log];
    Object.assign(this, { held: { term, phase: 'following' }, isRebuilding: false });
  }

  #keepOrder() {
    const order = this.record.syncOrder;
    if (order.serial !== this.order?.serial) Object.assign(this, { order, barrier: this.log.length });
    else if (this.#hasAcks(this.barrier)) this.settledOrder = order.serial;
  }

  #hasAcks(length) {
    const { members, acks } = this.order;
    return (
      this.#followers.filter(({ name, log }) => members.includes(name) && log.length >= length).length >= acks
    );
  }
}

export class ReplicaModel {
  violations = [];
  commits = [];
  promotions = 0;
  hasLostDisk = false;
  #cuts = new Set();
  #latestTerm = 0;

  /** `Roles` is the leader's class, or a broken variant of it. */
  constructor(seed, Roles) {
    this.random = randomSource(seed);
    this.Roles = Roles;
    this.nodes = Array.from(
      { length: this.#pick([2, 3, 3, 3, 4, 5]) },
      (_, index) => new ModelNode(this, `n${index + 1}`),
    );
    const syncReplicas = this.nodes.length > 3 ? this.#pick([1, 2]) : 1;
    this.policy = { orchestrate: 'ha', syncReplicas, minReplicas: this.#pick([0, 0, 0, 1]) };
  }

  run() {
    this.#calm(15);
    // Some nodes are much slower than others, at each thing that they do.
    const work = this.nodes.flatMap((node) =>
      ['read', 'act', 'receive', 'write', 'acknowledge', 'publish'].flatMap((step) =>
        Array(this.#pick([1, 4, 4, 8])).fill(() => node[step]()),
      ),
    );
    for (let step = 0; step < FAULTY_STEPS; step++) {
      const roll = this.random();
      if (roll < 0.025) this.#disturb(this.random() < 0.5 ? this.#primary : this.#pick(this.nodes));
      else if (roll < 0.12) this.#leadAndAmbush();
      else this.#pick(work)();
    }
    this.#cuts.clear();
    for (const node of this.nodes) this.#bringBack(node);
    this.#calm(CALM_ROUNDS);
    return this;
  }

  /** One primary, whose every replica is synchronous and has every commit. */
  get isWhole() {
    const hasAll = ({ log }) => this.commits.every((commit) => log?.includes(commit));
    const isFull = this.record.syncSet?.members.length === this.nodes.length - 1;
    return (
      this.roles.isSettled &&
      isFull &&
      this.nodes.every(hasAll) &&
      this.nodes.filter((node) => node.isPrimary).length === 1
    );
  }

  areLinked(a, b) {
    return !this.#cuts.has(a) && !this.#cuts.has(b);
  }

  noteCommit(node, commit) {
    this.commits.push(commit);
    if (node.held.term < this.#latestTerm)
      this.violations.push(`${node.name} acknowledged after its successor's promotion`);
  }

  notePromotion(node) {
    this.promotions += 1;
    this.#latestTerm = Math.max(this.#latestTerm, node.held.term);
    if (!this.commits.every((commit) => node.log.includes(commit)))
      this.violations.push(`${node.name} was promoted without a commit`);
  }

  get #primary() {
    return this.nodes.find(({ name }) => name === this.record?.primary) ?? this.nodes[0];
  }

  #pick(choices) {
    return choices[Math.floor(this.random() * choices.length)];
  }

  #calm(rounds) {
    for (let round = 0; round < rounds; round++) {
      this.#lead();
      for (const node of this.nodes) {
        for (const step of ['read', 'act', 'acknowledge', 'publish']) node[step]();
        for (let entry = 0; entry < 30; entry++) node.receive();
      }
    }
  }

  #evict(node) {
    node.isOut = true;
    if (this.claim?.node === node.name) this.claim.hasEnded = true;
  }

  #powerOff(node) {
    node.restartDatabase();
    Object.assign(node, { isUp: false, promotedIn: undefined, record: undefined });
  }

  /** A node is let in again only once it has fenced itself. */
  #bringBack(node) {
    node.isMute = false;
    if (node.isUp && !node.isOut) return;
    this.#evict(node);
    if (holdsRole(node.held)) node.restartDatabase();
    Object.assign(node, { isUp: true, isOut: false, promotedIn: undefined });
  }

  #disturb(node) {
    const other = this.#pick(this.nodes);
    const faults = [
      () => this.#powerOff(node),
      () => [this.#powerOff(node), this.#evict(node)],
      () => this.#evict(node),
      () => this.#cuts.add(other),
      () => node.restartDatabase(),
      () => {
        this.request = { id: String(this.random()), action: 'switch', to: [other.name] };
      },
      () => {
        if (this.random() > 0.2) return;
        this.#powerOff(node);
        [node.log, this.hasLostDisk] = [undefined, true];
      },
      () => this.#cuts.clear(),
      () => this.#bringBack(other),
      () => {
        for (const one of this.nodes) this.#bringBack(one);
      },
    ];
    this.#pick(faults)();
  }

  /** The worst moment to lose a primary is just after it has taken a new set, and one replica has acknowledged. */
  #leadAndAmbush() {
    const [before, wasElecting] = [this.record.syncOrder?.serial, this.record.phase === 'electing'];
    this.#lead();
    // A node that has told its position may then follow for a long time without reporting that.
    if (wasElecting && this.record.phase === 'promoting' && this.random() < 0.3)
      this.#pick(this.nodes).isMute = true;
    if (this.record.syncOrder?.serial === before || this.random() > 0.15) return;
    const [primary, replica] = [this.#primary, this.#pick(this.nodes)];
    for (const step of ['read', 'act', 'write']) primary[step]();
    for (const _entry of primary.log ?? []) replica.receive();
    primary.acknowledge();
    this.#powerOff(primary);
    this.#evict(primary);
  }

  #peerOf({ name, isOut, status }) {
    const claim = this.claim?.node === name ? this.claim : undefined;
    const isGivenBack =
      claim?.revokedAt !== undefined && status.serial >= claim.revokedAt && !status.isHolding;
    return {
      ...{ node: name, isListed: true, isMeantToRun: true, presence: isOut ? 'out' : 'working' },
      mayHoldRole:
        (claim !== undefined && !claim.hasEnded && !isGivenBack) || (!isOut && status?.isHolding === true),
      hasLostClaim: claim?.hasEnded && claim.revokedAt === undefined,
      report: status?.report,
      reportedOn: status?.serial,
    };
  }

  #lead() {
    const { record: before, request } = this;
    this.roles = new this.Roles(
      before,
      this.nodes.map((node) => this.#peerOf(node)),
      this.policy,
      { request },
    );
    const { record, refusal, blockage, primary } = this.roles;
    this.record = record;
    if (
      refusal ||
      blockage ||
      (primary && record.target?.requestId === request?.id && !record.target?.askedAt)
    )
      this.request = undefined;
    if (record.phase === 'electing') this.claim = undefined;
    else if (record.phase === 'demoting') this.claim.revokedAt ??= record.serial;
    else if (record.term !== this.claim?.term) this.claim = { node: record.primary, term: record.term };
  }
}
