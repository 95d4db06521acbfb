import type { Kind } from '../../crds/kind.js';
import { serviceKind } from '../../crds/service.js';
import { volumeKind } from '../../crds/volume.js';
import type { Catalog } from '../config/catalog.js';
import { kindSchema } from '../config/json-schema.js';
import { compareText } from '../util/text.js';

// The fields of a kind, read off its JSON Schema or its definition's.

export interface Schema {
  type?: string | string[];
  description?: string;
  properties?: Record<string, Schema | boolean>;
  patternProperties?: Record<string, Schema>;
  additionalProperties?: Schema | boolean;
  items?: Schema;
  required?: string[];
  anyOf?: Schema[];
  oneOf?: Schema[];
  enum?: unknown[];
  const?: unknown;
  default?: unknown;
  examples?: unknown[];
  'x-kubernetes-int-or-string'?: boolean;
}

export interface Field {
  name: string;
  schema: Schema;
  isRequired: boolean;
}

export function schemaOf(kind: Kind, catalog: Catalog): Schema {
  const schema: Schema = kindSchema(kind, catalog);
  const defined: Schema = kind.definition?.versions[0]?.schema.openAPIV3Schema ?? {};
  const { spec, status } = (kind === volumeKind ? schemaOf(serviceKind, catalog) : defined).properties ?? {};
  return {
    ...schema,
    description: defined.description ?? schema.description,
    required: [...(schema.required ?? []), ...(defined.required ?? [])],
    properties: { ...schema.properties, ...(spec && { spec }), ...(status && { status }) },
  };
}

const asSchema = (schema: Schema | boolean | undefined): Schema | undefined =>
  typeof schema === 'object' ? schema : undefined;

const alternativesOf = ({ anyOf = [], oneOf = [] }: Schema): Schema[] => [...anyOf, ...oneOf];

/** What a list or a map holds, as a path names no index or key. */
function elementOf(schema: Schema): Schema {
  const inner = schema.properties ? undefined : (schema.items ?? asSchema(schema.additionalProperties));
  return inner ? elementOf(inner) : schema;
}

export function fieldsOf(schema: Schema): Field[] {
  const element = elementOf(schema);
  const { properties = {}, patternProperties = {}, required = [] } = element;
  // Patterns such as ^app# stand for sections. The others are for scoped keywords.
  const sections = Object.entries(patternProperties).flatMap(([pattern, section]) => {
    const [, name, mark] = /^\^(\w+)(#(?:\.\+)?)?\$?$/.exec(pattern) ?? [];
    return name ? [[mark ? `${name}#N` : name, section] as const] : [];
  });
  const fields = [...Object.entries(properties), ...sections].map(([name, field]) => ({
    name,
    schema: asSchema(field) ?? {},
    isRequired: required.includes(name),
  }));
  const ofAlternatives = alternativesOf(element)
    .flatMap(fieldsOf)
    .map((field) => ({ ...field, isRequired: false }));
  const byName = new Map([...ofAlternatives, ...fields].map((field) => [field.name, field]));
  return [...byName.values()].sort((a, b) => compareText(a.name, b.name));
}

export function fieldAt(schema: Schema, name: string): Schema | undefined {
  const fields = fieldsOf(schema);
  const named = (wanted: string): Field | undefined => fields.find((field) => field.name === wanted);
  return (named(name) ?? named(name.replace(/(#.*)?$/, '#N')))?.schema;
}

export function choicesOf(schema: Schema): unknown[] {
  return (
    schema.enum ?? (schema.const === undefined ? alternativesOf(schema).flatMap(choicesOf) : [schema.const])
  );
}

export function typeOf(schema: Schema): string {
  if (schema['x-kubernetes-int-or-string']) return 'integer|string';
  const types = [schema.type ?? []].flat().filter((type) => type !== 'null');
  // A keyword is text, however it is written.
  if (types.includes('number') && types.includes('string'))
    return types.includes('array') ? 'text|list' : 'text';
  const values = schema.properties ? undefined : asSchema(schema.additionalProperties);
  if (values) return `map[string]${nested(values)}`;
  if (schema.items) return `[]${nested(schema.items)}`;
  const names =
    types.length > 0
      ? types
      : [...(schema.enum ?? []).map((value) => typeof value), ...alternativesOf(schema).map(typeOf)];
  return [...new Set(names)].join('|') || 'any';
}

const nested = (schema: Schema): string => typeOf(schema).replace(/^.*\|.*$/, '($&)');
