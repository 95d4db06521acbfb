import { mkdirSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { DaemonWatch } from '../../src/cluster/guard/daemon-watch.js';
import { pingFile } from '../../src/cluster/guard/protocol.js';
import { resolvePaths } from '../../src/host/system/paths.js';
import { serializeState } from '../../src/host/system/state-file.js';
import { sandbox, until } from '../support/fixtures.js';

test('the guard starts no second daemon beside one that is slow to start, and tries again once that has failed', async () => {
  const box = sandbox();
  const paths = resolvePaths(box.env);
  mkdirSync(paths.run, { recursive: true });
  // It fails as soon as the gate is there, or the folder is not.
  const start = `const { existsSync } = require('fs');
    setInterval(() => (existsSync('${box.path('gate')}') || !existsSync('${box.folder}')) && process.exit(1), 10)`;
  const dead = { pid: process.pid, startTime: -1, bootId: '' };
  writeFileSync(pingFile(paths), serializeState({ type: 'ping', process: dead, restart: ['-e', start] }));
  let starts = 0;
  const watch = new DaemonWatch(paths, () => {}, { warn: () => starts++ });

  for (let seconds = 0; seconds < 40; seconds++) watch.tick(1000, 3000);
  expect(starts).toBe(1);
  box.write('gate', '');
  await until(() => {
    watch.tick(20, 3000);
    return starts === 2;
  });
  expect(watch.silentMs).toBeLessThan(60_000);
});
