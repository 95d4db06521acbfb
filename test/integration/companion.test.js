import { mkdirSync } from 'node:fs';
import { expect, test } from 'vitest';
import { bootFolder, resolvePaths } from '../../src/host/system/paths.js';
import { isAlive } from '../../src/host/system/procfs.js';
import { sandbox, until } from '../support/fixtures.js';
import { launch } from '../support/sandbox.js';

test('a companion does not run if its daemon dies before the next one could find it', async () => {
  const box = sandbox();
  const paths = resolvePaths(box.env);
  mkdirSync(bootFolder(paths), { recursive: true });
  const source = (file) => new URL(`../../src/${file}`, import.meta.url).href;
  const daemon = box.write(
    'daemon.mjs',
    `import fs from 'node:fs';
    import { syncBuiltinESMExports } from 'node:module';
    import { Companion } from '${source('host/process/companion.ts')}';
    fs.renameSync = (draft) => {
      fs.writeSync(1, fs.readFileSync(draft));
      process.kill(process.pid, 'SIGKILL');
    };
    syncBuiltinESMExports();
    const companion = new Companion(${JSON.stringify(paths)}, 'etcd', { openForChild: () => 'ignore' });
    companion.start({ argv: ['touch', '${box.path('ran')}'] });`,
  );
  const { stdout } = await launch([process.execPath, '--import', 'tsx', daemon]).ended;
  await until(() => !isAlive(JSON.parse(stdout)));
  expect(box.exists('ran')).toBe(false);
});
