// Runs one command of the built CLI, and adds what V8 compiled for it to the program's bytecode.
import { launch, saveBytecode } from '../src/cli/launcher.js';

const program = new URL('../dist/program.js', import.meta.url);
const script = launch(program);

process.on('exit', () => saveBytecode(program, script));
