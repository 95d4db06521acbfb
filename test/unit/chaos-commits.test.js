import { expect, test } from 'vitest';
import { check } from '../chaos/checker/check.js';
import { adding, matches, without } from '../support/record-edits.js';

const NODES = ['n1', 'n2', 'n3'];
const [FAULT_AT, TAKEOVER_AT, CALM_FROM, END] = [2000, 6000, 10_000, 50_000];

const every = (stepMs, from, until) =>
  Array.from({ length: Math.floor((until - from) / stepMs) + 1 }, (_, step) => from + step * stepMs);
const rowAt = (at) => at / 500;
const commit = (node, at, more) => ({
  type: 'commit',
  node,
  reign: `of ${node}`,
  row: rowAt(at),
  isDirect: false,
  askedAt: at - 10,
  at,
  ...more,
});
const rangesAt = (at) => [
  [1, rowAt(FAULT_AT)],
  [rowAt(TAKEOVER_AT), rowAt(at)],
];
const inventory = (node, at) => ({
  type: 'rows',
  node,
  isPrimary: node === 'n2',
  version: 'v1',
  extraConnections: 0,
  synchronous: node === 'n2' ? 2 : 0,
  ranges: rangesAt(at),
  askedAt: at,
  at: at + 10,
});
const told = (change) => ({
  services: [{ name: 'shop', version: 'v1', isReady: true, primary: 'n2', message: 'well', ...change }],
});
const members = NODES.map((name) => ({ name, state: 'up', votes: [], etcd: 'follower' }));
const write = (node, generation, at) => {
  const version = { key: 'Config/a', generation, revision: generation, value: `w${generation}` };
  return { type: 'ack', node, askedAt: at - 10, at, ...version };
};

/** n2 takes over from n1, and all is well 2 s into the calm. */
const goodRun = () => [
  {
    type: 'setup',
    nodes: NODES,
    services: [],
    addressed: [],
    keepers: [],
    watchers: [],
    database: 'shop',
    at: 0,
  },
  { type: 'fault', kind: 'power loss', on: ['n1'], at: FAULT_AT + 100 },
  ...every(500, 500, FAULT_AT).map((at) => commit('n1', at)),
  ...every(500, TAKEOVER_AT, END).map((at) => commit('n2', at)),
  ...every(500, TAKEOVER_AT, END).map((at) => ({ type: 'address', service: 'shop', node: 'n2', run: 1, at })),
  write('n2', 1, 7000),
  ...NODES.map((node, index) => write(node, index + 2, 11_000 + 100 * index)),
  ...every(1000, 12_000, END - 1000).flatMap((at) => [
    ...NODES.map((node) => inventory(node, at)),
    ...NODES.map((node) => ({ type: 'look', node, mayRun: true, members, ...told(), at })),
    { type: 'answer', service: 'shop', askedAt: at, at },
  ]),
  { type: 'calm', from: CALM_FROM, until: END, at: END },
];

const changing = (pattern, changeOf) => (records) =>
  records.map((record) => (matches(record, pattern) ? { ...record, ...changeOf(record) } : record));
const verdictAfter = (edit) => check(edit(goodRun()).sort((a, b) => a.at - b.at));

const rowsOf = (node) => ({ type: 'rows', node });
const withRanges = (pattern, rangesOf) => changing(pattern, ({ ranges }) => ({ ranges: rangesOf(ranges) }));

test('a good run passes, and is tallied', () => {
  expect(verdictAfter(adding())).toMatchObject({
    violations: [],
    tally: { commits: 93, primaryChanges: 1, convergenceMs: [2010] },
  });
});

