// npm run chaos: see docs/promises.md.
import { randomInt } from 'node:crypto';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { monotonicNow } from '../../src/util/time.js';
import { unmet } from '../support/needs.js';
import { CHAOS_NEEDS, runCampaign, WORKLOADS } from './campaign.js';
import { CONVERGENCE_MS } from './checker/convergence.js';

const MOST_SHOWN = 20;
const USAGE = `npm run chaos -- [--seed N] [--nodes 3|5] [--faults N] [--workloads ${WORKLOADS.join('|')}] [--within SECONDS] [--keep]`;

function fail(message, code) {
  console.error(message);
  process.exit(code);
}

function readSettings() {
  const text = (fallback) => ({ type: 'string', default: String(fallback) });
  const options = {
    seed: text(randomInt(1e6)),
    nodes: text(3),
    faults: text(36),
    workloads: text('all'),
    within: text(CONVERGENCE_MS / 1000),
    keep: { type: 'boolean' },
  };
  try {
    const { seed, nodes, faults, workloads, within, keep } = parseArgs({ options }).values;
    if (!/^\d{1,15}$/.test(seed)) throw new Error('--seed takes a whole number');
    if (!/^[35]$/.test(nodes)) throw new Error('--nodes takes 3 or 5');
    if (!/^[1-9]\d{0,4}$/.test(faults)) throw new Error('--faults takes a number from 1 to 99999');
    if (!/^[1-9]\d{0,2}$/.test(within)) throw new Error('--within takes a number of seconds');
    if (!WORKLOADS.includes(workloads)) throw new Error(`--workloads takes one of ${WORKLOADS.join(', ')}`);
    return {
      seed: Number(seed),
      nodes: Number(nodes),
      faults: Number(faults),
      workloads,
      withinMs: within * 1000,
      keep,
    };
  } catch (error) {
    return fail(`${error.message}\nusage: ${USAGE}`, 2);
  }
}

function show({ type, at, kind, on, service, tookMs }) {
  const lines = {
    fault: () =>
      `${kind}${['switch', 'restart', 'apply'].includes(kind) ? ` of ${service}` : ''} on ${on.join(', ')}`,
    mended: () => `  the ${kind} on ${on.join(', ')} ends`,
    skipped: () => `no node can take a ${kind} now`,
    calm: () => (tookMs === undefined ? 'NOT CONVERGED' : `converged in ${(tookMs / 1000).toFixed(1)} s`),
  };
  console.error(`${(at / 1000).toFixed(1)}  ${lines[type]()}`);
}

const { keep, ...settings } = readSettings();
const missing = unmet(CHAOS_NEEDS);
if (missing.length > 0) fail(`needs ${missing.join(', ')}; as root, run npm run test:setup`, 1);

const command = `npm run chaos -- --seed ${settings.seed} --nodes ${settings.nodes} --faults ${settings.faults} --workloads ${settings.workloads}`;
const folder = mkdtempSync(join(tmpdir(), 'kedge-chaos-'));
const interruption = new AbortController();
for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(name, () => interruption.abort());
console.error(`${command}\nworking in ${folder}`);

const startedAt = monotonicNow();
const { signal } = interruption;
const { violations, tally } = await runCampaign({ ...settings, folder, signal, onProgress: show });
const isKept = keep || (violations.length > 0 && !signal.aborted);
if (!isKept) rmSync(folder, { recursive: true, force: true });
if (signal.aborted) fail('interrupted', 130);

const seconds = Math.round((monotonicNow() - startedAt) / 1000);
console.log(JSON.stringify({ seed: settings.seed, nodes: settings.nodes, seconds, ...tally }));
for (const { rule, message } of violations.slice(0, MOST_SHOWN)) console.error(`${rule}: ${message}`);
if (isKept) console.error(`the records and the logs are in ${folder}`);
if (violations.length > 0) fail(`FAILED with ${violations.length} violations: ${command}`, 1);
console.error('passed');
