// npm run bench [-- [--alone] [--runs N] WORD...]: runs the benchmarks, or those whose name holds one of the words. Each is
// measured beside a peer, or beside a floor: the least that the same work could cost on this machine at this moment.
// --alone leaves those out, for tuning. --runs is for the PostgreSQL rows, whose runs are long.

import { cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { findTool } from '../../src/host/system/tools.js';
import { benchmarks as clusterSize } from './cluster-size.js';
import { benchmarks as crowdedFailover } from './crowded-failover.js';
import { benchmarks as customKinds } from './custom-kinds.js';
import { benchmarks as dns } from './dns.js';
import { benchmarks as drbd } from './drbd.js';
import { benchmarks as failover } from './failover.js';
import { benchmarks as floods } from './floods.js';
import { summarize } from './measure.js';
import { benchmarks as oneNode } from './one-node.js';
import { benchmarksOf as postgres } from './postgres.js';
import { benchmarks as probes } from './probes.js';
import { benchmarks as replication } from './replication.js';
import { benchmarks as scale } from './scale.js';
import { benchmarks as syncAndWatch } from './sync-and-watch.js';

const PEERS = ['pacemakerd', 'crm_mon', 'corosync', 'keepalived', 'supervisord'];

function refuse(message) {
  console.error(message);
  process.exit(2);
}

const { values, positionals: words } = parseArgs({
  options: { alone: { type: 'boolean' }, runs: { type: 'string', default: '3' } },
  allowPositionals: true,
});
if (!/^[1-9]\d?$/.test(values.runs)) refuse('--runs takes a number from 1 to 99.');
const chosen = [
  oneNode,
  failover,
  crowdedFailover,
  scale,
  clusterSize,
  syncAndWatch,
  customKinds,
  floods,
  replication,
  drbd,
  dns,
  probes,
  postgres(Number(values.runs)),
]
  .flat()
  .filter(({ name }) => words.length === 0 || words.some((word) => name.includes(word)));
if (
  process.getuid() !== 0 ||
  !chosen.flatMap(({ needs = PEERS }) => needs).every((program) => findTool(program))
)
  refuse('The benchmarks need root, and what npm run test:setup and npm run bench:setup install.');

const verdict = (target, isMet) => (target ? `; target ${target}: ${isMet ? 'met' : 'MISSED'}` : '');

console.log(`${cpus().length} x ${cpus()[0].model}, Node ${process.version}`);
for (const { name, unit, targetMs, kedge, beside } of chosen) {
  const ours = summarize(await kedge(), unit);
  console.log(`\n${name}\n  Kedge: ${ours.text}${verdict(targetMs, ours.median <= targetMs)}`);
  for (const { name, measure, targetRatio, leastRatio } of values.alone ? [] : beside) {
    const theirs = summarize(await measure(), unit);
    const ratio = ours.median / theirs.median;
    const target = verdict(targetRatio, ratio <= targetRatio) + verdict(leastRatio, ratio >= leastRatio);
    console.log(`  ${name}: ${theirs.text}; ratio ${ratio.toPrecision(3)}${target}`);
  }
}