test.each([
  ['a row that was never acknowledged', withRanges({ type: 'rows' }, (ranges) => [...ranges, [900, 900]])],
  [
    'an answer of the old primary that arrives late',
    changing({ type: 'commit', at: FAULT_AT }, () => ({ at: 8000 })),
  ],
  [
    'a commit that is acknowledged while the rows are read',
    changing({ type: 'commit', at: 20_500 }, () => ({ askedAt: 19_990, at: 20_005 })),
  ],
  ['a node that is the primary a second time', adding(commit('n2', 300, { reign: 'earlier', row: 1 }))],
  [
    'a replica with the higher limit of an earlier primary',
    changing(rowsOf('n1'), () => ({ extraConnections: 20 })),
  ],
])('%s breaks no rule', (_, edit) => {
  expect(verdictAfter(edit).violations).toEqual([]);
});

test.each([
  [
    'the last commit before a takeover is on no node',
    withRanges({ type: 'rows' }, ([, later]) => [[1, 3], later]),
    'no lost commit',
    'n2 lacked 1 rows at 12.000 s, such as 4, which n1 acknowledged at 2.000 s',
  ],
  [
    'a primary is empty for a moment',
    adding({ ...inventory('n3', 4000), isPrimary: true, ranges: [] }),
    'no lost commit',
    'n3 lacked 4 rows',
  ],
  [
    'the old primary acknowledges after the new one has',
    adding(commit('n1', 7000, { isDirect: true })),
    'one primary',
    'n1 and n2 both acknowledged commits from 6.000 s',
  ],
  [
    'commits stop',
    without({ type: 'commit', at: (at) => at > 40_000 }),
    'convergence',
    'shop takes no commit',
  ],
  [
    'the address takes no commit',
    changing({ type: 'commit' }, () => ({ isDirect: true })),
    'convergence',
    'no commit at its address',
  ],
  [
    'the address is with a replica',
    changing({ type: 'address' }, () => ({ node: 'n3' })),
    'convergence',
    'not with its owner alone',
  ],
  [
    'a second primary acknowledges nothing',
    changing(rowsOf('n1'), () => ({ isPrimary: true })),
    'convergence',
    'n1 is a second primary',
  ],
  [
    'a replica ends',
    without({ ...rowsOf('n3'), at: (at) => at > 40_000 }),
    'convergence',
    'shop does not answer on n3',
  ],
  [
    'a replica is not synchronous',
    changing(rowsOf('n2'), () => ({ synchronous: 1 })),
    'convergence',
    'n2 has 1 synchronous replicas',
  ],
  [
    'a replica stands still',
    withRanges(rowsOf('n1'), () => rangesAt(12_000)),
    'convergence',
    'n1 lacks rows',
  ],
  [
    'a replica keeps a row that should have been rewound',
    withRanges(rowsOf('n1'), ([, later]) => [[1, 5], later]),
    'convergence',
    'n1 has rows that n2 lacks',
  ],
  [
    'a server has old settings',
    changing(rowsOf('n3'), () => ({ version: 'v0' })),
    'convergence',
    'n3 has the settings v0, and not v1',
  ],
  [
    'the primary keeps a higher limit',
    changing(rowsOf('n2'), () => ({ extraConnections: 20 })),
    'convergence',
    'n2 has another max_connections',
  ],
  [
    'the status names another primary',
    changing({ type: 'look' }, () => told({ primary: 'n1' })),
    'convergence',
    'says of shop, whose primary is n2',
  ],
  [
    'the status is not Ready',
    changing({ type: 'look' }, () => told({ isReady: false, message: 'cloning' })),
    'convergence',
    'cloning',
  ],
  [
    'a replica takes too long',
    without({ ...rowsOf('n3'), at: (at) => at < 41_000 }),
    'convergence',
    'it took 31.010 s',
  ],
  [
    'the primary never changes',
    without({ type: 'commit', node: 'n1' }),
    'exercised',
    'never changed its primary',
  ],
  [
    'nothing is committed among the faults',
    without({ type: 'commit', node: 'n2', at: (at) => at < CALM_FROM }),
    'exercised',
    'no commit was acknowledged among the faults',
  ],
])('it is caught if %s', (_, edit, rule, message) => {
  expect(verdictAfter(edit).violations).toEqual([{ rule, message: expect.stringContaining(message) }]);
});
