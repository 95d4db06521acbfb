// What programs print for a terminal, as plain text. The grammar is that of ECMA-48.

const ESC = '\\x1b';
const CONTROL = `${ESC}\\[[0-?]*[ -/]*`;
/** Such as a title or a link's address. The bound keeps one that never ends from hiding the rest. */
const STRING = `${ESC}[\\]PX^_][^\\x07${ESC}\\n]{0,2000}`;
const SHORT = `${ESC}[ -/]*`;
/** The last two shift character sets, as `tput sgr0` does on some terminals. */
const ESCAPES = new RegExp(`${CONTROL}[@-~]|${STRING}(?:\\x07|${ESC}\\\\)|${SHORT}[0-~]|[\\x0e\\x0f]`, 'g');
const UNFINISHED_ESCAPE = new RegExp(`(?:${CONTROL}|${STRING}${ESC}?|${SHORT})$`);
const RETURN = new RegExp(`\\r|${ESC}\\[[01]?G`);

export const withoutEscapes = (text: string): string => text.replace(ESCAPES, '');

/** Parts a text from an escape code whose end has yet to come. */
export function splitUnfinished(text: string): [whole: string, unfinished: string] {
  const at = UNFINISHED_ESCAPE.exec(text)?.index ?? text.length;
  return [text.slice(0, at), text.slice(at)];
}

/** A line that may be drawn again and again, as a progress bar is. Only its latest form is kept. */
export class TerminalLine {
  text = '';
  /** What is drawn stays until something takes its place. */
  #hasReturned = false;

  write(printed: string): this {
    for (const [index, part] of printed.split(RETURN).entries()) {
      this.#hasReturned ||= index > 0;
      const plain = withoutEscapes(part);
      if (plain === '') continue;
      const [first = '', ...afterBackspaces] = plain.split('\b');
      const start = this.#hasReturned ? first : this.text + first;
      this.text = afterBackspaces.reduce((text, more) => text.slice(0, -1) + more, start);
      this.#hasReturned = false;
    }
    return this;
  }
}

export const plainText = (printed: string): string =>
  printed
    .split('\n')
    .map((line) => new TerminalLine().write(line).text)
    .join('\n');
