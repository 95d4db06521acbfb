import { cpSync, existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { freePort, sandbox, until } from '../support/fixtures.js';
import { testNeeding } from '../support/needs.js';
import { launch, PROJECT, succeed } from '../support/sandbox.js';
import { scratchFolder } from '../support/scratch.js';

const LIMIT_MS = 600_000;
// Without what `npm test` passes down, which would point npm back at this checkout.
const env = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) => !/^npm_(package|lifecycle|config_(local_)?prefix)/.test(name),
  ),
);

/** A repository that holds the working tree, as a fresh clone would. */
async function freshRepository() {
  const folder = join(scratchFolder(), 'kedge');
  const listed = await succeed(['git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard'], {
    cwd: PROJECT,
  });
  for (const file of listed.split('\0').filter((name) => name && existsSync(join(PROJECT, name))))
    cpSync(join(PROJECT, file), join(folder, file));
  const commit =
    'git init -q && git add -A && git -c user.name=test -c user.email=test@example.invalid commit -qm test';
  await succeed(['sh', '-c', commit], { cwd: folder });
  return folder;
}

async function quickstartOnFreePort(box, from, to) {
  const port = await freePort();
  box.write(to, readFileSync(join(from, 'manifests/quickstart/web.yaml'), 'utf8').replace('8080', port));
  return () => until(async () => (await fetch(`http://127.0.0.1:${port}`)).text(), LIMIT_MS);
}

/** Compiles the example of the docs against the installed package, strictly, and runs it. */
async function useTypedClient(box, prefix) {
  const [, example] = /```ts\n(.*?)```/s.exec(readFileSync(join(PROJECT, 'docs/api.md'), 'utf8'));
  box.write('prefix/lib/example.mts', example);
  const types = ['--typeRoots', join(PROJECT, 'node_modules/@types'), '--types', 'node'];
  const options = { cwd: join(prefix, 'lib'), env: box.env };
  await succeed(
    [
      join(PROJECT, 'node_modules/.bin/tsc'),
      '--strict',
      '--skipLibCheck',
      '--module',
      'nodenext',
      '--target',
      'es2022',
      ...types,
      'example.mts',
    ],
    options,
  );
  expect(await succeed([process.execPath, 'example.mjs'], options)).toBe('hello is up\n');
}

async function installAndRun(...source) {
  const folder = scratchFolder();
  const prefix = join(folder, 'prefix');
  await succeed(['npm', 'install', '-g', '--prefer-offline', '--prefix', prefix, ...source], {
    cwd: folder,
    env,
  });
  const box = sandbox({ program: [join(prefix, 'bin/kedge')] }, folder);
  const page = await quickstartOnFreePort(box, join(prefix, 'lib/node_modules/kedge'), 'web.yaml');
  await box.start();
  await box.ok('apply', '-f', 'web.yaml', '--wait');
  expect(await page()).toContain('Hello from Kedge');
  await useTypedClient(box, prefix);
  await box.ok('daemon', 'shutdown');
}

const test = testNeeding('git', 'npm', join(PROJECT, '.git'));

test(
  'on a fresh clone, npm start runs the quickstart, and npm pack gives a package that runs',
  async () => {
    const clone = await freshRepository();
    const box = sandbox({}, join(clone, '..'));
    const page = await quickstartOnFreePort(box, clone, 'kedge/manifests/quickstart/web.yaml');
    const started = launch(['npm', 'start'], {
      cwd: clone,
      env: { ...env, KEDGE_ROOT: box.root, KEDGE_SANDBOX: box.folder },
      detached: true,
    });
    expect(await page()).toContain('Hello from Kedge');
    // A terminal signals the whole group.
    process.kill(-started.child.pid, 'SIGINT');
    await started.ended;
    expect(box.processes()).toEqual([]);

    await succeed(['git', 'checkout', '-q', '.'], { cwd: clone });
    const [{ filename }] = JSON.parse(await succeed(['npm', 'pack', '--json'], { cwd: clone, env }));
    await installAndRun(join(clone, filename));
  },
  LIMIT_MS,
);

test(
  'a git URL installs and runs',
  async () => {
    await installAndRun('--install-links', `git+file://${await freshRepository()}`);
  },
  LIMIT_MS,
);
