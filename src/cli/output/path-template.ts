import { outermost } from '../../util/json-path.js';
import { own } from '../../util/records.js';
import { quoted } from '../../util/text.js';
import { UsageError } from '../context.js';
import { compileFieldPath, type Select, textOf } from './field-paths.js';

// kubectl's `-o jsonpath=TEMPLATE`: text with {PATH}, {"quoted text"} and {range PATH}...{end} in it.

type Part = string | { select: Select; body?: Part[] };

const QUOTED = /^(["'])((?:(?!\1)[^\\]|\\.)*)\1$/s;
const ESCAPES: Record<string, string> = { n: '\n', t: '\t', r: '\r', '\\': '\\', '"': '"', "'": "'" };

function unescaped(text: string): string {
  return text.replace(/\\(x[\da-f]{2}|u[\da-f]{4}|.)/gis, (whole, code: string) => {
    const character =
      code.length > 1 ? String.fromCharCode(Number.parseInt(code.slice(1), 16)) : own(ESCAPES, code);
    if (character === undefined) throw new UsageError(`the template has the unknown escape ${whole}`);
    return character;
  });
}

/** The text before each pair of braces, and what is between them. */
function* piecesOf(template: string): Generator<{ text: string; action?: string }> {
  let rest = template;
  for (let start = rest.indexOf('{'); start >= 0; start = rest.indexOf('{')) {
    const [length] = outermost(rest.slice(start), '}');
    if (length === undefined)
      throw new UsageError(
        `the template does not close a brace, bracket or quote in ${quoted(rest.slice(start))}`,
      );
    yield { text: rest.slice(0, start), action: rest.slice(start + 1, start + length).trim() };
    rest = rest.slice(start + length + 1);
  }
  yield { text: rest };
}

function partOf(action: string): Part {
  const [, , text] = QUOTED.exec(action) ?? [];
  if (text !== undefined) return unescaped(text);
  const [, path] = /^range(?![\w-])(.*)$/s.exec(action) ?? [];
  return path === undefined
    ? { select: compileFieldPath(action) }
    : { select: compileFieldPath(path), body: [] };
}

/** A range that is left open ends with the template. */
function parse(template: string): Part[] {
  const all: Part[] = [];
  const ranges: Part[][] = [];
  for (const { text, action } of piecesOf(template)) {
    const parts = ranges.at(-1) ?? all;
    parts.push(text);
    if (action === 'end') {
      if (!ranges.pop()) throw new UsageError('the template has an {end} with no {range} before it');
    } else if (action) {
      const part = partOf(action);
      parts.push(part);
      if (typeof part !== 'string' && part.body) ranges.push(part.body);
    }
  }
  return all;
}

/** A field that is missing prints nothing. With `isJson`, what each path finds is printed as a JSON list. */
export function compilePathTemplate(template: string, isJson: boolean): (data: unknown) => string {
  const show = (values: unknown[]): string =>
    isJson ? `${JSON.stringify(values, null, 2)}\n` : values.map(textOf).join(' ');
  const render = (parts: readonly Part[], data: unknown): string =>
    parts
      .flatMap((part) => {
        if (typeof part === 'string') return part;
        const { select, body } = part;
        return body ? select(data).map((item) => render(body, item)) : show(select(data));
      })
      .join('');
  const parts = parse(template);
  return (data) => render(parts, data);
}
