import { expect, test } from 'vitest';
import { check } from '../chaos/checker/check.js';
import { FAULTS } from '../chaos/faults.js';
import { scheduleOf } from '../chaos/schedule.js';
import { adding, matches, without } from '../support/record-edits.js';

const NODES = ['n1', 'n2'];
const [FAULT_AT, CALM_FROM, END] = [1000, 10_000, 50_000];

const every = (stepMs, from, until) =>
  Array.from({ length: Math.floor((until - from) / stepMs) + 1 }, (_, step) => from + step * stepMs);
const ticks = (type, node, from, until) =>
  every(100, from, until).map((at) => ({
    type,
    service: 'web',
    node,
    run: `${node}-${from}`,
    version: 'v1',
    at,
  }));
const owner = (...span) => [...ticks('alive', ...span), ...ticks('address', ...span)];
const version = (generation) => ({
  key: 'Config/a',
  generation,
  revision: 10 * generation,
  value: `w${generation}`,
});
const write = (generation, node, at) => [
  { type: 'ack', node, askedAt: at - 10, at, ...version(generation) },
  ...NODES.map((watcher) => ({ type: 'event', watcher, at: at + 10, ...version(generation) })),
];
const read = (at, ...objects) => ({
  type: 'read',
  node: 'n1',
  kind: 'Config',
  askedAt: at - 10,
  at,
  objects,
});
const look = (node, at) => ({
  type: 'look',
  node,
  at,
  mayRun: true,
  members: NODES.map((name) => ({ name, state: 'up', votes: [], etcd: 'follower' })),
  services: [{ name: 'web', version: 'v1', isReady: true, upOn: ['n2'] }],
});

/** `web` fails over from n1 to n2, and all is well 2 s into the calm. */
const goodRun = () => [
  {
    type: 'setup',
    nodes: NODES,
    services: ['web'],
    addressed: ['web'],
    keepers: ['web'],
    watchers: NODES,
    at: 0,
  },
  { type: 'fault', kind: 'power loss', on: ['n1'], at: FAULT_AT },
  { type: 'mended', kind: 'power loss', since: FAULT_AT, at: 3000 },
  { type: 'kept', service: 'web', item: 1, at: 900 },
  { type: 'kept', service: 'web', item: 2, at: 12_005 },
  { type: 'inventory', service: 'web', node: 'n2', items: [1], askedAt: 12_000, at: 12_010 },
  ...owner('n1', 0, 3000),
  ...owner('n2', 4000, END),
  ...write(1, 'n1', 500),
  ...write(2, 'n2', 5000),
  ...write(3, 'n1', 11_000),
  ...write(4, 'n2', 11_500),
  read(6000, version(2)),
  ...every(1000, 12_000, END).flatMap((at) => [
    ...NODES.map((node) => look(node, at)),
    { type: 'answer', service: 'web', askedAt: at, at },
  ]),
  { type: 'calm', from: CALM_FROM, until: END, at: END },
];

const changing = (pattern, change) => (records) =>
  records.map((record) => (matches(record, pattern) ? { ...record, ...change } : record));
const verdictAfter = (...edits) =>
  check(edits.reduce((records, edit) => edit(records), goodRun()).sort((a, b) => a.at - b.at));

const event = (generation) => ({ type: 'event', watcher: 'n1', generation });
const looks = { type: 'look', node: 'n1' };
const web = (change) => ({ services: [{ ...look().services[0], ...change }] });
const n2 = (change) => ({ members: look().members.with(1, { ...look().members[1], ...change }) });
const isOwning = (type) => type === 'alive' || type === 'address';

test('a good run passes, and is tallied', () => {
  expect(verdictAfter()).toEqual({
    violations: [],
    tally: {
      faults: { 'power loss': 1 },
      during: { start: 0, stop: 0, drain: 0, 'etcd outage': 0 },
      kept: 2,
      skipped: 0,
      acknowledged: 4,
      unacknowledged: 0,
      watchEvents: 8,
      ownerChanges: 1,
      commits: 0,
      primaryChanges: 0,
      convergenceMs: [2000],
    },
  });
});

test('a write that was not acknowledged may have happened, and a read may miss one that is under way', () => {
  const edits = [
    changing({ type: 'ack', generation: 1 }, { type: 'no-ack' }),
    adding(read(5005, version(1))),
  ];
  expect(verdictAfter(...edits).violations).toEqual([]);
});

/** Three voters, of which n2 restarts `web` at 20 s. */
const restarted = [
  changing({ type: 'setup' }, { nodes: [...NODES, 'n3'] }),
  changing({ type: 'alive', at: (at) => at > 20_000 }, { run: 'second' }),
];
const cut = (peer, at, more) => ({
  type: 'fault',
  kind: 'full partition',
  on: [peer],
  cuts: [[peer, 'n2']],
  at,
  ...more,
});
const mended = (since, at) => ({ type: 'mended', since, at });

