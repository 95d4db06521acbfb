import { describe, expect, test } from 'vitest';
import * as z from 'zod';
import { catalog } from '../../bin/catalog.js';
import { Caller } from '../../src/access/caller.js';
import { admitAll } from '../../src/admission/admit.js';
import * as validator from '../../src/kinds/validator.js';
import { defineKind } from '../../src/kit/define-kind.js';
import { checkDocuments } from '../../src/manifest/load.js';
import { readYaml } from '../../src/manifest/yaml-reader.js';
import { evalContext } from '../support/config.js';
import { widget, widgetDefinition } from '../support/custom-kinds.js';

const context = { catalog, evalContext, validator };
const admit = (values, more) =>
  admitAll(
    values.map((value) => ({ value, lenient: false })),
    { ...context, ...more },
  );
const errorsOf = (values, more) =>
  admit(values, more).errors.map(({ path, message }) => `${path.join('.')}: ${message}`);
const withField = (field) => widgetDefinition({ spec: { type: 'object', properties: { a: field } } });

describe('a definition', () => {
  test.each([
    [withField({}), 'properties.a.type: is required'],
    [withField({ type: 'text' }), 'a.type: must be one of object'],
    [withField({ type: 'string', maxlength: 3 }), 'did you mean "maxLength"'],
    [withField({ $ref: '#/x' }), '$ref: is not supported'],
    [withField({ type: 'string', 'x-kubernetes-validations': [] }), 'check that in the controller'],
    [withField({ type: 'array' }), 'a.items: is required'],
    [withField({ type: 'string', pattern: '(?=a)' }), "RE2's syntax"],
    [withField({ type: 'string', pattern: '(a{900}){1}b{900}c{900}' }), 'larger than the limit'],
    [withField({ type: 'integer', default: 'x' }), 'a.default: must be a whole number'],
    [withField({ type: 'object', required: ['b'] }), 'names b, which is not among the properties'],
    [withField({ type: 'string', anyOf: [{ default: 'x' }] }), 'cannot be used within'],
    [withField({ type: 'string', description: 'x'.repeat(300_000) }), 'larger than the limit of 0.25 MiB'],
    [
      withField({
        type: 'object',
        properties: Object.fromEntries(Array.from({ length: 2001 }, (_, n) => [`f${n}`, { type: 'string' }])),
      }),
      'more fields than the limit',
    ],
    [widgetDefinition({ conversion: { strategy: 'None' } }), 'spec.conversion: this field is not supported'],
    [widgetDefinition({ version: { subresources: { scale: {} } } }), 'scale: this field is not supported'],
    [widgetDefinition({ versions: [] }), 'exactly one version'],
    [widgetDefinition({ group: 'example.com' }), 'metadata.name: must be widgets.example.com'],
    [widgetDefinition({ names: { kind: 'Secret', plural: 'widgets' } }), 'belongs to the kind Secret'],
    [
      widgetDefinition({ names: { kind: 'Widget', plural: 'widgets', shortNames: ['all'] } }),
      'all is reserved',
    ],
    [
      widgetDefinition({
        version: { additionalPrinterColumns: [{ name: 'A', type: 'string', jsonPath: '.a[' }] },
      }),
      'not a JSONPath',
    ],
    [
      widgetDefinition({
        version: {
          schema: { openAPIV3Schema: { type: 'object', properties: { data: { type: 'string' } } } },
        },
      }),
      'an object has spec and status',
    ],
  ])('is refused by name: %#', (definition, message) => {
    expect(errorsOf([definition])).toEqual([expect.stringContaining(message)]);
  });

  test('cannot make an object larger than the limit through its defaults', () => {
    const listOf = (field) => ({ type: 'array', items: { type: 'object', properties: { b: field } } });
    const blanks = (length) => Array.from({ length }, () => ({}));
    const wordy = withField(listOf({ type: 'string', default: 'x'.repeat(20_000) }));
    expect(errorsOf([wordy, widget('a', { a: blanks(10) })])).toEqual([]);
    const tooLarge = expect.stringContaining('with its defaults it is larger than the limit of 1 MiB');
    expect(errorsOf([wordy, widget('a', { a: blanks(10_000) })])).toEqual([tooLarge]);
    const nested = [1, 2, 3, 4].reduce((field) => ({ ...listOf(field), default: blanks(60) }), {
      type: 'string',
    });
    expect(errorsOf([withField(nested)])).toContainEqual(tooLarge);
  });

  test('may have the bounds of an int64, and a field that is named like a method', () => {
    const properties = {
      big: { type: 'integer', maximum: '9223372036854775807' },
      toString: { type: 'string', default: 'x' },
    };
    const { errors, manifests } = admit([
      withField({ type: 'object', properties }),
      widget('a', { a: { big: 5 } }),
    ]);
    expect([errors, JSON.stringify(manifests[1].spec)]).toEqual([[], '{"a":{"big":5,"toString":"x"}}']);
  });

  test('keeps its kind and scope, and leaves their names to no other', () => {
    const { kinds } = admit([widgetDefinition()]);
    const other = {
      ...widgetDefinition({ group: 'example.com' }),
      metadata: { name: 'widgets.example.com' },
    };
    expect(errorsOf([widgetDefinition({ scope: 'Cluster' })], { kinds })).toEqual([
      expect.stringContaining('scope: cannot change'),
    ]);
    expect(errorsOf([widgetDefinition({ names: { kind: 'Gadget', plural: 'widgets' } })], { kinds })).toEqual(
      [expect.stringContaining('is Widget, and cannot change')],
    );
    expect(errorsOf([other], { kinds })[0]).toContain('belongs to widgets.example.org');
  });

  test('waits for every node, as do owners and grants for kinds', () => {
    const own = (kind, metadata, spec) => ({ apiVersion: 'kedge/v1', kind, metadata, spec });
    const whyUnavailable = (feature) => (feature === 'custom-kinds' ? 'n2 would misread it' : undefined);
    for (const value of [
      widgetDefinition(),
      own('Config', { name: 'a', ownerReferences: [{ kind: 'Service', name: 'b' }] }, {}),
      own('User', { name: 'a' }, { grants: ['admin:demo:cfg'] }),
    ])
      expect(errorsOf([value], { whyUnavailable })).toEqual([expect.stringContaining('n2 would misread it')]);
  });
});

