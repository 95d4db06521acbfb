import { realpathSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';

/** The programs that work beside the daemon lie beside the CLI's. */
export function companionProgram(kedgeProgram: string, name: 'guard' | 'collector'): string {
  return join(dirname(realpathSync(kedgeProgram)), `${name}.js`);
}

/** Tells one installation of the program from the next. */
export function buildOf(program: string): string {
  return `${realpathSync(program)} ${statSync(program).ctimeMs}`;
}
