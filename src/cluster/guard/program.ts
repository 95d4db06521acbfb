import { realpathSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';

/** The guard's program lies beside the CLI's. */
export function guardProgram(kedgeProgram: string): string {
  return join(dirname(realpathSync(kedgeProgram)), 'guard.js');
}

/** Tells one installation of the program from the next. */
export function buildOf(program: string): string {
  return `${realpathSync(program)} ${statSync(program).ctimeMs}`;
}
