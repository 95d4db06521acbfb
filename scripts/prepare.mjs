// Installs what the build needs if it is missing, then builds. Plain JavaScript without
// dependencies, because it runs first: on a fresh clone, and under `npm install -g <git URL>`,
// which calls it with no devDependencies in place.
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { fileURLToPath } from 'node:url';

const cwd = fileURLToPath(new URL('..', import.meta.url));

function run(program, ...args) {
  // Progress goes to stderr so that `npm pack --json` keeps a clean stdout.
  const { status, error } = spawnSync(program, args, { cwd, stdio: ['ignore', 2, 2] });
  if (error) console.error(`cannot run ${program}: ${error.message}`);
  if (status !== 0) process.exit(status ?? 1);
}

if (!existsSync(`${cwd}node_modules/.bin/tsx`)) {
  run('npm', 'install', '--global=false', '--prefix', '.', '--ignore-scripts', '--include=dev');
}
run('node_modules/.bin/buf', 'generate');
run(process.execPath, '--import', 'tsx', 'scripts/bundle.ts');
run('node_modules/.bin/tsc', '-p', 'tsconfig.client.json');
