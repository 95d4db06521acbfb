import { didYouMean } from '../../util/suggest.js';
import { quoted } from '../../util/text.js';
import type { KeywordType } from './keyword.js';
import { splitOnSpace, splitShellWords } from './words.js';

// The types that keywords are declared with. docs/manifests.md lists what each accepts.

export function expected(what: string, text: string): Error {
  return new Error(`expected ${what}, not ${quoted(text)}`);
}

export const string: KeywordType<string> = { name: 'text', parse: (text) => text };

export function parseBoolean(text: string): boolean | undefined {
  if (/^(1|t|true|y|yes)$/i.test(text)) return true;
  if (/^(0|f|false|n|no|none|)$/i.test(text)) return false;
  return undefined;
}

export const boolean: KeywordType<boolean> = {
  name: 'boolean',
  isBoolean: true,
  acceptsEmpty: true,
  parse(text) {
    const value = parseBoolean(text);
    if (value === undefined) throw expected('true or false', text);
    return value;
  },
};

export const tristate: KeywordType<boolean> = { ...boolean, name: 'boolean or unset', acceptsEmpty: false };

export function integer(
  least = Number.MIN_SAFE_INTEGER,
  most = Number.MAX_SAFE_INTEGER,
): KeywordType<number> {
  const from = least > Number.MIN_SAFE_INTEGER ? ` from ${least}` : '';
  const to = most < Number.MAX_SAFE_INTEGER ? ` to ${most}` : '';
  return {
    name: 'integer',
    parse(text) {
      const value = /^[+-]?\d+$/.test(text) ? Number(text) : Number.NaN;
      if (!(value >= least && value <= most)) throw expected(`a whole number${from}${to}`, text);
      return value;
    },
  };
}

const DAY_MS = 86_400_000;
const UNIT_MS: Record<string, number> = {
  ns: 1e-6,
  us: 1e-3,
  ms: 1,
  s: 1000,
  m: 60_000,
  h: 3_600_000,
  d: DAY_MS,
  w: 7 * DAY_MS,
  y: 365 * DAY_MS,
};
const DURATION_PART = /(\d+(?:\.\d+)?|\.\d+)(ns|us|ms|s|m|h|d|w|y)/gy;

/** Milliseconds. A bare number counts in `bareUnit`. */
export function parseDuration(text: string, bareUnit = 's'): number {
  const spelled = /^\d+(\.\d+)?$/.test(text) ? text + bareUnit : text;
  const parts = text.length > 100 ? [] : [...spelled.matchAll(DURATION_PART)];
  if (parts.length === 0 || parts.map(([part]) => part).join('') !== spelled) {
    throw expected('a duration such as 500ms, 10s or 1h30m', text);
  }
  return parts.reduce((sum, [, amount, unit = 's']) => sum + Number(amount) * (UNIT_MS[unit] ?? 0), 0);
}

export const duration: KeywordType<number> = { name: 'duration', parse: (text) => parseDuration(text) };

/** A duration of which 0 means no limit. */
export const timeLimit: KeywordType<number> = {
  name: 'duration',
  parse: (text) => parseDuration(text) || Number.POSITIVE_INFINITY,
};

/** Bytes. `1k` and `1KiB` are 1024; `1KB` is 1000. */
export const size: KeywordType<number> = {
  name: 'size',
  parse(text) {
    const [, amount, prefix, suffix] =
      /^(\d{1,30}(?:[.,]\d{1,30})?) ?(?:([kmgtpe])(i|ib|b)?|b)?$/i.exec(text) ?? [];
    if (amount === undefined) throw expected('a size such as 512k, 100m or 1.5g', text);
    const power = prefix ? 'kmgtpe'.indexOf(prefix.toLowerCase()) + 1 : 0;
    return Math.round(
      Number(amount.replace(',', '.')) * (suffix?.toLowerCase() === 'b' ? 1000 : 1024) ** power,
    );
  },
};

function octal(name: string, most: number, example: string): KeywordType<number> {
  return {
    name,
    parse(text) {
      const value = /^(0o)?[0-7]{1,5}$/.test(text) ? Number.parseInt(text.replace('0o', ''), 8) : Number.NaN;
      if (!(value <= most)) throw expected(`an octal mode such as ${example}`, text);
      return value;
    },
  };
}

export const fileMode = octal('file mode', 0o7777, '644 or 0755');
export const umask = octal('umask', 0o777, '022');

export const list: KeywordType<string[]> = {
  name: 'list',
  acceptsEmpty: true,
  listable: true,
  parse: splitOnSpace,
};

export const set: KeywordType<string[]> = {
  ...list,
  name: 'set',
  parse: (text) => [...new Set(splitOnSpace(text))],
};

export const shellWords: KeywordType<string[]> = { ...list, name: 'quoted words', parse: splitShellWords };

/** A list whose items each have a type of their own. */
export function listOf<T>(name: string, parseItem: (item: string) => T, words = list): KeywordType<T[]> {
  return { name, acceptsEmpty: true, listable: true, parse: (text) => words.parse(text).map(parseItem) };
}

export function oneOf<const T extends string>(...candidates: T[]): KeywordType<T> {
  return {
    name: 'choice',
    candidates,
    parse(text) {
      if (candidates.includes(text as T)) return text as T;
      throw new Error(
        `${expected(`one of ${candidates.join(', ')}`, text).message}${didYouMean(text, candidates)}`,
      );
    },
  };
}

export const absolutePath: KeywordType<string> = {
  name: 'absolute path',
  parse(text) {
    if (!text.startsWith('/')) throw expected('an absolute path', text);
    return text;
  },
};

function withoutQuotedParts(text: string): string {
  return text.replace(/'[^']*'|"(?:[^"\\]|\\[\s\S])*"|\\[\s\S]/g, '_');
}

/** OpenSVC's rule, and one more for YAML block scalars: a second line that is not indented. */
function needsShell(text: string): boolean {
  return /[|;]|&&/.test(text) || /\n\S/.test(withoutQuotedParts(text.trim()));
}

/** The program and its arguments. */
export const command: KeywordType<string[]> = {
  name: 'command',
  runsCommand: true,
  listable: true,
  parse(text) {
    const argv = needsShell(text) ? ['/bin/sh', '-c', text] : splitShellWords(text);
    if (!argv[0]) throw expected('a command', text);
    return argv;
  },
  caution(text) {
    const [typeset] = /\u00a0|(?<=^|\s)[“”„‘’–—]/.exec(withoutQuotedParts(text)) ?? [];
    if (typeset)
      return `"${typeset}" is no space, quote or hyphen to a program; if it came from a word processor or a web page, retype it`;
    const operator = needsShell(text)
      ? undefined
      : /\s(\d?>>?|<|&)(?=\s|\/|&\d|$)/.exec(withoutQuotedParts(text));
    if (!operator) return undefined;
    return `"${operator[1]}" is passed as an argument, as only a command with | && or ; runs in a shell; wrap it in sh -c '...'`;
  },
};
