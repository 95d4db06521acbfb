import { quoteShellWord } from '../../config/language/words.js';

// Writes lists of words so that Kedge reads back exactly those words.

/** A brace that may open a reference such as {name}. Kedge knows none in capitals, as in a shell's variables. */
const OPENS_REFERENCE = /\{(?=(?:[a-z#]|DEFAULT\.)[\w#./@:[\]{-]{0,200}\})/g;

export const looksLikeReference = (text: string): boolean => text.search(OPENS_REFERENCE) >= 0;

/** References have no escape, but they are replaced before quotes are read, so an empty pair breaks one up. */
export function wordLine(words: readonly string[]): string {
  return words.map((word) => quoteShellWord(word).replace(OPENS_REFERENCE, "{''")).join(' ');
}

export function wordList(words: readonly string[]): string | string[] {
  return words.some(looksLikeReference) ? wordLine(words) : [...words];
}

/** On one line, unless that takes quotes. */
export function commandWords(words: readonly string[]): string | string[] {
  return words.every((word) => quoteShellWord(word) === word) ? words.join(' ') : wordList(words);
}
