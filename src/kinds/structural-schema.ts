import type { Problem } from '../errors.js';
import { LIMITS } from '../limits.js';
import { isRecord, mapValues, own } from '../util/records.js';
import { didYouMean } from '../util/suggest.js';
import { FORMATS } from './formats.js';

// Reads the `openAPIV3Schema` of a definition, and gives the JSON Schema that means the same. As in Kubernetes it must
// be structural: every field has one type, outside any `anyOf`, so it is always known which fields exist.

export type Schema = Record<string, unknown>;

const PRESERVES = 'x-kubernetes-preserve-unknown-fields';
const INT_OR_STRING = 'x-kubernetes-int-or-string';
export const LIST_TYPE = 'x-kubernetes-list-type';
export const LIST_KEYS = 'x-kubernetes-list-map-keys';
const TYPES = ['object', 'array', 'string', 'integer', 'number', 'boolean'];
const COMBINATORS = ['allOf', 'anyOf', 'oneOf'];

type Rule = [fits: (value: unknown) => boolean, expected: string];
const among = (...words: string[]): Rule => [
  (value) => words.includes(value as string),
  `one of ${words.join(', ')}`,
];
const TEXT: Rule = [(value) => typeof value === 'string', 'text'];
const FLAG: Rule = [(value) => typeof value === 'boolean', 'true or false'];
/** A manifest's reader keeps a number beyond 2^53 as text, and the bounds of an int64 are such numbers. */
const BOUND: Rule = [(value) => Number.isFinite(value) || /^-?\d{16,20}$/.test(String(value)), 'a number'];
const COUNT: Rule = [(value) => Number.isSafeInteger(value) && Number(value) >= 0, 'a whole number'];
const MAPPING: Rule = [isRecord, 'a mapping'];
const LIST: Rule = [(value) => Array.isArray(value) && value.length > 0, 'a list that is not empty'];
const NAMES: Rule = [(value) => Array.isArray(value) && value.every(TEXT[0]), 'a list of names'];
const ANYTHING: Rule = [() => true, ''];

const RULES: Record<string, Rule> = {
  type: among(...TYPES),
  properties: MAPPING,
  additionalProperties: [
    (value) => isRecord(value) || typeof value === 'boolean',
    'a mapping, true or false',
  ],
  items: MAPPING,
  required: NAMES,
  default: ANYTHING,
  nullable: FLAG,
  enum: LIST,
  pattern: TEXT,
  format: among(...Object.keys(FORMATS)),
  minimum: BOUND,
  maximum: BOUND,
  exclusiveMinimum: FLAG,
  exclusiveMaximum: FLAG,
  multipleOf: [(value) => Number.isFinite(value) && Number(value) > 0, 'a number above 0'],
  ...Object.fromEntries(
    ['Length', 'Items', 'Properties'].flatMap((of) => [
      [`min${of}`, COUNT],
      [`max${of}`, COUNT],
    ]),
  ),
  ...Object.fromEntries(COMBINATORS.map((name) => [name, LIST])),
  not: MAPPING,
  title: TEXT,
  description: TEXT,
  example: ANYTHING,
  externalDocs: MAPPING,
  [PRESERVES]: FLAG,
  [INT_OR_STRING]: FLAG,
  [LIST_TYPE]: among('atomic', 'set', 'map'),
  [LIST_KEYS]: NAMES,
  'x-kubernetes-map-type': among('atomic', 'granular'),
};
const REFUSED: Record<string, string> = {
  $ref: 'write the schema out in its place',
  uniqueItems: `use ${LIST_TYPE}: set`,
  'x-kubernetes-validations': 'check that in the controller',
  'x-kubernetes-embedded-resource': `use ${PRESERVES}`,
};
/** Within a combinator, these would make the object's shape depend on its values. */
const SHAPING = ['default', 'nullable', 'additionalProperties', PRESERVES];

export class SchemaReader {
  readonly problems: Problem[] = [];
  /** For the checks that need the libraries. */
  readonly patterns: { path: string[]; pattern: string }[] = [];
  readonly defaults: { path: string[]; schema: Schema }[] = [];
  #nodes = 0;

