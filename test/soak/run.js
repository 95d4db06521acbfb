// npm run soak [-- --minutes N] [--samples FILE]: steady churn on a lone node and a cluster of three at once.
// It fails unless every measure levels off by the rule in rule.js, and every round of churn succeeds.
import { randomInt } from 'node:crypto';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { cpus, tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as pause } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { form } from '../support/cluster.js';
import { Sandbox } from '../support/sandbox.js';
import { prepare, Round } from './churn.js';
import { cpuSeconds, processesOf, readingsOf } from './measures.js';
import { isSound, judge } from './rule.js';

/** Enough for the logs of deleted services to reach their limit before half the run is over. */
const ROUND_MS = 7500;
const SAMPLE_MS = 15_000;
const ROLES = ['daemon', 'guard', 'etcd', 'soak'];
/** In less, the store's history and the logs of deleted services are still filling half way through. */
const FULL_MINUTES = 30;
const PROBE = `--expose-gc --import ${new URL('heap-probe.js', import.meta.url)}`;

const { values: options } = parseArgs({
  options: { minutes: { type: 'string', default: String(FULL_MINUTES) }, samples: { type: 'string' } },
});
const minutes = Number(options.minutes);
if (!(minutes >= 2)) {
  console.error('--minutes takes a number, at least 2');
  process.exit(2);
}

const folder = mkdtempSync(join(tmpdir(), 'kedge-soak-'));
const subnet = `127.${randomInt(1, 128)}.${randomInt(256)}`;
const nodes = ['lone', 'n1', 'n2', 'n3'].map((label, index) => {
  const node = new Sandbox(join(folder, label));
  node.write('contexts.conf', '');
  Object.assign(node.env, { KEDGE_NODE: label, NODE_OPTIONS: `${process.env.NODE_OPTIONS ?? ''} ${PROBE}` });
  return Object.assign(
    node,
    { label, name: label },
    index > 0 && { address: `${subnet}.${index}`, port: 21_220 },
  );
});
const failures = [];
/** By node and name of the measure: its last reading, with all its `values`. */
const series = new Map();

async function every(periodMs, endsAt, work) {
  while (performance.now() < endsAt) await Promise.all([work(), pause(periodMs)]);
}

async function sample(processes) {
  for (const [index, node] of nodes.entries()) {
    for (const reading of await readingsOf(node, processes[index])) {
      const key = `${node.label} ${reading.name}`;
      series.set(key, { ...reading, values: [...(series.get(key)?.values ?? []), reading.value] });
    }
  }
  if (options.samples) writeFileSync(options.samples, JSON.stringify(Object.fromEntries(series)));
}

function noteFailure(error) {
  failures.push(error);
  console.error(`a round failed: ${error.message}`);
}

/** Prints the table, and gives whether all is well. */
function report() {
  const rows = [...series]
    .filter(([, { values }]) => values.some((value) => value !== 0))
    .map(([key, measure]) => ({ key, ...measure, ...judge(measure.values, measure) }));
  const line = (name, ...cells) =>
    console.log(name.padEnd(28) + cells.map((cell) => cell.padStart(14)).join(''));
  line('', 'middle third', 'last third', 'peak', 'ceiling', 'verdict');
  for (const { key, unit, before, after, peak, ceiling, verdict } of rows) {
    const show = (value) =>
      ['count', 'descriptors'].includes(unit) ? String(value) : `${(value / 2 ** 20).toFixed(2)} MiB`;
    line(
      key,
      ...[before, after, peak, ceiling].map((value) => (value === undefined ? '' : show(value))),
      verdict,
    );
  }
  const unsound = rows.filter((row) => !isSound(row));
  console.log(
    `${unsound.length} of ${rows.length} measures did not level off; ${failures.length} rounds failed`,
  );
  if (minutes < FULL_MINUTES)
    console.log(`Under ${FULL_MINUTES} minutes, growth may only be the warming up.`);
  return unsound.length === 0 && failures.length === 0;
}

async function soak() {
  const [lone, ...members] = nodes;
  console.log(
    `${cpus().length} x ${cpus()[0].model}, Node ${process.version}, ${minutes} minutes in ${folder}`,
  );
  await Promise.all([lone.start(), form(members)]);
  const sites = [[lone], members];
  for (const site of sites) await prepare(site);
  const processes = await Promise.all(nodes.map(processesOf));
  const cpu = () =>
    ROLES.map((role) =>
      [{ soak: process.pid }, ...processes].reduce(
        (sum, pids) => sum + (pids[role] ? cpuSeconds(pids[role]) : 0),
        0,
      ),
    );
  const [cpuBefore, endsAt] = [cpu(), performance.now() + minutes * 60_000];
  const rounds = [];
  await Promise.all([
    every(SAMPLE_MS, endsAt, () => sample(processes)),
    // A round does not wait for the last, so the rate is the same however busy the machine is.
    every(ROUND_MS, endsAt, () => {
      rounds.push(Promise.all(sites.map((site) => new Round(site, rounds.length).run().catch(noteFailure))));
    }),
  ]);
  const loads = cpu().map(
    (seconds, at) => `${ROLES[at]} ${((seconds - cpuBefore[at]) / (minutes * 60)).toFixed(2)}`,
  );
  await Promise.all(rounds);
  console.log(`${rounds.length} services came and went on the lone node, and as many on the cluster`);
  console.log(`Cores used: ${loads.join(', ')}`);
  return report();
}

const interrupted = new Promise((resolve) => {
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => resolve(false));
});
const isWell = await Promise.race([soak(), interrupted]).catch((error) => console.error(error));
await Promise.all(nodes.map((node) => node.close()));
if (failures.length > 0) console.error(`The logs are kept in ${folder}.`);
else rmSync(folder, { recursive: true, force: true, maxRetries: 5 });
process.exit(isWell ? 0 : 1);
