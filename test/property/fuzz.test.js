import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { fuzz } from '../fuzz/harness.js';
import { inputOf } from '../fuzz/inputs.js';
import { TARGETS } from '../fuzz/targets.js';
import { SEED } from '../support/config.js';
import { scratchFolder } from '../support/scratch.js';

/** Seeded inputs for each target, after its extremes. */
const INPUTS = 75;

function run(url, options) {
  const ending = new AbortController();
  onTestFinished(() => ending.abort());
  return fuzz(url, { seed: SEED, signal: ending.signal, ...options });
}

test.each([...TARGETS.keys()])('%s: a short seeded run finds no fault', async (name) => {
  const { extremes = [] } = (await import(TARGETS.get(name))).target;
  const [from, to] = [extremes.length, extremes.length + INPUTS];
  const { inputs, accepted, faults } = await run(TARGETS.get(name), {
    from,
    to,
    caps: { cpuSeconds: 60, idleSeconds: 400 },
  });
  expect(faults).toEqual([]);
  expect(inputs).toBe(INPUTS);
  // A grammar that has drifted from its parser would test nothing but the first refusal.
  expect(accepted).toBeGreaterThan(INPUTS / 10);
  expect(accepted).toBeLessThan(INPUTS);
});

// Each takes a second or two at most. Work that is quadratic in one of them takes minutes.
test.each([...TARGETS.keys()].filter((name) => name !== 'dns'))(
  '%s: the extremes are cheap',
  async (name) => {
    const { extremes } = (await import(TARGETS.get(name))).target;
    const result = await run(TARGETS.get(name), {
      to: extremes.length,
      caps: { cpuSeconds: 20, idleSeconds: 400 },
    });
    expect(result).toMatchObject({ inputs: extremes.length, faults: [] });
  },
);

test('inputs repeat with their seed, and some are near the limit', async () => {
  const { target } = await import(TARGETS.get('words'));
  const inputs = (seed) =>
    Array.from({ length: 200 }, (_, at) => inputOf({ ...target, limit: 5000 }, seed, at + 25));
  expect(inputs(1)).toEqual(inputs(1));
  expect(inputs(1)).not.toEqual(inputs(2));
  expect(inputs(1).some(({ length }) => Math.abs(length - 5000) < 100)).toBe(true);
});

/** A target whose second input of three makes it do this. */
function targetThat(misdeed) {
  const file = join(scratchFolder(), 'target.mjs');
  const source = `import { attempt } from '${new URL('../fuzz/oracle.js', import.meta.url)}';
    const check = (input) => attempt(() => { if (input === 'bad') { ${misdeed} } });
    export const target = { check, extremes: ['good', 'bad', 'good'].map((input) => () => input) };`;
  writeFileSync(file, source);
  return pathToFileURL(file);
}

test.each([
  ['throws a TypeError', 'null.x', {}, 'error', /TypeError/],
  ['overflows the stack', 'const f = () => f() + 1; f()', {}, 'error', /RangeError/],
  [
    'passes on a TypeError as its own',
    'try { null.x } catch (e) { throw new Error(e.message) }',
    {},
    'error',
    /not one of/,
  ],
  ['exits', 'process.exit(0)', {}, 'error', /ended/],
  ['spins', 'for (;;);', { cpuSeconds: 0.5 }, 'time', /processor/],
  [
    'blocks',
    'Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0)',
    { idleSeconds: 5 },
    'time',
    /no answer/,
  ],
  [
    'fills the heap',
    'for (const all = []; ; ) all.push(Array(1e5).fill(0))',
    { heapMiB: 64 },
    'memory',
    /heap/,
  ],
  [
    'fills buffers',
    'const all = Buffer.alloc(3e8, 1); for (;;) all[0]++',
    { residentMiB: 256, cpuSeconds: 60 },
    'memory',
    /resident/,
  ],
])('the harness catches a target that %s, and goes on', async (_, misdeed, caps, kind, detail) => {
  expect(await run(targetThat(misdeed), { to: 3, caps })).toMatchObject({
    inputs: 3,
    accepted: 2,
    faults: [{ index: 1, kind, detail: expect.stringMatching(detail) }],
  });
});
