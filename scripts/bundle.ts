// Bundles the CLI, the guard, the client and the dashboard's page into dist/. Each dynamic import becomes a chunk of
// its own, so a client command never loads the daemon, the store or the YAML parser unless it needs them.
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { build, type Metafile } from 'esbuild';
import { BUNDLE_OPTIONS } from './bundle-options.js';
import { withoutLeadingSpreads } from './object-spreads.js';

function bundledPackages(metafile: Metafile): string[] {
  const folders = Object.keys(metafile.inputs).flatMap(
    (input) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(input) ?? [],
  );
  return [...new Set(folders)].sort();
}

function licenceNotice(folder: string): string {
  const manifest: Record<string, string> = JSON.parse(readFileSync(`${folder}/package.json`, 'utf8'));
  const file = readdirSync(folder).find((name) => /^licen[cs]e/i.test(name));
  const text = file ? readFileSync(`${folder}/${file}`, 'utf8') : '';
  return `== ${manifest.name} ${manifest.version} (${manifest.license})\n\n${text}`;
}

// For the reflection service. Descriptor sets that are joined end to end are one set.
const descriptorsOf = (input: string[]): Buffer =>
  execFileSync('node_modules/.bin/buf', [
    'build',
    ...input,
    '--as-file-descriptor-set',
    '--exclude-source-info',
    '-o',
    '-',
  ]);
const descriptors = Buffer.concat(
  [['--path', 'proto/kedge/v1'], ['node_modules/grpc-health-check/proto']].map(descriptorsOf),
).toString('base64');
writeFileSync('src/gen/descriptors.ts', `export const DESCRIPTOR_SET = '${descriptors}';\n`);

const { metafile } = await build({ ...BUNDLE_OPTIONS, outdir: 'dist', metafile: true });
for (const file of Object.keys(metafile.outputs))
  writeFileSync(file, withoutLeadingSpreads(readFileSync(file, 'utf8')));

await build({
  entryPoints: ['index.html', 'main.ts', 'style.css', 'icon.svg'].map((file) => `src/dashboard/page/${file}`),
  outdir: 'dist/dashboard',
  loader: { '.html': 'copy', '.svg': 'copy' },
  bundle: true,
  format: 'esm',
  target: 'es2023',
  logLevel: 'warning',
});

for (const chunk of readdirSync('dist/chunks')) {
  if (!metafile.outputs[`dist/chunks/${chunk}`]) rmSync(`dist/chunks/${chunk}`);
}
writeFileSync('dist/THIRD-PARTY-LICENSES.txt', bundledPackages(metafile).map(licenceNotice).join('\n\n'));
