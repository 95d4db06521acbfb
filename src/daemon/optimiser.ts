import { setFlagsFromString } from 'node:v8';

/** Eight times V8's own. Four times and fifteen times do about as well. */
const BYTES_BETWEEN_TICKS = 540_000;

/**
 * Has V8 wait longer before it optimises a function. The daemon's work is spread over hundreds of functions, and
 * optimising them all took more of a large apply than running them did. Later versions of V8 lack this flag.
 */
export function optimiseLessEagerly(): void {
  if (process.versions.v8.startsWith('11.')) setFlagsFromString(`--interrupt-budget=${BYTES_BETWEEN_TICKS}`);
}
