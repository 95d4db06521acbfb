/** Makes text from objects and workloads harmless to a terminal. Newlines and tabs stay. */
export function printable(text: string): string {
  return text.replace(
    /[^\P{Cc}\n\t]/gu,
    (control) => `\\x${control.charCodeAt(0).toString(16).padStart(2, '0')}`,
  );
}

/** Results go to stdout. */
export function print(text: string): void {
  if (text !== '') process.stdout.write(text.endsWith('\n') ? text : `${text}\n`);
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

/** Lines up rows. It remembers its widths, so that rows printed later fit under the first ones. */
export class Table {
  readonly #widths: number[] = [];

  constructor(private readonly gap = '  ') {}

  format(rows: readonly (readonly string[])[]): string {
    const cells = rows.map((row) => row.map((cell) => printable(cell).replace(/[\n\t]/g, ' ')));
    for (const row of cells) {
      for (const [column, cell] of row.entries())
        this.#widths[column] = Math.max(this.#widths[column] ?? 0, cell.length);
    }
    const line = (row: string[]): string =>
      row
        .map((cell, column) => cell.padEnd(this.#widths[column] ?? 0))
        .join(this.gap)
        .trimEnd();
    return cells.map(line).join('\n');
  }
}

export function formatTable(rows: readonly (readonly string[])[]): string {
  return new Table().format(rows);
}
