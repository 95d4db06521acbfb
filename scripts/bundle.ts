// Bundles the CLI with the daemon, the guard, the collector, the client and the dashboard's page into dist/.
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { build, type Metafile } from 'esbuild';
import { BUNDLES } from './bundle-options.js';

/** Between them, these run most of what any command does before it has a daemon's answer. */
const REHEARSALS = ['apply -f manifests/quickstart', 'mon', 'get svc', 'web status'];

function bundledPackages(metafiles: Metafile[]): string[] {
  const folders = metafiles
    .flatMap(({ inputs }) => Object.keys(inputs))
    .flatMap((input) => /^.*node_modules\/(?:@[^/]+\/)?[^/]+/.exec(input) ?? []);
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

// Bytecode that another Node left would never be used again, but would be packed.
for (const file of existsSync('dist') ? readdirSync('dist') : [])
  if (file.endsWith('.bytecode')) rmSync(`dist/${file}`);

const builds = BUNDLES.map((options) => build({ ...options, outdir: 'dist', metafile: true }));
const metafiles = (await Promise.all(builds)).map(({ metafile }) => metafile);

await build({
  entryPoints: ['index.html', 'main.ts', 'style.css', 'icon.svg'].map((file) => `src/dashboard/page/${file}`),
  outdir: 'dist/dashboard',
  loader: { '.html': 'copy', '.svg': 'copy' },
  bundle: true,
  format: 'esm',
  target: 'es2023',
  logLevel: 'warning',
});

writeFileSync('dist/THIRD-PARTY-LICENSES.txt', bundledPackages(metafiles).map(licenceNotice).join('\n\n'));

// No daemon can be under this root, so each command fails at its first call and changes nothing.
const env = { KEDGE_ROOT: '/dev/null', KEDGE_CONTEXT: 'local' };
for (const command of REHEARSALS)
  spawnSync(process.execPath, ['--import', 'tsx', 'scripts/rehearse.ts', ...command.split(' ')], { env });
