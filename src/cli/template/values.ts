import { compareText } from '../../util/text.js';

// How JSON data looks to a template. Both null and undefined are Go's nil.

export function isNil(value: unknown): value is null | undefined {
  return value === null || value === undefined;
}

export function isCollection(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}

/** A list's items with their indexes, or a map's in key order. */
export function entriesOf(value: object): [string | number, unknown][] {
  if (Array.isArray(value)) return [...value.entries()];
  return Object.entries(value)
    .filter(([, item]) => item !== undefined)
    .sort(([a], [b]) => compareText(a, b));
}

export function isTrue(value: unknown): boolean {
  return isCollection(value) ? Object.values(value).some((item) => item !== undefined) : Boolean(value);
}

/** Inherited properties and a list's `length` are not data. */
export function lookUp(value: unknown, key: unknown): unknown {
  const name = show(key);
  const isData = isCollection(value) && Object.prototype.propertyIsEnumerable.call(value, name);
  return isData ? (value as Record<string, unknown>)[name] : undefined;
}

/** As Go's `%v`. */
export function show(value: unknown): string {
  if (isNil(value)) return '<nil>';
  if (Array.isArray(value)) return `[${value.map(show).join(' ')}]`;
  if (!isCollection(value)) return String(value);
  const pairs = entriesOf(value).map(([key, item]) => `${key}:${show(item)}`);
  return `map[${pairs.join(' ')}]`;
}

/** Keyword values are text, so text that spells a number counts as one. Anything else is NaN. */
export function numberOf(value: unknown): number {
  if (typeof value === 'number') return value;
  const isNumeric = typeof value === 'string' && /^[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?$/i.test(value);
  return isNumeric ? Number(value) : Number.NaN;
}

/** Negative, zero or positive. NaN if there is no order, so that one odd item does not end a filter. */
export function compare(a: unknown, b: unknown): number {
  return typeof a === 'string' && typeof b === 'string' ? compareText(a, b) : numberOf(a) - numberOf(b);
}

export function isEqual(a: unknown, b: unknown): boolean {
  return a === b || (isNil(a) && isNil(b)) || compare(a, b) === 0;
}
