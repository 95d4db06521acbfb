import { Ajv, type ErrorObject, type SchemaValidateFunction, type ValidateFunction } from 'ajv';
import { RE2JS } from 're2js';
import type { KindDefinition } from '../../crds/kind.js';
import { LimitPassed, messageOf, type Problem } from '../errors.js';
import { LIMITS } from '../limits.js';
import { getOrAdd, isRecord, own } from '../util/records.js';
import { didYouMean } from '../util/suggest.js';
import { DefaultFiller } from './defaults.js';
import { FORMATS } from './formats.js';
import { LIST_KEYS, LIST_TYPE, type Schema, SchemaReader } from './structural-schema.js';

// Checks definitions' schemas, and objects against them. Its libraries are large, so it is loaded on demand.

export type Part = 'spec' | 'status';

const MOST_PROBLEMS = 50;
const ENVELOPE = ['apiVersion', 'kind', 'metadata'];
/** Every status has these, whatever its schema says. */
export const COMMON_STATUS = ['observedGeneration', 'conditions', 'message'];
const TYPE_NAMES: Record<string, string> = {
  object: 'a mapping',
  array: 'a list',
  string: 'text',
  integer: 'a whole number',
  number: 'a number',
  boolean: 'true or false',
};

/** What the patterns may still take for the value that is being checked. RE2's time is bounded by this count. */
let stepsLeft = 0;

function linearPattern(pattern: string): { test(text: string): boolean; toString(): string } {
  const compiled = RE2JS.compile(pattern);
  return {
    // The library tells patterns apart by this.
    toString: () => pattern,
    test(text) {
      stepsLeft -= text.length * compiled.programSize();
      if (stepsLeft < 0)
        throw new LimitPassed('its texts are too long to be matched with the patterns of the schema');
      return compiled.test(text);
    },
  };
}

const hasUniqueItems: SchemaValidateFunction = (listType: string, items: unknown[], schema) => {
  const keys: string[] = schema?.[LIST_KEYS] ?? [];
  const identityOf = (item: unknown): string =>
    JSON.stringify(listType === 'map' && isRecord(item) ? keys.map((key) => own(item, key)) : item);
  return listType === 'atomic' || new Set(items.map(identityOf)).size === items.length;
};

/** One for each definition, as the library never forgets what it has compiled. */
const newCompiler = (): Ajv =>
  new Ajv({
    allErrors: true,
    ownProperties: true,
    verbose: true,
    strict: false,
    // The reader has checked the schema, with better messages.
    meta: false,
    validateSchema: false,
    multipleOfPrecision: 9,
    formats: FORMATS,
    keywords: [{ keyword: LIST_TYPE, type: 'array', errors: false, validate: hasUniqueItems }],
    code: { regExp: Object.assign(linearPattern, { code: 'linearPattern' }) },
  });

function problemOf({
  keyword,
  instancePath,
  params,
  message = 'is not valid',
  parentSchema,
}: ErrorObject): Problem {
  const path = instancePath
    .split('/')
    .slice(1)
    .map((step) => step.replaceAll('~1', '/').replaceAll('~0', '~'));
  if (keyword === 'required') return { path: [...path, params.missingProperty], message: 'is required' };
  if (keyword === 'additionalProperties') {
    const hint = didYouMean(params.additionalProperty, Object.keys(parentSchema?.properties ?? {}));
    return { path: [...path, params.additionalProperty], message: `unknown field${hint}` };
  }
  const messages: Record<string, () => string> = {
    type: () =>
      `must be ${[params.type]
        .flat()
        .map((type) => own(TYPE_NAMES, type) ?? type)
        .join(' or ')}`,
    enum: () =>
      `must be one of ${params.allowedValues.map((one: unknown) => JSON.stringify(one)).join(', ')}`,
    [LIST_TYPE]: () => 'must not have the same item twice',
  };
  return { path, message: own(messages, keyword)?.() ?? message.replace('NOT', 'not') };
}

