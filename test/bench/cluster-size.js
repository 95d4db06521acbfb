import { setTimeout as pause } from 'node:timers/promises';
import { Liveness } from '../../src/cluster/membership/liveness.js';
import { withNewcomer } from '../../src/cluster/membership/members.js';
import { form, untilWhole, viewOf } from '../support/cluster.js';
import { once, repeat, withLab } from './measure.js';
import { idleUsage } from './usage.js';
import { applyToReady, FLAG } from './workloads.js';

const WINDOW_MS = 10_000;
const KEEPALIVE_MS = 250;
const DEADTIME_MS = 3000;

async function bytesOf(node) {
  const counts = await node.sh('cd /sys/class/net/eth0/statistics; cat rx_bytes tx_bytes');
  return counts
    .trim()
    .split('\n')
    .reduce((sum, count) => sum + Number(count), 0);
}

/** What the leader of an idle cluster uses, with ten failover services on all nodes. */
function realCluster(size) {
  const measure = async ({ nodes }) => {
    const [first] = await form(nodes.slice(0, 3));
    const token = (await first.ok('cluster', 'token')).trim();
    // One at a time, as they share the processors.
    for (const node of nodes.slice(3))
      await (await node.start()).ok('cluster', 'join', token, '--address', node.address);
    await untilWhole(nodes);
    await applyToReady(first, 10, FLAG, { nodes: '*', orchestrate: 'ha' });
    await pause(WINDOW_MS);
    const { leader: name } = await viewOf(first);
    const leader = nodes.find((node) => node.name === name);
    return repeat(3, async () => {
      const before = await bytesOf(leader);
      const { percent } = await idleUsage(leader, WINDOW_MS);
      return { load: percent, traffic: ((await bytesOf(leader)) - before) / WINDOW_MS };
    });
  };
  const windows = once(() => withLab(measure, size));
  return (figure) => async () => (await windows()).map((window) => window[figure]);
}

/**
 * The real membership rules of every node in lockstep, without a network or a store. One node falls silent,
 * and must be the only one evicted, on time. Gives the time that the rules take on one node, for each second.
 */
function simulate(size) {
  const names = Array.from({ length: size }, (_, index) => `n${index}`);
  const terms = { voters: names.slice(0, 5), deadtimeMs: DEADTIME_MS };
  const empty = { members: {}, terms, keepaliveMs: KEEPALIVE_MS, lastEpoch: 0, etcdNodes: [] };
  let membership = names.reduce((members, name) => withNewcomer(members, name, {}), empty);
  const machines = names.map((name) => new Liveness(name, { membership, refused: {} }, 0));
  const silentFrom = 5000;
  const end = silentFrom + DEADTIME_MS;
  const startedAt = performance.now();
  for (let now = 0; now <= end; now += KEEPALIVE_MS) {
    const living = machines.slice(now > silentFrom ? 1 : 0);
    for (const machine of living) {
      const beat = { sentAt: now, epoch: machine.beat(now) };
      for (const peer of living.filter((other) => other !== machine))
        machine.takeAnswer(peer.self, { ...beat, isAck: peer.answer(machine.self, beat.epoch, now) });
      machine.tick(now);
      machine.learn(membership, now);
      membership = machine.amend(machine.memory, { isDaemonDown: false, isClear: true }, now);
    }
  }
  const absent = names.filter((name) => membership.members[name].absence);
  if (absent.join() !== names[0]) throw new Error(`of ${size} nodes, these are out: ${absent}`);
  return (performance.now() - startedAt) / size / (end / 1000);
}

const [three, eight, sixteen] = [3, 8, 16].map(realCluster);
const simulated = (size) => () => repeat(5, () => simulate(size));

export const benchmarks = [
  ...Object.entries({ traffic: 'kB a second', load: '% of a core' }).map(([figure, unit]) => ({
    name: `cluster size: the leader's ${figure} among 16 real nodes`,
    unit,
    kedge: sixteen(figure),
    beside: [
      { name: '8 nodes', measure: eight(figure) },
      { name: '3 nodes', measure: three(figure) },
    ],
  })),
  {
    name: "cluster size: one node's membership rules among 256 simulated nodes",
    unit: 'ms a second',
    kedge: simulated(256),
    beside: [64, 16].map((size) => ({ name: `${size} nodes`, measure: simulated(size) })),
  },
];
