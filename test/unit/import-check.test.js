import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { launch, PROJECT } from '../support/sandbox.js';
import { scratchFolder } from '../support/scratch.js';

test('the import check finds each kind of fault', async () => {
  const folder = scratchFolder();
  const files = {
    'bin/main.ts': "import '../src/a.js';",
    'controllers/c.ts': "import { spawn } from 'node:child_process';",
    'crds/k.ts': "import type {\n  A,\n} from '../src/a.js';",
    'src/a.ts': "export { b } from './b.js';",
    'src/b.ts': "await import('./a.js');",
    'src/net/link.ts': "import { d } from '../disk/device.js';",
    'src/net/name.ts': '',
    'src/disk/device.ts': '',
    'src/disk/iscsi.ts': "import { n } from '../net/name.js';",
    'src/operations/apply.ts': "import { status } from '@grpc/grpc-js';",
    'src/cli/get.ts': "import { s } from '../store/store.js';",
    'src/dashboard/feed.ts': "import { m } from '../runtime/mirror.js';",
    'src/dashboard/page/main.ts': "import { p } from '../protocol.js';\nimport { f } from '../feed.js';",
  };
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), text);
  }
  const { code, stderr } = await launch(
    [process.execPath, '--import', 'tsx', 'scripts/check-imports.ts', folder],
    { cwd: PROJECT },
  ).ended;
  expect(code).toBe(1);
  expect(stderr.trim().split('\n').sort()).toEqual([
    'controllers/c.ts imports node:child_process: only src/host spawns processes',
    'crds/k.ts imports src/a.ts: imports point down bin > controllers > src > crds',
    'import cycle: src/a.ts > src/b.ts > src/a.ts (src/a.ts imports src/b.ts; src/b.ts imports src/a.ts)',
    'import cycle: src/disk > src/net > src/disk (src/disk/iscsi.ts imports src/net/name.ts; src/net/link.ts imports src/disk/device.ts)',
    'src/cli/get.ts imports src/store/store.ts: the CLI reaches state only through the client',
    'src/dashboard/feed.ts imports src/runtime/mirror.ts: the dashboard reaches state only through the client',
    'src/dashboard/page/main.ts imports src/dashboard/feed.ts: the page runs in a browser, and shares only the protocol',
    'src/operations/apply.ts imports @grpc/grpc-js: an operation knows nothing of the transport',
  ]);
});
