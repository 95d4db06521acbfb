import { copyFileSync, mkdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { basename, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { bytecodeFile } from '../../src/cli/launcher.js';
import { sandbox } from '../support/fixtures.js';
import { PROJECT, succeed } from '../support/sandbox.js';

const bytecode = `a b/${basename(bytecodeFile(pathToFileURL(PROJECT)).pathname)}`;
const program = 'a b/program.js';

/** Runs before the launcher, and prints whether V8 was given bytecode and took it. */
const SPY = `const vm = require('node:vm');
vm.Script = class extends vm.Script {
  constructor(...given) {
    super(...given);
    console.log(this.cachedDataRejected === false ? 'from bytecode' : 'from source');
  }
};`;

/** A copy of the built CLI. */
function installed() {
  const box = sandbox();
  box.write('a b/package.json', { type: 'module' });
  symlinkSync(join(PROJECT, 'node_modules'), box.path('node_modules'));
  for (const file of ['a b/kedge.js', program, bytecode])
    copyFileSync(join(PROJECT, 'dist', basename(file)), box.path(file));
  const explain = (prelude = SPY) => {
    const node = [process.execPath, '--require', box.write('prelude.cjs', prelude)];
    return succeed([...node, box.path('a b/kedge.js'), 'explain', 'fs.flag']);
  };
  return { box, explain };
}

test('the build leaves bytecode that this Node takes, wherever it is installed', async () => {
  expect(await installed().explain()).toMatch(/^from bytecode\n.*An empty file/s);
});

test.each([
  ['empty', () => ''],
  ['cut short', (bytes) => bytes.subarray(0, 100_000)],
  ['damaged in the middle', (bytes) => bytes.fill(1, 100_000, 200_000)],
  ["another V8's", (bytes) => bytes.fill(1, 4, 8)],
])('a command works with bytecode that is %s', async (_, spoil) => {
  const { box, explain } = installed();
  box.write(bytecode, spoil(readFileSync(box.path(bytecode))));
  expect(await explain()).toMatch(/^from source\n.*An empty file/s);
});

test('a command works with bytecode that is missing or cannot be read', async () => {
  const { box, explain } = installed();
  rmSync(box.path(bytecode));
  expect(await explain()).toMatch(/^from source\n.*An empty file/s);
  mkdirSync(box.path(bytecode));
  expect(await explain()).toMatch(/^from source\n.*An empty file/s);
});

test('a program that has changed, but not in length, is not run from the old bytecode', async () => {
  const { box, explain } = installed();
  box.write(program, box.read(program).replace('An empty file', 'An EMPTY file'));
  expect(await explain()).toMatch(/^from source\n.*An EMPTY file/s);
});

test('a command works on a Node that lacks getBuiltinModule', async () => {
  expect(await installed().explain('delete process.getBuiltinModule')).toContain('An empty file');
});