test.each([
  ['an order for the service', { type: 'order', service: 'web', at: 15_000 }],
  ['a drain of its node', { type: 'order', drains: 'n2', at: 15_000 }],
  ['the loss of both peers', cut('n1', 17_000), cut('n3', 18_000)],
  ['a frozen guard', { type: 'fault', kind: 'frozen guard', on: ['n2'], at: 18_000 }],
])('%s is a reason for a stop', (_, ...reasons) => {
  const { violations } = verdictAfter(...restarted, adding(...reasons));
  expect(violations.filter(({ rule }) => rule === 'no needless stop')).toEqual([]);
});

const CASES = {
  'no needless stop': [
    ['a stop out of the blue', /web was stopped on n2 at 20.000 s/, ...restarted],
    ['a stop with one peer in reach', /stopped on n2/, ...restarted, adding(cut('n1', 17_000))],
    [
      'a stop after the peers were cut off in turn',
      /stopped on n2/,
      ...restarted,
      adding(cut('n1', 11_000), mended(11_000, 13_000), cut('n3', 17_000)),
    ],
    [
      'an order for another service',
      /stopped on n2/,
      ...restarted,
      adding({ type: 'order', service: 'db', at: 15_000 }),
    ],
    [
      'an order from before the last calm',
      /stopped on n2/,
      ...restarted,
      adding(
        { type: 'order', service: 'web', at: 11_000 },
        { type: 'calm', from: 11_000, until: 15_000, at: 15_000 },
      ),
    ],
  ],
  'no lost file': [
    [
      'a missing file',
      /web lacked 1 items on n2 at 12.000 s, such as 1/,
      changing({ type: 'inventory' }, { items: [] }),
    ],
    ['a volume that nobody wrote to', /never kept anything/, without({ type: 'kept' })],
    ['a volume that nobody read in the end', /took no inventory/, without({ type: 'inventory' })],
  ],
  'one owner': [
    [
      'a trigger beside the next owner',
      /a trigger or a stop command on n1 and a process on n2/,
      adding(...ticks('command', 'n1', 3500, 4200)),
    ],
    [
      'an overlap of one instant',
      /a process on n1 and a process on n2/,
      adding(...ticks('alive', 'n1', 3500, 4000)),
    ],
    [
      'a short run within a long one',
      /on n2 and a process on n1/,
      adding(...ticks('alive', 'n1', 7050, 7050)),
    ],
    [
      'two processes on one node',
      /a process on n2 and a process on n2/,
      adding(...ticks('alive', 'n2', 7000, 7100)),
    ],
    [
      'an address left behind',
      /its address on n1 and its address on n2/,
      adding(...ticks('address', 'n1', 3100, 4500)),
    ],
    [
      'a process that was paused during a takeover',
      /a process on n1 and a process on n2 for 2.000 s/,
      adding({ ...ticks('alive', 'n1', 0, 0)[0], at: 6000 }),
    ],
    [
      'a lock that was held',
      /had its lock/,
      adding({ type: 'contended', service: 'web', node: 'n2', at: 4000 }),
    ],
  ],
  'no lost write': [
    ['a stale read', /a read on n1 .* missed Config\/a at generation 2/, adding(read(7000, version(1)))],
    ['an object that has gone', /missed Config\/a at generation 2/, adding(read(7000))],
    [
      'a generation with two values',
      /both w2 and other/,
      adding(read(7000, { ...version(2), value: 'other' })),
    ],
    ['a revision that goes back', /a write on n2 .* missed/, changing({ generation: 2 }, { revision: 5 })],
  ],
  'whole watches': [
    ['a gap', /n1 got Config\/a at generation 3 when 2 was due/, without(event(2))],
    [
      'a gap at a write that was not acknowledged',
      /2 when 1 was due/,
      without(event(1)),
      without({ type: 'ack', generation: 1 }),
    ],
    ['a reordering', /revision 10 after 20/, changing(event(1), { at: 6000 })],
    ['a repeat', /revision 20 after 20/, adding({ ...event(2), ...version(2), at: 6000 })],
    ['a watch that stops', /n1 never got 1 writes/, without(event((generation) => generation > 1))],
    ['a watch that never began', /n1 never got 2 writes/, without({ watcher: 'n1' })],
  ],
  convergence: [
    ['a service that stays down', /web runs nowhere/, without({ type: 'alive', at: (at) => at > 20_000 })],
    ['a late recovery', /it took 31.000 s/, changing({ ...looks, at: 40_000 }, { error: 'no daemon' })],
    [
      'a restart at the very end',
      /only just settled/,
      changing({ type: 'alive', at: (at) => at > END - 2000 }, { run: 'another' }),
    ],
    ['a missing address', /not with its owner/, without({ type: 'address', node: 'n2' })],
    ['an address that does not answer', /does not answer/, without({ type: 'answer' })],
    ['a node that takes no write', /n2 takes no write/, without({ type: 'ack', generation: 4 })],
    ['a watch that is behind', /watch of n1 is behind/, without(event((generation) => generation > 2))],
    ['a node that nobody asked', /n1 says: nothing/, without(looks)],
    ['a node without its right', /may run nothing/, changing(looks, { mayRun: false })],
    ['a node that stays out', /n2 is evicted/, changing(looks, n2({ state: 'evicted' }))],
    ['a vote that stands', /n2 has votes/, changing(looks, n2({ votes: ['n1'] }))],
    ['an etcd that stays down', /etcd of n2 is down/, changing(looks, n2({ etcd: 'down' }))],
    ['a status that is not ready', /web is not ready/, changing(looks, web({ isReady: false }))],
    ['a status that is untrue', /up on n1, though it runs on n2/, changing(looks, web({ upOn: ['n1'] }))],
    ['an apply that never took effect', /at v2, though v1 runs/, changing(looks, web({ version: 'v2' }))],
  ],
  exercised: [
    ['no records', /no fault/, () => []],
    ['no fault', /no fault/, without({ type: 'fault' })],
    ['no calm', /nobody watched/, without({ type: 'calm' })],
    [
      'a fault after the last calm',
      /nobody watched/,
      adding({ type: 'fault', kind: 'switch', on: [], at: END + 1 }),
    ],
    ['no write among the faults', /no write was acknowledged/, without({ type: 'ack', generation: 2 })],
    ['no change of owner', /no service changed/, without({ type: isOwning, node: 'n1' })],
    ['a client that crashed', /TypeError/, adding({ type: 'crash', error: 'TypeError', at: 2000 })],
  ],
};