  read(node: unknown, path: string[], isInCombinator = false): Schema {
    if (++this.#nodes === LIMITS.schemaNodes + 1)
      this.#fault(path, `the schema has more fields than the limit of ${LIMITS.schemaNodes}`);
    if (!isRecord(node)) this.#fault(path, 'must be a mapping, such as { type: string }');
    if (
      !isRecord(node) ||
      this.#nodes > LIMITS.schemaNodes ||
      !this.#checkKeywords(node, path, isInCombinator)
    )
      return {};
    if (!isInCombinator) this.#checkShape(node, path);
    const schema = { ...withStandardKeywords(node), ...this.#childrenOf(node, path, isInCombinator) };
    if (typeof node.pattern === 'string')
      this.patterns.push({ path: [...path, 'pattern'], pattern: node.pattern });
    if ('default' in node) this.defaults.push({ path: [...path, 'default'], schema });
    return schema;
  }

  #fault(path: string[], message: string): void {
    this.problems.push({ path, message });
  }

  #checkKeywords(node: Schema, path: string[], isInCombinator: boolean): boolean {
    const before = this.problems.length;
    for (const [name, value] of Object.entries(node)) {
      const [rule, advice] = [own(RULES, name), own(REFUSED, name)];
      const fault = (message: string): void => this.#fault([...path, name], message);
      if (advice) fault(`is not supported; ${advice}`);
      else if (!rule) fault(`is not supported in a schema${didYouMean(name, Object.keys(RULES))}`);
      else if (!rule[0](value)) fault(`must be ${rule[1]}`);
      else if (isInCombinator && SHAPING.includes(name))
        fault('cannot be used within allOf, anyOf, oneOf or not');
    }
    return this.problems.length === before;
  }

  #checkShape(node: Schema, path: string[]): void {
    const { type, properties, items, additionalProperties, required = [] } = node;
    const fault = (name: string, message: string): void => this.#fault([...path, name], message);
    if (!type && !node[PRESERVES] && !node[INT_OR_STRING])
      fault('type', `is required, unless ${PRESERVES} is true`);
    if (type === 'array' && !items) fault('items', 'is required for an array');
    if (items && type !== 'array') fault('items', 'needs type: array');
    if (properties && type !== 'object') fault('properties', 'needs type: object');
    if (properties && isRecord(additionalProperties))
      fault('additionalProperties', 'cannot be used beside properties');
    if (node[LIST_TYPE] === 'map' && !node[LIST_KEYS])
      fault(LIST_KEYS, 'is required for a list of the type map');
    const isOpen = node[PRESERVES] || additionalProperties;
    const stranger = (required as string[]).find((name) => !Object.hasOwn(properties ?? {}, name));
    if (stranger !== undefined && !isOpen)
      fault('required', `names ${stranger}, which is not among the properties`);
  }

  #childrenOf(node: Schema, path: string[], isInCombinator: boolean): Schema {
    const child = (value: unknown, ...steps: string[]): Schema =>
      this.read(value, [...path, ...steps], isInCombinator);
    const { properties, items, additionalProperties: others, not } = node;
    // A misspelled field is refused, where Kubernetes would drop it.
    const isClosed = node.type === 'object' && !isInCombinator && !node[PRESERVES] && others !== true;
    const branches = COMBINATORS.flatMap((name) => {
      const list = node[name] as unknown[] | undefined;
      return list
        ? [[name, list.map((one, index) => this.read(one, [...path, name, String(index)], true))]]
        : [];
    });
    return {
      ...(isRecord(properties) && {
        properties: mapValues(properties, (one, name) => child(one, 'properties', name)),
      }),
      ...(isRecord(items) && { items: child(items, 'items') }),
      ...(isClosed && { additionalProperties: false }),
      ...(isRecord(others) && { additionalProperties: child(others, 'additionalProperties') }),
      ...(isRecord(not) && { not: this.read(not, [...path, 'not'], true) }),
      ...Object.fromEntries(branches),
    };
  }
}

/** Where OpenAPI 3.0 and JSON Schema spell a thing differently. */
function withStandardKeywords(node: Schema): Schema {
  const { nullable, exclusiveMinimum, exclusiveMaximum, minimum, maximum, type, required, ...rest } = node;
  const types = node[INT_OR_STRING] ? ['integer', 'string'] : type ? [type] : [];
  return {
    ...rest,
    ...(types.length > 0 && { type: nullable ? [...types, 'null'] : types }),
    ...(Array.isArray(required) && { required: [...new Set(required)] }),
    ...(minimum !== undefined && { [exclusiveMinimum ? 'exclusiveMinimum' : 'minimum']: Number(minimum) }),
    ...(maximum !== undefined && { [exclusiveMaximum ? 'exclusiveMaximum' : 'maximum']: Number(maximum) }),
  };
}
