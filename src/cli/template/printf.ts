import { Budget, joinTexts } from './budget.js';
import { numberOf, show } from './values.js';

const DIRECTIVE = /%([-0]*)([1-9]\d{0,3})?(?:\.(\d{0,2}))?([\s\S]?)/g;

function cut(value: unknown, precision: number | undefined): string {
  if (precision === undefined) return show(value);
  // A character is at most two code units, so the rest of a long text need not be split.
  return [...show(value).slice(0, 2 * precision)].slice(0, precision).join('');
}

function padWithZeros(number: string, digits: number): string {
  return number.startsWith('-') ? `-${number.slice(1).padStart(digits, '0')}` : number.padStart(digits, '0');
}

/** Undefined if the verb is unknown or does not suit the value. */
function format(verb: string, value: unknown, precision: number | undefined): string | undefined {
  const number = numberOf(value);
  switch (verb) {
    case 's':
      return cut(value, precision);
    case 'v':
      if (typeof value !== 'number') return cut(value, precision);
      return String(precision ? Number(value.toPrecision(precision)) : value);
    case 'q':
      return JSON.stringify(cut(value, precision));
    case 'd':
      return Number.isInteger(number) ? padWithZeros(String(number), precision ?? 0) : undefined;
    case 'f':
      return Number.isNaN(number) ? undefined : number.toFixed(precision ?? 6);
    case 't':
      return typeof value === 'boolean' ? String(value) : undefined;
    default:
      return undefined;
  }
}

function pad(text: string, flags: string, width: number): string {
  const missing = Math.max(0, width - [...text.slice(0, 2 * width)].length);
  if (flags.includes('-')) return text + ' '.repeat(missing);
  if (flags.includes('0')) return padWithZeros(text, text.replace(/^-/, '').length + missing);
  return ' '.repeat(missing) + text;
}

/** As in Go, a mistake shows in the output, marked with `%!`. */
export function printf(pattern: unknown, ...values: unknown[]): string {
  const fill = ([, flags = '', width, precision, verb = '']: RegExpExecArray): string => {
    if (verb === '%') return '%';
    if (verb === '') return '%!(NOVERB)';
    if (values.length === 0) return `%!${verb}(MISSING)`;
    const value = values.shift();
    const formatted = format(verb, value, precision === undefined ? undefined : Number(precision));
    return formatted === undefined ? `%!${verb}(${show(value)})` : pad(formatted, flags, Number(width ?? 0));
  };
  const [source, budget] = [show(pattern), new Budget()];
  let [text, at] = ['', 0];
  for (const directive of source.matchAll(DIRECTIVE)) {
    budget.step();
    text += source.slice(at, directive.index) + budget.spend(fill(directive));
    at = directive.index + directive[0].length;
  }
  text += source.slice(at);
  return values.length === 0 ? text : `${text}%!(EXTRA ${joinTexts(values, show, ', ')})`;
}