for (const [rule, cases] of Object.entries(CASES)) {
  for (const [name, message, ...edits] of cases) {
    test(`${rule}: it catches ${name}`, () => {
      expect(verdictAfter(...edits).violations).toContainEqual({
        rule,
        message: expect.stringMatching(message),
      });
    });
  }
}

test('a seed gives one schedule, of that many faults, which overlap and are of every kind', () => {
  const faultsOf = (seed) =>
    scheduleOf({ seed, nodes: ['n1', 'n2', 'n3'], services: ['web'], database: 'shop', faults: 30 }).flat();
  const faults = faultsOf(1);
  expect(faults).toHaveLength(30);
  expect(faultsOf(1)).toEqual(faults);
  expect(faultsOf(2)).not.toEqual(faults);
  expect(new Set(faults.map(({ kind }) => kind))).toEqual(new Set(Object.keys(FAULTS)));
  expect(
    faults.slice(1).filter(({ afterMs }, index) => afterMs < faults[index].lastsMs).length,
  ).toBeGreaterThan(5);
});

test('no fault is aimed at a workload that does not run, or that it is not for', () => {
  const aimsOf = (workloads) =>
    scheduleOf({ seed: 1, nodes: NODES, faults: 600, ...workloads })
      .flat()
      .map(({ kind, service }) => `${kind} of ${service}`);
  const alone = aimsOf({ services: [], database: 'shop' });
  expect(alone.filter((aim) => /^(apply|reapply|.*rollout) /.test(aim) || !aim.endsWith('shop'))).toEqual([]);
  expect(aimsOf({ services: ['web'] }).filter((aim) => /postgres|replication|ing apply/.test(aim))).toEqual(
    [],
  );
  const mixed = aimsOf({ services: ['web'], database: 'shop' });
  expect(mixed).toContain('switch of shop');
  for (const aim of ['apply of shop', 'killed postgres of web']) expect(mixed).not.toContain(aim);
});

/** The good run, with a rolling service that ends at v1 on both nodes. */
function withRolling(told, ...badRuns) {
  const serving = (version, ...span) =>
    ticks('serving', ...span).map((tick) => ({ ...tick, service: 'front', version }));
  const amend = (record) => {
    if (record.type === 'setup') return { ...record, rolling: 'front' };
    return record.services?.[0].name
      ? { ...record, services: [...record.services, { name: 'front', ...told }] }
      : record;
  };
  const records = [
    ...goodRun().map(amend),
    ...badRuns.flatMap(([node, from]) => serving('bad-v2', node, from, from + 200)),
    ...NODES.flatMap((node) => serving('v1', node, 9000, END)),
  ];
  return check(records.sort((a, b) => a.at - b.at)).violations.map(({ rule }) => rule);
}

const ROLLED_BACK = { version: 'bad-v2', reason: 'RolledBack' };

test.each([
  ['stays on one node', ROLLED_BACK, [['n2', 100]], []],
  [
    'goes on from a node that has lost power',
    ROLLED_BACK,
    [
      ['n1', 100],
      ['n2', 5000],
    ],
    [],
  ],
  [
    'goes on from a sound node',
    ROLLED_BACK,
    [
      ['n1', 100],
      ['n2', 600],
    ],
    ['bad builds stay put'],
  ],
  ['is rolled back, and called Ready', { version: 'bad-v2', isReady: true }, [['n2', 100]], ['convergence']],
  ['still runs at the end', ROLLED_BACK, [['n2', END - 300]], ['convergence']],
])('a bad version that %s', (_, told, badRuns, rules) => {
  expect(withRolling(told, ...badRuns)).toEqual(rules);
});
