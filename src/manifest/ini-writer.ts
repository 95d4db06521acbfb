import { DEFAULT } from '../config/language/sections.js';
import { invalid } from '../errors.js';
import { parseIni, RAW_QUOTES } from './ini-reader.js';

export interface WritableSection {
  name: string;
  comment?: string;
  entries: { key: string; value: string; comment?: string }[];
}

function readsBackAs(line: string, key: string, value: string): boolean {
  // The second key shows whether the spelling would swallow what follows it.
  const { sections, faults } = parseIni(`${line}\n\0=\0`);
  const entries = sections.get(DEFAULT)?.entries;
  return (
    faults.length === 0 &&
    entries?.size === 2 &&
    entries.get(key)?.value === value &&
    !/\r|^\uFEFF/m.test(line)
  );
}

/** The plainest spelling that the reader gives back unchanged. */
function formatEntry(section: string, key: string, value: string): string {
  for (const keyQuote of ['', '"', '`']) {
    for (const quote of ['', ...RAW_QUOTES]) {
      const line = `${keyQuote}${key}${keyQuote} =${quote || /^[^\n]/.test(value) ? ' ' : ''}${quote}${value}${quote}`;
      if (readsBackAs(line, key, value)) return line;
    }
  }
  throw invalid(`${section}.${key} cannot be written as INI, which has no way to quote its value; use YAML`);
}

function commentLines(comment: string | undefined): string[] {
  const lines = comment?.split(/[\r\n]/).map((line) => line.trim()) ?? [];
  return lines.map((line) => (/^[#;]/.test(line) ? line : `# ${line}`));
}

export function formatIni(sections: readonly WritableSection[], endComment?: string): string {
  const blocks = sections.map(({ name, comment, entries }) => [
    ...commentLines(comment),
    `[${name}]`,
    ...entries.flatMap((entry) => [
      ...commentLines(entry.comment),
      formatEntry(name, entry.key, entry.value),
    ]),
  ]);
  if (endComment) blocks.push(commentLines(endComment));
  return blocks.map((lines) => `${lines.join('\n')}\n`).join('\n');
}
