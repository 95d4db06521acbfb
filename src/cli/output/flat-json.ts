import { compareText } from '../../util/text.js';

const NEEDS_QUOTES = /^$|^\d|[.#$/\s"'[\]\p{Cc}]/u;

function keyPath(parent: string, key: string): string {
  const spelled = NEEDS_QUOTES.test(key) ? JSON.stringify(key) : key;
  return parent === '' ? spelled : `${parent}.${spelled}`;
}

function lines(value: unknown, path: string): string[] {
  if (value === null || value === undefined) return [];
  if (Array.isArray(value)) return value.flatMap((item, index) => lines(item, `${path}[${index}]`));
  if (typeof value === 'object') {
    return Object.entries(value)
      .map(([key, item]): [string, unknown] => [keyPath(path, key), item])
      .sort(([a], [b]) => compareText(a, b))
      .flatMap(([itemPath, item]) => lines(item, itemPath));
  }
  return [`${path || '.'} = ${typeof value === 'string' ? JSON.stringify(value) : String(value)}\n`];
}

/** One `path = value` line per leaf, for grep. Keys are sorted and array items keep their order. */
export function flatJson(value: unknown): string {
  return lines(value, '').join('');
}
