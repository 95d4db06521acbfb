import { DEFAULT } from '../config/language/sections.js';
import { quoted } from '../util/text.js';
import { SyntaxFault } from './document.js';

// OpenSVC's INI dialect, as docs/manifests.md describes it. General INI libraries misread it: they
// take the `#` of `[app#1]` and the `;` of a shell command for comments.

export interface IniEntry {
  value: string;
  line: number;
  /** The comment lines above the key, and the comment after its value. */
  comment?: string;
}

export interface IniSection {
  entries: Map<string, IniEntry>;
  line: number;
  comment?: string;
}

export interface IniFile {
  sections: Map<string, IniSection>;
  /** The comment lines after the last key. */
  endComment?: string;
  faults: SyntaxFault[];
}

export const RAW_QUOTES = ['"""', '`'];

/** Past this many, it is surely not an INI file, and the rest is not read. */
export const MOST_FAULTS = 200;

export function parseIni(text: string): IniFile {
  return new IniParser(text.split('\n')).parse();
}

const indentOf = (line: string): number => line.search(/[^ \t]|$/);

class IniParser {
  readonly #file: IniFile = { sections: new Map(), faults: [] };
  #section = DEFAULT;
  #comments: string[] = [];
  /** How many lines have been taken, which is the number of the current one. */
  #taken = 0;

  constructor(private readonly lines: string[]) {}

  parse(): IniFile {
    for (let line = this.#take(); line !== undefined; line = this.#take()) {
      const content = line.trim();
      try {
        if (/^[#;]/.test(content)) this.#comments.push(content);
        else if (content.startsWith('[')) this.#readHeader(content);
        else if (content !== '') this.#readEntry(line);
      } catch (error) {
        if (!(error instanceof SyntaxFault)) throw error;
        if (this.#file.faults.push(error) === MOST_FAULTS) break;
      }
    }
    this.#file.endComment = this.#takeComments();
    return this.#file;
  }

  #take(): string | undefined {
    return this.lines[this.#taken++];
  }

  #takeComments(earlier?: string): string | undefined {
    const fresh = this.#comments.splice(0).join('\n');
    // Not by `join`, which would copy all the earlier ones each time that a key is repeated.
    return earlier && fresh ? `${earlier}\n${fresh}` : earlier || fresh || undefined;
  }

  #currentSection(): IniSection {
    const section = this.#file.sections.get(this.#section) ?? { entries: new Map(), line: this.#taken };
    this.#file.sections.set(this.#section, section);
    return section;
  }

  #readHeader(content: string): void {
    const commentAt = content.search(/\][ \t]*[#;]/);
    const end = commentAt >= 0 ? commentAt : content.lastIndexOf(']');
    if (end < 0)
      throw new SyntaxFault(this.#taken, `the section header ${quoted(content)} lacks its closing ]`);
    const [name, rest] = [content.slice(1, end).trim(), content.slice(end + 1).trim()];
    if (name === '') throw new SyntaxFault(this.#taken, 'the section has no name');
    this.#section = name;
    if (commentAt >= 0) this.#comments.push(rest);
    const section = this.#currentSection();
    section.comment = this.#takeComments(section.comment);
    if (commentAt < 0 && rest !== '') {
      throw new SyntaxFault(
        this.#taken,
        `${quoted(rest)} follows the section header; put it on a line of its own`,
      );
    }
  }

  #readEntry(text: string): void {
    const line = this.#taken;
    const content = text.trimStart();
    const [head, , quotedKey, bareKey] = /^(?:("""|"|`)(.+?)\1[ \t]*|([^=:]*))[=:]/.exec(content) ?? [];
    const key = quotedKey ?? bareKey?.trim();
    if (head === undefined || !key) {
      throw new SyntaxFault(line, `expected "key = value" or "[section]", not ${quoted(content.trim())}`);
    }
    const { entries } = this.#currentSection();
    const value = this.#readValue(content.slice(head.length).trimStart(), indentOf(text));
    entries.set(key, { value, line, comment: this.#takeComments(entries.get(key)?.comment) });
  }

  #readValue(first: string, keyIndent: number): string {
    const rawQuote = RAW_QUOTES.find((quote) => first.startsWith(quote));
    if (rawQuote) return this.#readRaw(first.slice(rawQuote.length), rawQuote);

    const commentAt = inlineCommentAt(first);
    if (commentAt >= 0) this.#comments.push(first.slice(commentAt).trim());
    const pieces = [(commentAt >= 0 ? first.slice(0, commentAt) : first).trim()];
    while (pieces.at(-1)?.endsWith('\\')) {
      pieces.push((pieces.pop() ?? '').slice(0, -1), this.#take()?.trim() ?? '');
    }
    // Deeper than the key, so that a file whose keys are all indented reads as a plain one does.
    for (
      let next = this.lines[this.#taken];
      next?.trim() && indentOf(next) > keyIndent;
      next = this.lines[this.#taken]
    ) {
      pieces.push('\n', next.slice(keyIndent).trimEnd());
      this.#taken += 1;
    }
    return unquote(pieces.join(''));
  }

  #readRaw(first: string, quote: string): string {
    const start = this.#taken;
    const lines: string[] = [];
    for (let line: string | undefined = first; line !== undefined; line = this.#take()) {
      const end = line.lastIndexOf(quote);
      if (end < 0) {
        lines.push(line);
        continue;
      }
      const rest = line.slice(end + quote.length).trim();
      if (/^[#;]/.test(rest)) this.#comments.push(rest);
      else if (rest)
        throw new SyntaxFault(
          this.#taken,
          `${quoted(rest)} follows the closing ${quote}; quote the whole value with """`,
        );
      return [...lines, line.slice(0, end)].join('\n');
    }
    throw new SyntaxFault(start, `the value's opening ${quote} is never closed`);
  }
}

/** The first blank followed by `#`, or failing that by `;`, that is outside quotes; else -1. */
function inlineCommentAt(text: string): number {
  // A quote that is never closed runs to the end of the line.
  const pieces = text.matchAll(/'[^']*'?|"(?:[^"\\]|\\.)*"?|\\.|(?<=[ \t])([#;])/g);
  const starts = [...pieces].filter(([, mark]) => mark !== undefined);
  return (starts.find(([mark]) => mark === '#') ?? starts[0])?.index ?? -1;
}

function unquote(value: string): string {
  const quote = value[0];
  const isWrapped = (quote === '"' || quote === "'") && value.indexOf(quote, 1) === value.length - 1;
  return isWrapped ? value.slice(1, -1) : value;
}
