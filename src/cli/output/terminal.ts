/** Controls other than newline and tab, and the marks that reorder the text around them. */
const UNPRINTABLE = /[^\P{Cc}\n\t]|[\u202a-\u202e\u2066-\u2069]/gu;
const CLEAR_SCREEN = '\x1b[H\x1b[2J';

/** Makes text from objects and workloads harmless to a terminal. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (character) => {
    const code = character.charCodeAt(0).toString(16);
    return code.length > 2 ? `\\u${code}` : `\\x${code.padStart(2, '0')}`;
  });
}

/** A pipe has no width, and nor has a terminal that does not know its own. */
export function terminalWidth(): number {
  return (process.stdout.isTTY && process.stdout.columns) || Number.POSITIVE_INFINITY;
}

/** Results go to stdout: exactly to a pipe or a file, and as plain text to a terminal. */
export function write(result: string | Uint8Array): void {
  process.stdout.write(process.stdout.isTTY ? printable(Buffer.from(result).toString()) : result);
}

export function print(text: string): void {
  if (text !== '') write(text.endsWith('\n') ? text : `${text}\n`);
}

/** Shows a picture in place of the last, as much of it as fits. Where that cannot be done, it follows the last. */
export function redraw(picture: string): void {
  if (!process.stdout.isTTY || process.env.TERM === 'dumb') {
    print(`${picture}\n\n`);
    return;
  }
  const lines = picture.split('\n');
  const room = (process.stdout.rows || Number.POSITIVE_INFINITY) - 1;
  const shown =
    lines.length > room
      ? [...lines.slice(0, room - 1), `... and ${lines.length - room + 1} more lines`]
      : lines;
  process.stdout.write(CLEAR_SCREEN);
  print(shown.join('\n'));
}

/** Messages go to stderr. */
export function tell(message: string): void {
  process.stderr.write(`${printable(message)}\n`);
}

export function tellDisconnected(reason: string): void {
  tell(`lost the daemon, and will resume when it is back: ${reason}`);
}

export function printJson(value: unknown): void {
  print(JSON.stringify(value, null, 2));
}
