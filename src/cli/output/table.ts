import { eastAsianWidth } from 'get-east-asian-width';
import { printable, terminalWidth } from './terminal.js';

/** In a cell of kubectl's sort that has nothing to show. */
export const NONE = '<none>';

/** With less room than this beside the other cells, the last one gets lines of its own. */
const LEAST_ROOM = 24;
const OWN_LINE_MARGIN = 4;

/** The columns that text takes on a terminal. */
function widthOf(text: string): number {
  if (/^[ -~]*$/.test(text)) return text.length;
  const spacing = [...text.replace(/[\p{Mn}\p{Me}\p{Cf}]/gu, '')];
  return spacing.reduce((sum, character) => sum + eastAsianWidth(character.codePointAt(0) ?? 0), 0);
}

/** Breaks only at spaces, so that a path or an address can still be copied. */
function wrapped(text: string, room: number): string[] {
  const lines = [''];
  for (const word of text.split(' ')) {
    const last = lines.pop();
    if (!last) lines.push(word);
    else if (widthOf(last) + 1 + widthOf(word) <= room) lines.push(`${last} ${word}`);
    else lines.push(last, word);
  }
  return lines;
}

/** Padded cells, on as many lines as they need. Every row breaks at the same cell. */
function folded(cells: readonly string[], width: number): string {
  const lines = [''];
  for (const cell of cells) {
    const last = lines.pop() ?? '';
    if (!last || widthOf(last + cell) <= width) lines.push(last + cell);
    else lines.push(last, `  ${cell}`);
  }
  return lines.map((line) => line.trimEnd()).join('\n');
}

/**
 * Lines up rows. It remembers its widths, so that rows printed later fit under the first ones. On a terminal
 * that is too narrow the last cell is folded; nothing is ever cut, and a pipe gets one line a row.
 */
export class Table {
  readonly #widths: number[] = [];

  /** `margin` is how far the caller will indent it. */
  constructor(private readonly layout: { gap?: string; margin?: number } = {}) {}

  format(rows: readonly (readonly string[])[]): string {
    const cells = rows.map((row) => row.map((cell) => printable(cell).replace(/[\n\t]/g, ' ')));
    for (const row of cells) {
      for (const [column, cell] of row.entries())
        this.#widths[column] = Math.max(this.#widths[column] ?? 0, widthOf(cell));
    }
    const width = terminalWidth() - (this.layout.margin ?? 0);
    return cells.map((row) => this.#line(row, width)).join('\n');
  }

  #line(row: readonly string[], width: number): string {
    const padded = (cell: string, column: number): string =>
      cell + ' '.repeat((this.#widths[column] ?? 0) - widthOf(cell)) + (this.layout.gap ?? '  ');
    const [head, last] = [row.slice(0, -1).map(padded).join(''), row.at(-1) ?? ''];
    const room = width - widthOf(head);
    if (widthOf(last) <= room || last === '') return (head + last).trimEnd();
    const margin = room >= LEAST_ROOM ? width - room : OWN_LINE_MARGIN;
    const lines = wrapped(last, width - margin).join(`\n${' '.repeat(margin)}`);
    if (room >= LEAST_ROOM) return head + lines;
    return `${head.trim() && `${folded(row.slice(0, -1).map(padded), width)}\n`}${' '.repeat(margin)}${lines}`;
  }
}

export function formatTable(rows: readonly (readonly string[])[], margin = 0): string {
  return new Table({ margin }).format(rows);
}
