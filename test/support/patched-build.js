import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { BUNDLES } from '../../scripts/bundle-options.js';
import { PROJECT } from './sandbox.js';

/** Bundles a Kedge in which one piece of one source file is replaced, and gives its program. */
export async function buildPatched(folder, { file, piece, replacement }) {
  const path = join(PROJECT, file);
  const source = readFileSync(path, 'utf8');
  if (source.split(piece).length !== 2) throw new Error(`${file} no longer has just one "${piece}"`);
  const patched = { contents: source.replace(piece, () => replacement), loader: 'ts' };
  const setup = (bundler) =>
    bundler.onLoad({ filter: /\.ts$/ }, (loaded) => (loaded.path === path ? patched : undefined));
  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, 'package.json'), '{"type": "module"}');
  symlinkSync(join(PROJECT, 'node_modules'), join(folder, 'node_modules'));
  const own = { absWorkingDir: PROJECT, outdir: join(folder, 'dist'), plugins: [{ name: 'patch', setup }] };
  await Promise.all(BUNDLES.map((options) => build({ ...options, ...own })));
  return join(folder, 'dist/kedge.js');
}
