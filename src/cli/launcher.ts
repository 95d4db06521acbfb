import type { Script } from 'node:vm';

// Runs the bundled program from the bytecode that the build left beside it, which takes two fifths off a short
// command. Without bytecode that this very Node made, V8 compiles the source as usual.

// An import would evaluate every export, and so load much that no command needs.
const fs = process.getBuiltinModule('node:fs');
const vm = process.getBuiltinModule('node:vm');
const { createRequire } = process.getBuiltinModule('node:module');

export function bytecodeFile(program: URL): URL {
  return new URL(`program-${process.version}-${process.arch}.bytecode`, program);
}

/** The program is one function expression, which takes `require` and its own URL. */
export function launch(program: URL): Script {
  const bytecode = bytecodeFile(program);
  const script = new vm.Script(fs.readFileSync(program, 'utf8'), {
    filename: program.href,
    cachedData: fs.existsSync(bytecode) ? fs.readFileSync(bytecode) : undefined,
  });
  script.runInThisContext()(createRequire(program), program.href);
  return script;
}
