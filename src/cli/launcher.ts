import type { Script } from 'node:vm';

// Runs the bundled program from the bytecode that the build left beside it, which takes two fifths off a short
// command. Without sound bytecode of this program and this Node, V8 compiles the source as usual.

// An import evaluates every export, and so loads much that no command needs. Node 21 to 22.2 have nothing else.
const fs = process.getBuiltinModule?.('node:fs') ?? (await import('node:fs'));
const vm = process.getBuiltinModule?.('node:vm') ?? (await import('node:vm'));
const { createRequire } = process.getBuiltinModule?.('node:module') ?? (await import('node:module'));
const crc32 = process.getBuiltinModule?.('node:zlib').crc32;

export function bytecodeFile(program: URL): URL {
  return new URL(`program-${process.version}-${process.arch}.bytecode`, program);
}

/** V8 checks no more than its own version and the source's length, and would run damaged bytecode. */
function checksum(source: Buffer, bytecode: Buffer): number {
  return crc32(bytecode, crc32(source, crc32(`${fs.statSync(process.execPath).size}`)));
}

function readBytecode(program: URL, source: Buffer): Buffer | undefined {
  try {
    const content = fs.readFileSync(bytecodeFile(program));
    const bytecode = content.subarray(0, -4);
    return content.readUInt32BE(bytecode.length) === checksum(source, bytecode) ? bytecode : undefined;
  } catch {
    return undefined;
  }
}

/** Keeps what V8 has compiled of the program so far, followed by its checksum. */
export function saveBytecode(program: URL, script: Script): void {
  if (!crc32) return;
  const [bytecode, trailer] = [script.createCachedData(), Buffer.alloc(4)];
  trailer.writeUInt32BE(checksum(fs.readFileSync(program), bytecode));
  fs.writeFileSync(bytecodeFile(program), Buffer.concat([bytecode, trailer]));
}

/** The program is one function expression, which takes `require` and its own URL. */
export function launch(program: URL): Script {
  const source = fs.readFileSync(program);
  const script = new vm.Script(source.toString(), {
    filename: program.href,
    cachedData: readBytecode(program, source),
  });
  script.runInThisContext()(createRequire(program), program.href);
  return script;
}
