import { joinTexts } from './budget.js';
import { printf } from './printf.js';
import { compare, entriesOf, isCollection, isEqual, isNil, isTrue, lookUp, show } from './values.js';

export interface TemplateFunction {
  /** The number of arguments, or the least number if `variadic`. */
  arity: number;
  variadic: boolean;
  /** Arguments are evaluated on demand, so that `and` and `or` can stop early. */
  call(args: (() => unknown)[]): unknown;
}

type Body = (...values: unknown[]) => unknown;

function fixed(arity: number, body: Body): TemplateFunction {
  return { arity, variadic: false, call: (args) => body(...args.map((arg) => arg())) };
}

function atLeast(arity: number, body: Body): TemplateFunction {
  return { ...fixed(arity, body), variadic: true };
}

/** Gives the first argument with that truth, or else the last. */
function firstThatIs(truth: boolean): TemplateFunction {
  return {
    arity: 1,
    variadic: true,
    call(args) {
      let value: unknown;
      for (const arg of args) {
        value = arg();
        if (isTrue(value) === truth) break;
      }
      return value;
    },
  };
}

function textTest(test: (subject: string, part: string) => boolean): TemplateFunction {
  return fixed(2, (subject, part) => !isNil(subject) && test(show(subject), show(part)));
}

function length(value: unknown): number {
  if (isNil(value)) return 0;
  if (typeof value === 'string') return Buffer.byteLength(value);
  if (isCollection(value)) return entriesOf(value).length;
  throw new Error(`expected text, a list or a map, not ${show(value)}`);
}

/** Go puts a space between two operands only if neither is a string. */
function print(...values: unknown[]): string {
  const isSpaced = (index: number): boolean =>
    index > 0 && typeof values[index] !== 'string' && typeof values[index - 1] !== 'string';
  return joinTexts(values, (value, index) => (isSpaced(index) ? ' ' : '') + show(value));
}

function join(list: unknown, separator: unknown): string {
  if (isNil(list)) return '';
  if (!Array.isArray(list)) throw new Error('expected a list and then a separator');
  return joinTexts(list, show, show(separator));
}

export const FUNCTIONS: ReadonlyMap<string, TemplateFunction> = new Map(
  Object.entries({
    and: firstThatIs(false),
    or: firstThatIs(true),
    not: fixed(1, (value) => !isTrue(value)),
    eq: atLeast(2, (value, ...others) => others.some((other) => isEqual(value, other))),
    ne: fixed(2, (a, b) => !isEqual(a, b)),
    lt: fixed(2, (a, b) => compare(a, b) < 0),
    le: fixed(2, (a, b) => compare(a, b) <= 0),
    gt: fixed(2, (a, b) => compare(a, b) > 0),
    ge: fixed(2, (a, b) => compare(a, b) >= 0),
    len: fixed(1, length),
    index: atLeast(1, (value, ...keys) => keys.reduce(lookUp, value)),
    print: atLeast(0, print),
    println: atLeast(0, (...values) => `${joinTexts(values, show, ' ')}\n`),
    printf: atLeast(1, printf),
    hasPrefix: textTest((subject, part) => subject.startsWith(part)),
    hasSuffix: textTest((subject, part) => subject.endsWith(part)),
    contains: textTest((subject, part) => subject.includes(part)),
    join: fixed(2, join),
    json: fixed(1, (value) => JSON.stringify(value ?? null)),
  }),
);
