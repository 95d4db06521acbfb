import { expect, test } from 'vitest';
import { Liveness } from '../../src/cluster/membership/liveness.js';
import { withNewcomer, withNewEpoch, withVote } from '../../src/cluster/membership/members.js';
import { SEED } from '../support/config.js';
import { MembershipModel } from '../support/membership-model.js';

const CLEAR = { isDaemonDown: false, isClear: true };

function membershipOf(...voters) {
  const empty = {
    members: {},
    terms: { voters, deadtimeMs: 3000 },
    keepaliveMs: 250,
    lastEpoch: 0,
    etcdNodes: [],
  };
  const membership = voters.reduce((all, name) => withNewEpoch(withNewcomer(all, name, {}), name), empty);
  return { ...membership, leader: voters[0] };
}

function runUntil(machine, end, from = 0) {
  for (let now = from; now <= end; now += 250) machine.refuseSilent(now);
  return machine.amend(machine.memory, CLEAR, end);
}

test('the right to run counts from when the acked beat was sent, and needs half of the voters', () => {
  const machine = new Liveness('a', { membership: membershipOf('a', 'b', 'c', 'd', 'e'), refused: {} }, 0);
  const epoch = machine.beat(1000);
  machine.takeAnswer('b', { epoch, sentAt: 1000, isAck: true });
  expect(machine.leaseUntil).toBe(Number.NEGATIVE_INFINITY);
  machine.takeAnswer('c', { epoch, sentAt: 750, isAck: true });
  expect(machine.leaseUntil).toBe(2750);
});

test('a voter refuses after the dead time and for good, and the second vote evicts and replaces the leader', () => {
  const membership = withVote(membershipOf('a', 'b', 'c'), 'a', 'c');
  const machine = new Liveness('b', { membership, refused: {} }, 0);
  expect(runUntil(machine, 2750).members.a.votes).toEqual(['c']);
  machine.answer('c', 3, 2750);
  expect(runUntil(machine, 3000, 3000)).toMatchObject({
    leader: 'b',
    members: { a: { absence: 'evicted' }, c: { votes: [] } },
  });
  const restarted = new Liveness('b', machine.memory, 0);
  expect([restarted.answer('a', 1, 0), restarted.answer('a', 4, 0)]).toEqual([false, true]);
});

test('with two voters nobody is evicted, and each keeps its right', () => {
  const machine = new Liveness('b', { membership: membershipOf('a', 'b'), refused: {} }, 0);
  expect(runUntil(machine, 60_000).members.a).toMatchObject({ votes: ['b'], absence: undefined });
  machine.beat(60_000);
  expect(machine.leaseUntil).toBe(62_000);
});

test('a voter that was itself frozen refuses nobody for that', () => {
  const machine = new Liveness('b', { membership: membershipOf('a', 'b', 'c'), refused: {} }, 0);
  machine.refuseSilent(10_000);
  expect(machine.memory.refused).toEqual({});
});

test('a refused node keeps its claims under a new epoch, and an evicted one returns only when it is clear', () => {
  const refusedOnce = withVote(membershipOf('a', 'b', 'c'), 'a', 'b');
  const amended = (membership, facts) => {
    const machine = new Liveness('a', { membership, refused: {} }, 0);
    machine.takeAnswer('b', { epoch: machine.beat(0), sentAt: 0, isAck: false });
    return machine.amend(machine.memory, facts, 0).members.a;
  };
  expect(amended(refusedOnce, CLEAR)).toMatchObject({ epoch: 4, firstEpoch: 1, votes: [] });
  const evicted = withVote(refusedOnce, 'a', 'c');
  expect(amended(evicted, { ...CLEAR, isClear: false })).toMatchObject({ epoch: 1, absence: 'evicted' });
  expect(amended(evicted, CLEAR)).toMatchObject({ epoch: 4, firstEpoch: 4, absence: undefined });
});

test('in 2,000 seeded schedules no evicted node runs, and all come back once the faults end', () => {
  let evictions = 0;
  for (let seed = SEED; seed < SEED + 2000; seed++) {
    const model = new MembershipModel(Liveness, seed).run();
    const withoutRight = model.nodes
      .filter(({ machine, now }) => machine.leaseUntil < now)
      .map(({ name }) => name);
    expect({ seed, violations: model.violations, withoutRight }).toEqual({
      seed,
      violations: [],
      withoutRight: [],
    });
    expect(model.membership.members).toHaveProperty(model.membership.leader);
    evictions += model.evictions;
  }
  expect(evictions).toBeGreaterThan(1000);
});

const lapsesWithoutStore = (Machine, seed) => {
  const model = new MembershipModel(Machine, seed);
  // With fewer voters, one that is cut off takes the majority along.
  return model.membership.terms.voters.length < 3 ? [] : model.runCutsWithoutStore();
};

test('in 500 seeded schedules with a frozen store, an owner keeps its lease while the others are cut off in turn', () => {
  for (let seed = SEED; seed < SEED + 500; seed++)
    expect({ seed, lapses: lapsesWithoutStore(Liveness, seed) }).toEqual({ seed, lapses: [] });
});

test('those schedules catch a machine that refuses without the store', () => {
  class Hasty extends Liveness {
    beat(now) {
      this.refuseSilent(now);
      return super.beat(now);
    }
  }
  const seeds = Array.from({ length: 100 }, (_, index) => index);
  expect(seeds.some((seed) => lapsesWithoutStore(Hasty, seed).length > 0)).toBe(true);
});

const BROKEN = {
  'forgets its refusals at a restart': class extends Liveness {
    constructor(self, { membership }, now) {
      super(self, { membership, refused: {} }, now);
    }
  },
  'votes at once after a restart': class extends Liveness {
    constructor(self, memory, now) {
      super(self, memory, now - 900);
      this.tick(now);
    }
  },
  'keeps its right for a whole dead time': class extends Liveness {
    get leaseUntil() {
      return super.leaseUntil + 1000;
    }
  },
  'acks a node that it has refused': class extends Liveness {
    answer(...beat) {
      return super.answer(...beat) || true;
    }
  },
};

test.each(Object.keys(BROKEN))('the schedules catch a machine that %s', (fault) => {
  const seeds = Array.from({ length: 20_000 }, (_, index) => index);
  expect(seeds.some((seed) => new MembershipModel(BROKEN[fault], seed).run().violations.length > 0)).toBe(
    true,
  );
});
