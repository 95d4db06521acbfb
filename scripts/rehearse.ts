// Runs one command of the built CLI, and adds what V8 compiled for it to the program's bytecode.
import { renameSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { bytecodeFile, launch } from '../src/cli/launcher.js';

const program = new URL('../dist/program.js', import.meta.url);
const script = launch(program);

process.on('exit', () => {
  const file = fileURLToPath(bytecodeFile(program));
  writeFileSync(`${file}.new`, script.createCachedData());
  renameSync(`${file}.new`, file);
});
