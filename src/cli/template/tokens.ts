import { invalid } from '../../errors.js';
import { quoted } from '../../util/text.js';

export interface Token {
  kind: 'text' | 'open' | 'close' | 'string' | 'number' | 'path' | 'word' | 'symbol' | 'eof';
  text: string;
  /** The offset in the template. */
  at: number;
}

export function templateError(source: string, at: number, cause: string): Error {
  const lines = source.slice(0, at).split('\n');
  return invalid(`template, line ${lines.length}, column ${(lines.at(-1)?.length ?? 0) + 1}: ${cause}`);
}

const OPEN = /\{\{(-\s)?/y;
const COMMENT = /\/\*[\s\S]*?\*\//y;
const CLOSE = /\s+-\}\}\s*|\s*\}\}/y;
const SPACE = /\s*/y;
const PATTERNS: [Token['kind'], RegExp][] = [
  ['string', /"(?:[^"\\\n]|\\.)*"|`[^`]*`/y],
  ['number', /[+-]?(?:0x[\da-f]+|(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?)/iy],
  ['path', /\$[\p{L}\d_]*(?:\.[\p{L}\d_]+)*|(?:\.[\p{L}\d_]+)+|\./uy],
  ['word', /[a-z_]\w*/iy],
  ['symbol', /:=|[=|(),]/y],
];

function match(pattern: RegExp, source: string, at: number): string {
  pattern.lastIndex = at;
  return pattern.exec(source)?.[0] ?? '';
}

function tokenAt(source: string, at: number): Token {
  for (const [kind, pattern] of PATTERNS) {
    const text = match(pattern, source, at);
    if (text) return { kind, text, at };
  }
  const character = source.charAt(at);
  const cause = /["`]/.test(character) ? 'this string is never closed' : `unexpected ${quoted(character)}`;
  throw templateError(source, at, cause);
}

/** Adds the tokens of the action that opens at `start`, and returns where the text goes on. */
function readAction(source: string, start: number, tokens: Token[]): number {
  let at = start + match(OPEN, source, start).length;
  if (source.startsWith('/*', at)) {
    const comment = match(COMMENT, source, at);
    const close = match(CLOSE, source, at + comment.length);
    if (!close) throw templateError(source, start, 'this comment needs to end in */}}');
    return at + comment.length + close.length;
  }
  tokens.push({ kind: 'open', text: '{{', at: start });
  for (;;) {
    const close = match(CLOSE, source, at);
    at += match(SPACE, source, at).length;
    if (close) {
      tokens.push({ kind: 'close', text: '}}', at });
      return at + close.trimStart().length;
    }
    if (at === source.length) throw templateError(source, start, 'this {{ is never closed');
    const token = tokenAt(source, at);
    tokens.push(token);
    at += token.text.length;
  }
}

/** Comments are dropped and the space around trim markers is removed. */
export function tokenize(source: string): Token[] {
  const tokens: Token[] = [];
  let at = 0;
  while (at < source.length) {
    const found = source.indexOf('{{', at);
    const open = found < 0 ? source.length : found;
    const text = source.slice(at, open);
    tokens.push({ kind: 'text', text: match(OPEN, source, open).length > 2 ? text.trimEnd() : text, at });
    at = found < 0 ? open : readAction(source, open, tokens);
  }
  return tokens;
}

const ESCAPE = /\\(x[\da-fA-F]{2}|u[\da-fA-F]{4}|U00(?:0[\da-fA-F]|10)[\da-fA-F]{4}|[0-3][0-7]{2}|.)/g;
const ESCAPED: Record<string, string> = {
  a: '\x07',
  b: '\b',
  f: '\f',
  n: '\n',
  r: '\r',
  t: '\t',
  v: '\v',
  '\\': '\\',
  '"': '"',
};

/** The value of a string token. */
export function unquote(source: string, { text, at }: Token): string {
  const body = text.slice(1, -1);
  if (text.startsWith('`')) return body;
  return body.replace(ESCAPE, (whole, code: string, offset: number) => {
    if (/^\d{3}/.test(code)) return String.fromCodePoint(Number.parseInt(code, 8));
    if (code.length > 1) return String.fromCodePoint(Number.parseInt(code.slice(1), 16));
    const character = ESCAPED[code];
    if (character === undefined) throw templateError(source, at + 1 + offset, `unknown escape ${whole}`);
    return character;
  });
}
