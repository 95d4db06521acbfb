// npm run fuzz [-- TARGET...] [--seed N] [--seconds N]: fuzzes the parsers, one after another, for so long each.
// With --input N it tries only that input of the seed, and with --print as well it writes the input out instead.
import { randomInt } from 'node:crypto';
import { parseArgs } from 'node:util';
import { fuzz } from './harness.js';
import { inputOf } from './inputs.js';
import { TARGETS } from './targets.js';

const { values: options, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    seed: { type: 'string', default: String(randomInt(1e9)) },
    seconds: { type: 'string', default: '45' },
    input: { type: 'string' },
    print: { type: 'boolean' },
  },
});
const [seed, seconds, only] = [options.seed, options.seconds, options.input ?? 0].map(Number);
const names = positionals.length > 0 ? positionals : [...TARGETS.keys()];
if (!names.every((name) => TARGETS.has(name)) || ![seed, only].every(Number.isInteger) || !(seconds > 0)) {
  console.error(
    `--seed, --seconds and --input take numbers, and the targets are ${[...TARGETS.keys()].join(', ')}`,
  );
  process.exit(2);
}

const interruption = new AbortController();
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => interruption.abort());

const inputAt = async (name, index) => inputOf((await import(TARGETS.get(name))).target, seed, index);
const abridged = (input) =>
  JSON.stringify(input.length > 600 ? `${input.slice(0, 300)} … ${input.slice(-300)}` : input);

async function run(name) {
  const extent = options.input === undefined ? { seconds } : { from: only, to: only + 1 };
  const { inputs, accepted, slowest, faults } = await fuzz(TARGETS.get(name), {
    seed,
    ...extent,
    isPolite: true,
    signal: interruption.signal,
  });
  const slow = `${Math.round(slowest.cpuMs)} ms (input ${slowest.index})`;
  console.log(
    `${name}: ${inputs} inputs, ${accepted} accepted, the slowest in ${slow}, ${faults.length} faults`,
  );
  for (const { index, kind, detail } of faults) {
    const input = await inputAt(name, index);
    console.log(`\n  npm run fuzz -- ${name} --seed ${seed} --input ${index}`);
    console.log(`  ${input.length} characters: ${abridged(input)}\n  ${kind}: ${detail}\n`);
    process.exitCode = 1;
  }
}

try {
  if (!options.print) console.log(`seed ${seed}`);
  for (const name of names)
    await (options.print ? process.stdout.write(await inputAt(name, only)) : run(name));
} catch (error) {
  if (!interruption.signal.aborted) throw error;
  process.exitCode = 130;
}
