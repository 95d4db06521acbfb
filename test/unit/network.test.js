import fc from 'fast-check';
import { expect, test } from 'vitest';
import { catalog } from '../../bin/catalog.js';
import { decide } from '../../controllers/network/allotment.js';
import { hostReachOf } from '../../src/access/host-reach.js';
import { contains, freeSubnet, overlap } from '../../src/util/ip/range.js';
import { SEED } from '../support/config.js';

const declared = (range, nodePrefix, chosen = {}) => ({
  layout: { type: 'routed_bridge', range, nodePrefix },
  chosen: new Map(Object.entries(chosen)),
});
const step = (before, wanted, nodes, { users = [], others = {} } = {}) =>
  decide({ before, declared: wanted, nodes, users: () => users, others: new Map(Object.entries(others)) });
const NEW = { subnets: {} };

test('a free subnet steps over those of any size, and wraps around', () => {
  expect(freeSubnet('10.0.0.0/22', 24, ['10.0.0.0/23', '10.0.2.128/25'])).toBe('10.0.3.0/24');
  expect(freeSubnet('10.0.0.0/22', 24, ['10.0.0.0/24'], '10.0.3.0/24')).toBe('10.0.1.0/24');
  expect(freeSubnet('10.0.0.0/23', 24, ['10.0.0.0/24', '10.0.1.4/30'])).toBeUndefined();
  expect(freeSubnet('fd00::/48', 118, ['fd00::/64'])).toBe('fd00:0:0:1::/118');
});

test('chosen subnets are kept free, a freed one rests, and a node that gets none is named', () => {
  const wanted = declared('10.0.0.0/22', 24, { n9: '10.0.0.0/24' });
  const first = step(NEW, wanted, ['n1', 'n2']).allotment;
  expect(first.subnets).toEqual({ n1: '10.0.1.0/24', n2: '10.0.2.0/24' });
  const second = step(first, wanted, ['n2', 'n3']).allotment;
  expect(second.subnets).toEqual({ n2: '10.0.2.0/24', n3: '10.0.3.0/24' });
  const { allotment, condition } = step(second, wanted, ['n2', 'n3', 'n4', 'n5', 'n9']);
  expect(allotment.subnets).toMatchObject({ n4: '10.0.1.0/24', n9: '10.0.0.0/24' });
  expect(condition).toMatchObject({ phase: 'stalled', message: expect.stringContaining('n5 has no subnet') });
});

test('whatever is declared, a member keeps its subnet until it gives it back, and no two overlap', () => {
  const spec = fc.constantFrom(
    declared('10.0.0.0/22', 24),
    declared('10.0.0.0/22', 25),
    declared('10.0.2.0/23', 24),
    declared('10.0.0.0/22', 24, { n3: '10.0.0.0/23' }),
    declared('10.9.0.0/22', 24),
    'not valid',
    undefined,
  );
  const nodes = fc.subarray(['n1', 'n2', 'n3', 'n4'], { minLength: 1 });
  const turn = fc.record({ spec, members: nodes, givers: nodes, users: fc.subarray(['web']) });
  const others = { other: '10.9.0.0/16' };
  const holds = (turns) => {
    let before = NEW;
    for (const { spec, members, givers, users } of turns) {
      const after = step(before, spec, members, { users, others })?.allotment ?? NEW;
      for (const node of members.filter((member) => before.subnets[member]))
        expect([after.subnets[node], after.layout]).toEqual([before.subnets[node], before.layout]);
      const subnets = Object.values(after.subnets);
      for (const subnet of subnets) {
        expect(contains(after.layout.range, subnet)).toBe(true);
        expect([...subnets, others.other].filter((other) => overlap(other, subnet))).toEqual([subnet]);
      }
      expect(after.isClosing && users.length > 0).toBeFalsy();
      const kept = Object.entries(after.subnets).filter(
        ([node]) => !after.isClosing || !givers.includes(node),
      );
      before = { ...after, subnets: Object.fromEntries(kept) };
    }
  };

  fc.assert(fc.property(fc.array(turn, { minLength: 5, maxLength: 20 }), holds), {
    seed: SEED,
    numRuns: 100,
  });
});

test("only root may map a port of the host, or bring an address of the host's network in", () => {
  const reach = (ip) =>
    hostReachOf({ spec: { resources: { 'ip#0': { netns: 'container#0', ...ip } } } }, catalog).length;
  expect(reach({ type: 'cni', network: 'back', expose: '80/tcp' })).toBe(0);
  const forRoot = [
    { type: 'cni', expose: '80/tcp:22' },
    { type: 'cni', 'expose@n2': ['80/tcp', '81/tcp:22'] },
    { type: 'cni', expose: '{env.ports}' },
    { type: 'netns', dev: 'eth0' },
  ];
  expect(forRoot.map(reach)).toEqual([1, 1, 1, 1]);
});
