import { mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { BUNDLE_OPTIONS } from '../../scripts/bundle-options.js';
import { PROJECT } from '../support/sandbox.js';

const LEASE = 'terms.deadtimeMs - marginMs(terms)';

const endlessLease = {
  name: 'endless-lease',
  setup(bundler) {
    bundler.onLoad({ filter: /src\/cluster\/liveness\.ts$/ }, ({ path }) => {
      const source = readFileSync(path, 'utf8');
      if (source.split(LEASE).length !== 2) throw new Error(`${path} no longer has just one "${LEASE}"`);
      return { contents: source.replace(LEASE, '1e9'), loader: 'ts' };
    });
  },
};

/** Bundles a Kedge whose nodes never fence themselves for want of acks, and gives its program. */
export async function buildUnfenced(folder) {
  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, 'package.json'), '{"type": "module"}');
  symlinkSync(join(PROJECT, 'node_modules'), join(folder, 'node_modules'));
  await build({
    ...BUNDLE_OPTIONS,
    absWorkingDir: PROJECT,
    outdir: join(folder, 'dist'),
    plugins: [endlessLease],
  });
  return join(folder, 'dist/kedge.js');
}
