import type { Place } from '../manifest/document.js';
import { type Interpolated, interpolate, type Variables } from './interpolation.js';
import { ComposeFault, type Report } from './report.js';

// The syntax of `.env` files. No message quotes a line, as it may hold a password.

export interface Assignment {
  name: string;
  /** A bare name has none, and passes on the variable of the environment. */
  value?: string;
  /** The value as interpolation takes it, unless single quotes forbid that. */
  template?: string;
  place: Place;
}

const HEAD = /^\s*(?:export\s+)?([\p{L}\p{N}_.[\]-]+)\s*(?:$|[=:][^\S\n]*)/u;
const ESCAPES: Record<string, string> = { a: '\x07', b: '\b', f: '\f', n: '\n', r: '\r', t: '\t', v: '\v' };

function unescaped(text: string, dollar: string): string {
  return text.replace(/\\([abfnrtv"\\$])/g, (_, letter: string) =>
    letter === '$' ? dollar : (ESCAPES[letter] ?? letter),
  );
}

function closingQuote(line: string, quote: string): number | undefined {
  for (let at = 0; at < line.length; at += line[at] === '\\' ? 2 : 1) if (line[at] === quote) return at;
  return undefined;
}

/** Takes further lines for as long as the quote is open. */
function quotedValue(first: string, lines: Iterator<[number, string]>, place: Place): Partial<Assignment> {
  const quote = first.charAt(0);
  const parts: string[] = [];
  let line = first.slice(1);
  let end = closingQuote(line, quote);
  while (end === undefined) {
    const next = lines.next();
    if (next.done) throw new ComposeFault(place, `the ${quote} quote is never closed`);
    parts.push(line);
    line = next.value[1];
    end = closingQuote(line, quote);
  }
  if (!/^\s*(#|$)/.test(line.slice(end + 1)))
    throw new ComposeFault(
      place,
      `text follows the closing quote; write \\${quote} for a quote inside the value`,
    );
  const text = [...parts, line.slice(0, end)].join('\n');
  if (quote === "'") return { value: text.replaceAll("\\'", "'") };
  return { value: unescaped(text, '$'), template: unescaped(text, '$$') };
}

function* statements(text: string, file: string) {
  const lines = text.split('\n').entries();
  for (const [index, line] of lines)
    if (!/^\s*(#|$)/.test(line)) yield { line, lines, place: { file, line: index + 1 } };
}

export function parseDotenv(text: string, file: string): Assignment[] {
  return Array.from(statements(text, file), ({ line, lines, place }): Assignment => {
    const [head, name] = HEAD.exec(line) ?? [];
    if (!head || !name) throw new ComposeFault(place, 'expected NAME=VALUE, or a comment that starts with #');
    if (!/[=:]/.test(head)) return { name, place };
    const rest = line.slice(head.length);
    if (/^["']/.test(rest)) return { name, place, ...quotedValue(rest, lines, place) };
    const value = (rest.split(' #')[0] ?? '').trimEnd();
    return { name, place, value, template: value };
  });
}

/** For `format: raw`, in which all that follows the `=` is the value. */
export function parseRawEnv(text: string, file: string): Assignment[] {
  return Array.from(statements(text, file), ({ line, place }): Assignment => {
    const [, name, value] = /^\s*([^\s=]+)(?:=(.*))?$/s.exec(line) ?? [];
    if (!name) throw new ComposeFault(place, 'expected NAME=VALUE');
    return { name, value, place };
  });
}

/** A value may use the variables of `outer`, and failing that those of earlier lines. */
export function evaluateDotenv(
  assignments: readonly Assignment[],
  outer: Variables,
  report: Report,
): Variables {
  const variables = new Map<string, Interpolated>();
  const lookup = (name: string): Interpolated | undefined => outer.get(name) ?? variables.get(name);
  for (const { name, value, template, place } of assignments) {
    const literal = value === undefined ? outer.get(name) : { text: value, uses: [] };
    const result =
      template === undefined ? literal : interpolate(template, { lookup, place: () => place, report });
    if (result) variables.set(name, result);
  }
  return variables;
}
