import { createReadStream, openSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { settlesWithin } from '../../util/time.js';

/** A pipe that has no answer ready is a script that did not expect the question. */
const PIPE_PATIENCE_MS = 1000;

function terminal(): NodeJS.ReadableStream | undefined {
  try {
    return createReadStream('', { fd: openSync('/dev/tty', 'r') });
  } catch {
    return undefined;
  }
}

/** Asks on stderr. Anything but "y" or "yes", and no answer at all, is a no. */
export async function confirm(question: string): Promise<boolean> {
  const input = process.stdin.readableEnded ? terminal() : process.stdin;
  process.stderr.write(`${question} [yes/no] `);
  let answer = '';
  if (input) {
    const lines = createInterface({ input, terminal: false });
    const first = lines[Symbol.asyncIterator]().next();
    const isPerson = input !== process.stdin || process.stdin.isTTY;
    if (await settlesWithin(first, isPerson ? Number.POSITIVE_INFINITY : PIPE_PATIENCE_MS))
      answer = (await first).value ?? '';
    lines.close();
  }
  if (!process.stdin.isTTY) process.stderr.write('\n');
  return /^y(es)?$/i.test(answer.trim());
}
