import fc from 'fast-check';
import { expect, test } from 'vitest';
import { FAILURE_MEMORY_MS } from '../../controllers/service/scheduling/schedule.js';
import { SEED } from '../support/config.js';
import { NODES, PlacementWorld } from '../support/placement-world.js';

const [n1, n2, n3] = NODES;
const settled = (spec, name) => new PlacementWorld(spec, name).settle();
const reasonOf = ({ service }) => service.status.conditions[0].reason;
const whyOn = ({ service }, node) => service.status.instances[node].placement;

test.each([
  [{}, [n1]],
  [{ state: 'stopped' }, []],
  [{ nodes: 'n2 n1' }, [n2]],
  [{ nodes: 'rack=b' }, [n2]],
  [{ nodes: 'elsewhere', drpnodes: 'n1' }, []],
  [{ placement: 'none' }, []],
  [{ placement: 'none', nodes: 'n2' }, [n2]],
  [{ topology: 'flex', flex_target: 9 }, NODES],
  [{ topology: 'flex', flex_target: 9, flex_max: 2 }, [n1, n2]],
  [{ topology: 'flex', flex_min: 2, flex_target: 1 }, [n1, n2]],
  [{ topology: 'flex', flex_min: 0 }, []],
])('%j runs on %j', (spec, nodes) => expect(settled(spec).running).toEqual(nodes));

test('shift turns the order by the slice number, and spread uses every node', () => {
  const homesOf = (placement, names) => names.map((name) => settled({ placement }, name).running[0]);
  expect(homesOf('shift', ['0.web', '1.web', '2.web', '3.web', 'web'])).toEqual([n1, n2, n3, n1, n1]);
  const names = Array.from({ length: 30 }, (_, index) => `web${index}`);
  expect(new Set(homesOf('spread', names))).toEqual(new Set(NODES));
});

test.each([
  ['load avg', n2],
  ['score', n3],
])('%s chooses by the loads, and does not chase them', (placement, node) => {
  const world = new PlacementWorld({ placement, orchestrate: 'ha' });
  world.loads = {
    [n1]: { load: 2, score: 10 },
    [n2]: { load: 0.5, score: 20 },
    [n3]: { load: 1, score: 90 },
  };
  expect(world.settle().running).toEqual([node]);
  world.loads[n1] = { load: 0, score: 100 };
  expect(world.settle().running).toEqual([node]);
});

test.each([
  ['nodes order', n1],
  ['last start', n3],
])('under %s, a start after a switch and a stop goes to %s', (placement, node) => {
  const world = settled({ placement })
    .order({ action: 'switch', to: [n3] })
    .settle();
  expect(world.order({ action: 'stop' }).settle().running).toEqual([]);
  expect(world.order({ action: 'start' }).settle().running).toEqual([node]);
});

test.each([
  ['ha', n1, [n2]],
  ['start', n1, []],
  ['no', n1, []],
  ['ha', n2, [n1]],
  ['start', n2, [n1]],
  ['no', n2, []],
])('with orchestrate = %s, the loss of its node %s leaves it on %j', (orchestrate, owner, after) => {
  const world = settled({ orchestrate })
    .order({ action: 'switch', to: [owner] })
    .settle();
  expect(world.lose(owner).settle().running).toEqual(after);
  if (after.length === 0)
    expect(world.service.status.message).toBe(
      `${owner} is lost, and orchestrate is ${orchestrate}, so only a \`switch\` moves it.`,
    );
  expect(world.bringBack(owner).settle().running).toEqual(after.length > 0 ? after : [owner]);
});

test('nothing moves back until a giveback, and the status says so', () => {
  const world = settled({ orchestrate: 'ha' }).lose(n1).settle();
  expect(whyOn(world, n1)).toBe('Not chosen: n1 is lost.');
  world.bringBack(n1).settle();
  expect(NODES.map((node) => whyOn(world, node))).toEqual([
    'Not chosen: first by nodes order, but nothing moves back without a `giveback`.',
    'Chosen: it was placed here, and nothing moves back without a `giveback`.',
    'Not chosen: third by nodes order.',
  ]);
  expect(world.order({ action: 'giveback' }).settle().running).toEqual([n1]);
});

test('a frozen node and a recovery node are passed over, and only a switch goes to the latter', () => {
  const world = new PlacementWorld({ nodes: 'n1 n2', drpnodes: n3, orchestrate: 'ha' });
  world.frozen.add(n1);
  expect(world.settle().running).toEqual([n2]);
  expect([world.lose(n2).settle().running, reasonOf(world)]).toEqual([[], 'NodeLost']);
  expect(world.order({ action: 'switch', to: [n3] }).settle().running).toEqual([n3]);
});

test('a switch to a node that is lost fails, and moves nothing', () => {
  const world = settled({})
    .lose(n2)
    .order({ action: 'switch', to: [n2] })
    .settle();
  expect([world.running, world.service.status.request.error]).toEqual([[n1], 'n2 is lost']);
});