/** Fills the defaults in. */
function problemsIn(value: unknown, validate: ValidateFunction, defaults: DefaultFiller): Problem[] {
  stepsLeft = LIMITS.patternSteps;
  try {
    defaults.fill(value, validate.schema);
    if (validate(value)) return [];
  } catch (error) {
    if (error instanceof LimitPassed) return [{ path: [], message: error.message }];
    throw error;
  }
  // Each alternative fails in its own way, and only the failure of them all is the fault.
  const faults = (validate.errors ?? []).filter(({ schemaPath }) => !/\/(anyOf|oneOf)\/\d/.test(schemaPath));
  validate.errors = null;
  return faults.slice(0, MOST_PROBLEMS).map(problemOf);
}

const below = (path: string[], problems: Problem[]): Problem[] =>
  problems.map((problem) => ({ ...problem, path: [...path, ...problem.path] }));

function patternFault(pattern: string): string | undefined {
  try {
    const isSmall =
      pattern.length <= LIMITS.patternSize && RE2JS.compile(pattern).programSize() <= LIMITS.patternSize;
    return isSmall ? undefined : `is larger than the limit of ${LIMITS.patternSize} characters or states`;
  } catch (error) {
    return `must be in RE2's syntax, which has no lookaround or backreference: ${messageOf(error)}`;
  }
}

function rootFaults({ type, properties = {}, ...rest }: Schema): Problem[] {
  const extras = Object.keys(rest).filter((name) => !['description', 'title', 'required'].includes(name));
  const fields = Object.entries(properties as Record<string, Schema>).filter(
    ([name]) => !ENVELOPE.includes(name),
  );
  const { metadata = {} } = properties as Record<string, Schema>;
  return [
    ...(type === 'object' ? [] : [{ path: ['type'], message: 'must be object' }]),
    ...extras.map((name) => ({
      path: [name],
      message: 'is not supported at the top of the schema; put it in spec',
    })),
    ...(metadata.properties ? [{ path: ['properties', 'metadata'], message: 'cannot be restricted' }] : []),
    ...fields.flatMap(([name, field]) => {
      const path = ['properties', name];
      if (name !== 'spec' && name !== 'status')
        return { path, message: 'is not supported; an object has spec and status' };
      return field.type === 'object' ? [] : { path: [...path, 'type'], message: 'must be object' };
    }),
  ];
}

/** The paths begin within `openAPIV3Schema`. */
export function faultsOfSchema(root: Schema): Problem[] {
  const reader = new SchemaReader();
  reader.read(root, []);
  const faults = [
    ...reader.problems,
    ...reader.patterns.flatMap(({ path, pattern }) => {
      const message = patternFault(pattern);
      return message ? { path, message } : [];
    }),
  ];
  if (faults.length > 0) return faults.slice(0, MOST_PROBLEMS);
  const [compiler, defaults] = [newCompiler(), new DefaultFiller()];
  return [
    ...rootFaults(root),
    ...reader.defaults.flatMap(({ path, schema }) =>
      below(path, problemsIn(structuredClone(schema.default), compiler.compile(schema), defaults)),
    ),
  ].slice(0, MOST_PROBLEMS);
}

const compiled = new WeakMap<KindDefinition, Record<Part, ValidateFunction>>();

function compile({ versions }: KindDefinition): Record<Part, ValidateFunction> {
  const parts = (versions[0]?.schema.openAPIV3Schema.properties ?? {}) as Record<string, Schema | undefined>;
  const read = (part: Part): Schema => new SchemaReader().read(parts[part] ?? { type: 'object' }, []);
  const [compiler, status] = [newCompiler(), read('status')];
  const properties = {
    ...(status.properties as Schema),
    ...Object.fromEntries(COMMON_STATUS.map((name) => [name, true])),
  };
  return { spec: compiler.compile(read('spec')), status: compiler.compile({ ...status, properties }) };
}

/** Gives the value with its defaults. The problems' paths begin with the part. */
export function checkPart(
  definition: KindDefinition,
  part: Part,
  given: object,
): { value: object; problems: Problem[] } {
  const value = structuredClone(given);
  const validate = getOrAdd(compiled, definition, () => compile(definition))[part];
  const defaults = new DefaultFiller(Buffer.byteLength(JSON.stringify(given)));
  return { value, problems: below([part], problemsIn(value, validate, defaults)) };
}
