import { setFlagsFromString } from 'node:v8';

/** Eight times V8's own. Four times and fifteen times do about as well. */
const BYTES_BETWEEN_TICKS = 540_000;

/**
 * Has V8 wait longer before it optimises a function. The daemon's work is spread over hundreds of functions, and
 * optimising them all cost a large apply as much as running them. The flag is that of Node 20's V8 alone.
 */
export function optimiseLessEagerly(): void {
  if (process.versions.v8.startsWith('11.3.'))
    setFlagsFromString(`--interrupt-budget=${BYTES_BETWEEN_TICKS}`);
}
