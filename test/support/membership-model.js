import { isQuorumSettled, marginMs, withNewcomer } from '../../src/cluster/membership/members.js';
import { randomSource } from './random.js';

// A cluster of the real state machines, in a world of late and lost messages, partitions, pauses, restarts,
// drifting clocks, a store that loses replies, and changing terms. A seed decides everything.

const KEEPALIVE_MS = 250;
const FAULTY_MS = 25_000;
const CALM_MS = 20_000;

class ModelNode {
  /** Set while it runs an exclusive instance: the time by which that is down if nothing more is acked. */
  runsUntil = undefined;
  pausedUntil = 0;
  storeCutUntil = 0;

  constructor(world, name) {
    Object.assign(this, { world, name, disk: { membership: world.membership, refused: {} } });
    this.rate = 0.99 + world.random() * 0.02;
    this.boot();
    this.loop();
  }

  get now() {
    return this.world.time * this.rate + this.offset;
  }

  /** What it runs is left to the lease that it had, as when a guard is replaced. */
  boot() {
    this.offset = this.world.random() * 1e6;
    this.machine = new this.world.Liveness(this.name, this.disk, this.now);
    this.isSyncing = false;
  }

  /** Runs later, unless the node has restarted by then. A pause holds it up. */
  later(ms, work, { machine } = this) {
    this.world.at(ms, () => {
      if (this.world.time < this.pausedUntil)
        this.later(this.pausedUntil - this.world.time, work, { machine });
      else if (!machine || machine === this.machine) work();
    });
  }

  loop() {
    const { world, machine } = this;
    machine.tick(this.now);
    const beat = { sentAt: this.now, epoch: machine.beat(this.now) };
    for (const peer of world.nodes.filter((node) => node !== this)) {
      world.send(this, peer, {}, () => {
        const isAck = peer.machine.answer(this.name, beat.epoch, peer.now);
        world.send(peer, this, { machine }, () => {
          machine.takeAnswer(peer.name, { ...beat, isAck });
          this.useLease();
        });
      });
    }
    this.useLease();
    const hasNews =
      machine.membership !== world.membership || machine.hasSilent(this.now) || world.random() < 0.3;
    if (hasNews && !this.isSyncing && world.time >= this.storeCutUntil) this.sync();
    this.later(KEEPALIVE_MS, () => this.loop(), {});
  }

  /** It runs whenever it may, and takes nearly all of its margin to stop. */
  useLease() {
    const { machine, world } = this;
    const left = machine.leaseUntil - this.now;
    if (left <= 0) return;
    const margin = Math.min(marginMs(machine.member.terms), marginMs(machine.membership.terms));
    if (machine.leaseUntil === this.leaseUntil) return;
    this.leaseUntil = machine.leaseUntil;
    this.runsUntil = world.time + (left + margin * 0.8) / this.rate;
    world.check();
  }

  sync() {
    const { world, machine } = this;
    const { membership, revision } = world;
    this.isSyncing = true;
    this.later(world.delay(), () => {
      machine.learn(membership, this.now);
      machine.refuseSilent(this.now);
      this.useLease();
      const { memory } = machine;
      this.later(world.delay(), () => {
        this.disk = memory;
        const facts = { isDaemonDown: false, isClear: !(this.runsUntil > world.time) };
        const amended = machine.amend(memory, facts, this.now);
        // The write goes on whatever becomes of the node, which never hears how it went.
        if (JSON.stringify(amended) !== JSON.stringify(membership))
          world.at(world.delay(), () => world.swap(revision, amended));
        this.isSyncing = false;
      });
    });
  }
}

export class MembershipModel {
  time = 0;
  revision = 0;
  evictions = 0;
  violations = [];
  #events = [];
  #cuts = new Map();

  constructor(Liveness, seed) {
    Object.assign(this, { Liveness, random: randomSource(seed), nodes: [] });
    const names = ['a', 'b', 'c', 'd', 'e', 'f'].slice(0, 2 + Math.floor(this.random() * 5));
    const terms = { voters: names.slice(0, 1 + Math.floor(this.random() * 5)), deadtimeMs: 3000 };
    const empty = { members: {}, terms, keepaliveMs: KEEPALIVE_MS, lastEpoch: 0, etcdNodes: [] };
    this.membership = names.reduce((membership, name) => withNewcomer(membership, name, {}), empty);
    for (const name of names) this.nodes.push(new ModelNode(this, name));
  }

