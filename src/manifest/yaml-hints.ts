// What a writer probably meant, where the YAML library only says what it could not parse.

const UNQUOTED_REFERENCE = /(?<!["'$])\{[\w#][\w#./:@[\]]*\}(?!["'])|(?<=:\s+)\{[\w#][\w#./:@[\]]*\}/;

const BY_LINE: [RegExp, string][] = [
  [/^\s*```/, 'remove the ``` lines around the manifest'],
  [/^\s*(\/\/|\/\*)/, 'a comment starts with #, in JSON too'],
  [/^\s*[\w#@.]+\s*=/, 'YAML has "key: value"; an INI file must be named NAME.conf'],
  [/^\s*[\w#@.]+:[^\s/]/, 'put a space after the colon'],
  [/^\s*\w+ #\S*:/, 'a resource id has no space, as " #" starts a comment'],
];

/** A clause to add to the library's message, or nothing. */
export function syntaxHint(code: string, line: string, lineBefore: string): string {
  const isNextObject = code === 'UNEXPECTED_TOKEN' && /\}\s*$/.test(lineBefore);
  // An unclosed `{#nodes}` is only noticed on the line after it.
  const reference = UNQUOTED_REFERENCE.exec(line) ?? /\{#\S*\}/.exec(lineBefore);
  if (isNextObject && line.startsWith('{')) return '; put several objects in a list, or --- between them';
  if (reference) return `; YAML reads ${reference[0]} as a mapping, so put the whole value in quotes`;
  if (code === 'TAB_AS_INDENT') return '; indent YAML with spaces';
  if (code === 'BLOCK_AS_IMPLICIT_KEY') return '; a value that holds ": " needs quotes';
  const hint = BY_LINE.find(([pattern]) => pattern.test(line) || pattern.test(lineBefore))?.[1];
  return hint ? `; ${hint}` : '';
}