describe('an object', () => {
  test('gets its defaults, wherever its definition stands', () => {
    const { manifests, errors } = admit([widget('a', { colour: 'red', extras: {} }), widgetDefinition()]);
    expect([errors, manifests[0].spec]).toEqual([[], { colour: 'red', size: 3, extras: {} }]);
  });

  test.each([
    [{ type: 'integer', minimum: 1, exclusiveMinimum: true }, 2, 1],
    [{ type: 'string', nullable: true }, null, 1],
    [{ 'x-kubernetes-int-or-string': true }, '5%', 0.5],
    [{ type: 'string', format: 'cidr' }, '10.0.0.0/8', '10.0.0.0'],
    [{ type: 'string', pattern: '(?i)^ab\\z' }, 'AB', 'abc'],
    [{ type: 'number', multipleOf: 0.1 }, 0.3, 0.35],
    [{ type: 'object', additionalProperties: { type: 'boolean' } }, { b: true }, { b: 'yes' }],
    [{ type: 'array', items: { type: 'integer' }, 'x-kubernetes-list-type': 'set' }, [1, 2], [1, 1]],
    [
      {
        type: 'object',
        properties: { b: { type: 'string' }, c: { type: 'string' } },
        oneOf: [{ required: ['b'] }, { required: ['c'] }],
      },
      { b: '' },
      {},
    ],
  ])('keeps to %j', (field, good, bad) => {
    expect(errorsOf([withField(field), widget('a', { a: good })])).toEqual([]);
    expect(errorsOf([withField(field), widget('a', { a: bad })])).toEqual([
      expect.stringMatching(/^spec\.a/),
    ]);
  });

  test('cannot make a pattern run for long', () => {
    const errors = (text) =>
      errorsOf([withField({ type: 'string', pattern: '^(a+)+$' }), widget('a', { a: text })]);
    expect(errors(`${'a'.repeat(200)}!`)).toEqual([expect.stringContaining('must match pattern')]);
    expect(errors('a'.repeat(900_000))).toEqual([expect.stringContaining('too long to be matched')]);
  });

  test("has YAML's types, and its faults have their lines", () => {
    const load = (...lines) => {
      const head = [
        JSON.stringify(widgetDefinition()),
        '---',
        'apiVersion: example.org/v1',
        'kind: Widget',
        'metadata: { name: a }',
      ];
      return checkDocuments(readYaml([...head, 'spec:', ...lines].join('\n'), 'w.yaml'), context);
    };
    expect(
      load('  colour: red', '  extras: { a: 0.50, b: null, c: "1", env: "" }').manifests[1].spec.extras,
    ).toEqual({ a: 0.5, b: null, c: '1', env: '' });
    expect(
      load('  size: 0', '  color: red').diagnostics.map(
        ({ line, key, message }) => `${line} ${key}: ${message}`,
      ),
    ).toEqual([
      '6 spec.colour: is required',
      '7 spec.size: must be >= 1',
      '8 spec.color: unknown field; did you mean "colour"?',
    ]);
  });
});

test('a grant for some kinds gives no other, and nothing of the cluster but a kind of the user', () => {
  const caller = new Caller('ada', ['admin:demo:widget,sec', 'guest:*:gadget,node,user']);
  const may = (...question) => caller.has(...question);
  expect([
    may('admin', 'demo', 'Widget'),
    may('admin', 'demo', 'Secret'),
    may('guest', undefined, 'Gadget'),
  ]).toEqual([true, true, true]);
  for (const question of [
    ['guest', 'demo', 'Service'],
    ['guest', 'demo'],
    ['guest', 'other', 'Widget'],
    ['guest', undefined, 'Node'],
    ['guest', undefined],
    ['guest', 'system', 'Gadget'],
  ])
    expect(may(...question)).toBe(false);
  expect(new Caller('bob', ['admin:*']).has('guest', undefined, 'Gadget')).toBe(false);
});

test("the kit's definition takes all that its zod schema takes", () => {
  const spec = z.object({
    mail: z.email(),
    word: z.string().regex(/^ab$/i),
    ahead: z.string().regex(/^(?=a)/),
    size: z.int().positive().default(2),
    either: z.union([z.string(), z.object({ a: z.number() })]),
    fixed: z.literal('x').nullable(),
    byName: z.record(z.string(), z.boolean()),
    pair: z.tuple([z.string(), z.number()]),
    anything: z.unknown(),
    open: z.looseObject({}),
  });
  const { definition } = defineKind({ group: 'example.org', kind: 'Widget', spec });
  const good = {
    mail: 'a@example.org',
    word: 'AB',
    ahead: 'a',
    either: { a: 1 },
    fixed: null,
    byName: { a: true },
    pair: ['a', 1],
    anything: [1],
    open: { a: 1 },
  };
  expect(spec.safeParse(good).success).toBe(true);
  expect(errorsOf([definition, widget('a', good)])).toEqual([]);
  expect(errorsOf([definition, widget('a', { ...good, size: 0, mial: 1 })])).toHaveLength(2);
});
