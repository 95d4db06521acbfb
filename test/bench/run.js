// npm run bench [-- [--alone] WORD...]: runs the benchmarks, or those whose name holds one of the words. Each is
// measured beside a peer, or beside a floor: the least that the same work could cost on this machine at this moment.
// --alone leaves those out, for tuning.

import { cpus } from 'node:os';
import { parseArgs } from 'node:util';
import { findTool } from '../../src/host/system/tools.js';
import { benchmarks as clusterSize } from './cluster-size.js';
import { benchmarks as crowdedFailover } from './crowded-failover.js';
import { benchmarks as dns } from './dns.js';
import { benchmarks as failover } from './failover.js';
import { benchmarks as floods } from './floods.js';
import { summarize } from './measure.js';
import { benchmarks as oneNode } from './one-node.js';
import { benchmarks as probes } from './probes.js';
import { benchmarks as replication } from './replication.js';
import { benchmarks as scale } from './scale.js';
import { benchmarks as syncAndWatch } from './sync-and-watch.js';

const PEERS = ['pacemakerd', 'crm_mon', 'corosync', 'keepalived', 'supervisord'];
const missing = PEERS.filter((program) => !findTool(program));
if (process.getuid() !== 0 || missing.length > 0) {
  console.error('The benchmarks need root, and what npm run test:setup and npm run bench:setup install.');
  process.exit(2);
}

const { values, positionals: words } = parseArgs({
  options: { alone: { type: 'boolean' } },
  allowPositionals: true,
});
const chosen = [
  oneNode,
  failover,
  crowdedFailover,
  scale,
  clusterSize,
  syncAndWatch,
  floods,
  replication,
  dns,
  probes,
]
  .flat()
  .filter(({ name }) => words.length === 0 || words.some((word) => name.includes(word)));
const verdict = (figure, most) => `target ${most}: ${figure <= most ? 'met' : 'MISSED'}`;

console.log(`${cpus().length} x ${cpus()[0].model}, Node ${process.version}`);
for (const { name, unit, targetMs, kedge, beside } of chosen) {
  const ours = summarize(await kedge(), unit);
  console.log(`\n${name}\n  Kedge: ${ours.text}${targetMs ? `; ${verdict(ours.median, targetMs)}` : ''}`);
  for (const { name, measure, targetRatio } of values.alone ? [] : beside) {
    const theirs = summarize(await measure(), unit);
    const ratio = ours.median / theirs.median;
    const target = targetRatio ? `; ${verdict(ratio, targetRatio)}` : '';
    console.log(`  ${name}: ${theirs.text}; ratio ${ratio.toPrecision(3)}${target}`);
  }
}
