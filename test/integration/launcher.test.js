import { copyFileSync, readFileSync, symlinkSync } from 'node:fs';
import { basename, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { bytecodeFile } from '../../src/cli/launcher.js';
import { sandbox } from '../support/fixtures.js';
import { PROJECT, succeed } from '../support/sandbox.js';

const program = join(PROJECT, 'dist/program.js');
const bytecode = bytecodeFile(pathToFileURL(program)).pathname;

test('the build leaves bytecode that this Node takes', async () => {
  const script = `const [source, cachedData] = process.argv.slice(1).map((file) => fs.readFileSync(file));
    new vm.Script(String(source), { cachedData }).cachedDataRejected`;
  expect(await succeed([process.execPath, '-p', script, program, bytecode])).toBe('false\n');
});

test.each([
  ['missing', () => undefined],
  ['empty', () => ''],
  ['cut short', (bytes) => bytes.subarray(0, 100_000)],
  ["another V8's", (bytes) => bytes.fill(1, 4, 8)],
])('a command works with bytecode that is %s', async (_, spoil) => {
  const box = sandbox();
  box.write('a b/package.json', { type: 'module' });
  symlinkSync(join(PROJECT, 'node_modules'), box.path('node_modules'));
  for (const file of ['kedge.js', 'program.js'])
    copyFileSync(join(PROJECT, 'dist', file), box.path(`a b/${file}`));
  const spoiled = spoil(readFileSync(bytecode));
  if (spoiled !== undefined) box.write(`a b/${basename(bytecode)}`, spoiled);
  expect(await succeed([process.execPath, box.path('a b/kedge.js'), 'explain', 'fs.flag'])).toContain(
    'An empty file',
  );
});