test('a failed start tries each node once, and they are tried again after a clear or when it has long been well', () => {
  const world = new PlacementWorld({ orchestrate: 'ha' });
  world.failsOn = new Set(NODES);
  const generations = () => NODES.map((node) => world.instances[node].metadata.generation);
  world.settle();
  const before = generations();
  world.failsOn.delete(n1);
  expect([world.settle().running, generations()]).toEqual([[], before]);
  expect(world.service.status.message).toMatch(/^n3.*It stays there: no other node can take it/);
  expect(world.order({ action: 'clear' }).settle().running).toEqual([n1]);
  expect(whyOn(world, n3)).toMatch(/it failed there/);
  world.now = new Date(world.now.getTime() + FAILURE_MEMORY_MS);
  expect(whyOn(world.settle(), n3)).toBe('Not chosen: third by nodes order.');
});

test('a claim that its node never learned to fence outlasts the loss of that node', () => {
  const world = settled({ nodes: 'n1', orchestrate: 'ha' }).lose(n1).change({ nodes: 'n1 n2' }).settle();
  expect([world.running, reasonOf(world)]).toEqual([[n1], 'TakeoverBlocked']);
  expect(world.bringBack(n1).settle().running).toEqual([n2]);
});

test('affinities narrow and reorder the choice', () => {
  const runningWith = (keyword, ...placedOn) => {
    const world = new PlacementWorld({ orchestrate: 'ha' });
    world.affinities = [{ keyword, other: 'db', placedOn, upOn: placedOn }];
    return world.settle().running;
  };
  expect([runningWith('hard_affinity', n2), runningWith('hard_affinity')]).toEqual([[n2], []]);
  expect([runningWith('soft_affinity', n3), runningWith('soft_affinity')]).toEqual([[n3], [n1]]);
  expect([runningWith('hard_anti_affinity', n1), runningWith('hard_anti_affinity', ...NODES)]).toEqual([
    [n2],
    [],
  ]);
  expect([runningWith('soft_anti_affinity', n1), runningWith('soft_anti_affinity', ...NODES)]).toEqual([
    [n2],
    [n1],
  ]);
});

test('a flex service keeps its target under ha, and takes a local start on top of it', () => {
  const world = settled({ topology: 'flex', flex_target: 2, orchestrate: 'ha' });
  expect(world.lose(n1).settle().running).toEqual(NODES);
  expect(world.bringBack(n1).settle().running).toEqual([n2, n3]);
  expect(world.order({ action: 'start', local: true, node: n1 }).settle().running).toEqual(NODES);
  expect(world.order({ action: 'stop', local: true, node: n2 }).settle().running).toEqual([n1, n3]);
});

test('a change reaches one flex instance at a time, halts at a failure, and goes on with the cure', () => {
  const world = settled({ topology: 'flex', flex_target: 3, orchestrate: 'ha' }).change({ comment: 'new' });
  const comments = () => NODES.map((node) => world.instances[node].spec.config.comment);
  world.lead().lead();
  expect([comments(), reasonOf(world)]).toEqual([['new', undefined, undefined], 'Rolling']);
  world.settle().change({ comment: 'broken' }).settle();
  expect([comments(), world.running, reasonOf(world)]).toEqual([
    ['broken', 'new', 'new'],
    [n2, n3],
    'RolloutHalted',
  ]);
  world.change({ comment: 'cured' }).settle();
  expect([comments(), world.running]).toEqual([['cured', 'cured', 'cured'], NODES]);
});

test('whatever nodes and operators do, in any order, a failover service is never up twice and ends up once', () => {
  const node = fc.constantFrom(...NODES);
  const step = fc.oneof(
    { weight: 6, arbitrary: fc.constant(['lead']) },
    { weight: 12, arbitrary: fc.tuple(fc.constantFrom('read', 'act', 'report'), node) },
    { weight: 3, arbitrary: fc.tuple(fc.constantFrom('lose', 'bringBack'), node) },
    { weight: 2, arbitrary: fc.constant(['round']) },
    node.map((to) => ['order', { action: 'switch', to: [to] }]),
    fc.constantFrom('start', 'stop', 'giveback', 'switch', 'restart').map((action) => ['order', { action }]),
    fc
      .tuple(fc.constantFrom('start', 'stop'), node)
      .map(([action, on]) => ['order', { action, local: true, node: on }]),
    fc.shuffledSubarray(NODES, { minLength: 1 }).map((nodes) => ['change', { nodes: nodes.join(' ') }]),
  );
  const property = fc.property(fc.array(step, { minLength: 40, maxLength: 120 }), (steps) => {
    const world = new PlacementWorld({ orchestrate: 'ha' });
    for (const [method, argument] of steps) {
      world[method](argument);
      expect(world.running.length).toBeLessThan(2);
    }
    for (const name of NODES) world.bringBack(name);
    expect(world.settle().order({ action: 'start' }).settle().running).toHaveLength(1);
  });
  fc.assert(property, { seed: SEED, numRuns: 1000 });
});
