import { readFileSync, readlinkSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { daemon, service, until } from '../support/fixtures.js';
import { buildPatched } from '../support/patched-build.js';
import { PROJECT } from '../support/sandbox.js';
import { scratchFolder } from '../support/scratch.js';

test("the guide's driver works once it is in the registry", async () => {
  const [, code] = /```ts\n(.*?)```/s.exec(readFileSync(join(PROJECT, 'docs/drivers.md'), 'utf8'));
  const list = 'const ALL: readonly Driver[] = [';
  const kedge = await buildPatched(scratchFolder(), {
    file: 'src/drivers/registry.ts',
    piece: list,
    replacement: `${code.replaceAll("'../../", "'../")}\n${list} fsSymlink,`,
  });
  const box = await daemon({ program: [process.execPath, kedge] });
  expect(await box.ok('explain', 'fs.symlink.to')).toContain('What it points at.');

  const [path, to] = [box.path('current'), box.write('v2', 'second')];
  await box.applyReady(service('site', { 'fs#1': { type: 'symlink', path, to } }));
  expect(readlinkSync(path)).toBe(to);
  rmSync(path);
  await until(() => box.read('current') === 'second');
  await box.ok('site', 'stop', '--wait');
  expect([box.exists('current'), box.exists('v2')]).toEqual([false, true]);
});
