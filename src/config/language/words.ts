export function splitOnSpace(text: string): string[] {
  return text.split(/\s+/).filter((word) => word !== '');
}

const SHELL_PIECE = /(\s+)|'([^']*)'|"((?:[^"\\]|\\[\s\S])*)"|\\([\s\S])|([^\s'"\\]+)|([\s\S])/g;

/** Splits as a POSIX shell does, with quotes and backslashes but no expansion. */
export function splitShellWords(text: string): string[] {
  const words: string[] = [];
  let word: string | undefined;
  for (const [, space, single, double, escaped, bare, stray] of text.matchAll(SHELL_PIECE)) {
    if (stray)
      throw new Error(
        stray === '\\' ? 'ends in a lone backslash' : `has a ${stray} quote that is never closed`,
      );
    if (space) {
      if (word !== undefined) words.push(word);
      word = undefined;
    } else if (escaped !== '\n') {
      word = (word ?? '') + (single ?? double?.replace(/\\(["\\$`])/g, '$1') ?? escaped ?? bare);
    }
  }
  return word === undefined ? words : [...words, word];
}

export function quoteShellWord(word: string): string {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", `'\\''`)}'`;
}

/**
 * The text of a list that was written in YAML or JSON. Plain words are joined as they are; once one
 * item needs quoting, the text may reach a shell, so all are made safe.
 */
export function joinWords(items: readonly string[]): string {
  const plain = items.every((item) => /^[^\s'"\\;|&]+$/.test(item));
  return (plain ? items : items.map(quoteShellWord)).join(' ');
}
