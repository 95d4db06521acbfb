import { chmodSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Lab } from '../support/lab.js';
import { Sandbox } from '../support/sandbox.js';

export async function timed(work) {
  const start = performance.now();
  await work();
  return performance.now() - start;
}

export async function repeat(count, measure) {
  const samples = [];
  for (let index = 0; index < count; index++) samples.push(await measure(index));
  return samples;
}

export async function withSandbox(work) {
  const box = new Sandbox(mkdtempSync(join(tmpdir(), 'kedge-bench-')));
  try {
    return await work(box);
  } finally {
    await box.close();
    rmSync(box.folder, { recursive: true, force: true });
  }
}

export const withLab = (work, count = 3) =>
  inScratchFolder(async (folder) => {
    const lab = new Lab(folder);
    try {
      return await work(await lab.open(count));
    } finally {
      await lab.close();
    }
  });

export async function inScratchFolder(work) {
  const folder = mkdtempSync(join(tmpdir(), 'kedge-bench-'));
  // Servers run as other users.
  chmodSync(folder, 0o755);
  try {
    return await work(folder);
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}

export const withNode = (work) => withLab(({ nodes }) => work(nodes[0]), 1);

/** For a long run that gives the figures of several benchmarks. */
export function once(work) {
  let result;
  return () => {
    result ??= work();
    return result;
  };
}

export function summarize(samples, unit = 'ms') {
  const sorted = samples.toSorted((a, b) => a - b);
  const median = sorted[Math.floor(sorted.length / 2)];
  const show = (figure) => figure.toFixed(figure < 10 ? 2 : figure < 100 ? 1 : 0);
  return {
    median,
    text: `${show(median)} ${unit} (${show(sorted[0])} to ${show(sorted.at(-1))}, ${sorted.length} runs)`,
  };
}
