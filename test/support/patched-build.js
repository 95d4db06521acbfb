import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { BUNDLES } from '../../scripts/bundle-options.js';
import { PROJECT } from './sandbox.js';

function patching({ file, piece, replacement }) {
  const path = join(PROJECT, file);
  const source = readFileSync(path, 'utf8');
  if (source.split(piece).length !== 2) throw new Error(`${file} no longer has just one "${piece}"`);
  const patched = { contents: source.replace(piece, () => replacement), loader: 'ts' };
  const setup = (bundler) =>
    bundler.onLoad({ filter: /\.ts$/ }, (loaded) => (loaded.path === path ? patched : undefined));
  return { absWorkingDir: PROJECT, plugins: [{ name: 'patch', setup }] };
}

/** Bundles a Kedge in which one piece of one source file is replaced, and gives its program. */
export async function buildPatched(folder, patch) {
  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, 'package.json'), '{"type": "module"}');
  symlinkSync(join(PROJECT, 'node_modules'), join(folder, 'node_modules'));
  const own = { ...patching(patch), outdir: join(folder, 'dist') };
  await Promise.all(BUNDLES.map((options) => build({ ...options, ...own })));
  return join(folder, 'dist/kedge.js');
}

/** Imports one module, with one piece of it or of what it imports replaced. */
export async function importPatched(folder, module, patch) {
  const outfile = join(folder, 'patched.mjs');
  await build({
    ...patching(patch),
    entryPoints: [module],
    bundle: true,
    format: 'esm',
    platform: 'node',
    outfile,
  });
  return import(outfile);
}