  /** Faults, then calm. */
  run() {
    for (let at = 2000; at < FAULTY_MS; at += this.random() * 2500) this.at(at, () => this.#fault());
    this.#runUntil(FAULTY_MS + CALM_MS);
    return this;
  }

  /**
   * The store is frozen, and all nodes but the first are cut off in turn, each alone and for longer than the dead
   * time. Gives the times at which the first, which always reaches a majority, had no lease.
   */
  runCutsWithoutStore() {
    const [owner, ...others] = this.nodes;
    const lapses = [];
    const settledAt = 12_000;
    let at = settledAt;
    this.isPunctual = true;
    this.at(at - 500, () => {
      for (const node of this.nodes) node.storeCutUntil = Number.POSITIVE_INFINITY;
    });
    for (const node of others) {
      const [from, until] = [at, at + 3500 + this.random() * 3000];
      this.at(from, () => this.#isolate(node, until));
      at = until + 600 + this.random() * 2000;
    }
    for (let time = settledAt; time < at; time += 100)
      this.at(time, () => owner.machine.leaseUntil < owner.now && lapses.push(time));
    this.#runUntil(at);
    return lapses;
  }

  #runUntil(end) {
    while (this.time < end) {
      const event = this.#events.pop();
      this.time = event.time;
      event.work();
    }
  }

  #isolate(node, until) {
    for (const { name } of this.nodes) this.#cuts.set(node.name + name, until).set(name + node.name, until);
  }

  at(ms, work) {
    const time = this.time + ms;
    let index = this.#events.length;
    while (index > 0 && this.#events[index - 1].time <= time) index--;
    this.#events.splice(index, 0, { time, work });
  }

  delay() {
    const isLate = !this.isPunctual && this.time < FAULTY_MS && this.random() < 0.05;
    return this.random() * (isLate ? 5000 : 20);
  }

  send(from, to, receiver, deliver) {
    if (!(this.#cuts.get(from.name + to.name) > this.time)) to.later(this.delay(), deliver, receiver);
  }

  swap(revision, membership) {
    if (revision !== this.revision) return;
    for (const [name, { absence }] of Object.entries(membership.members))
      if (absence === 'evicted' && !this.membership.members[name].absence) this.evictions++;
    Object.assign(this, { membership, revision: revision + 1 });
    this.check();
  }

  /** The promise: a node that the store has as out runs nothing. */
  check() {
    for (const { name, runsUntil } of this.nodes)
      if (this.membership.members[name].absence && runsUntil > this.time)
        this.violations.push({ name, time: this.time });
  }

  #pick(list) {
    return list[Math.floor(this.random() * list.length)];
  }

  #fault() {
    const [node, other] = [this.#pick(this.nodes), this.#pick(this.nodes)];
    const until = this.time + this.random() * 9000;
    const cut = (from, to) => this.#cuts.set(from.name + to.name, until);
    const isolate = () => this.#isolate(node, until);
    this.#pick([
      isolate,
      () => [isolate(), Object.assign(node, { storeCutUntil: until })],
      () => cut(node, other),
      () => [cut(node, other), cut(other, node)],
      () => Object.assign(node, { storeCutUntil: until }),
      () => this.nodes.map((each) => Object.assign(each, { storeCutUntil: until })),
      () => Object.assign(node, { pausedUntil: until }),
      () => node.boot(),
      () => this.#changeTerms(node.name),
      () => this.#changeTerms(),
    ])();
  }

  /** Safety must not rest on the terms having settled, so half of the changes do not wait for that. */
  #changeTerms(voter) {
    const { terms } = this.membership;
    if (!isQuorumSettled(this.membership) && this.random() < 0.5) return;
    const others = terms.voters.filter((name) => name !== voter);
    const voters = others.length === terms.voters.length || others.length === 0 ? [...others, voter] : others;
    const change = voter ? { voters } : { deadtimeMs: this.#pick([1500, 3000, 6000]) };
    this.swap(this.revision, { ...this.membership, terms: { ...terms, ...change } });
  }
}
