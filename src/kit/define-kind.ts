import * as z from 'zod';
import {
  DEFINITION_API_VERSION,
  type DefinedVersion,
  type DefinitionSpec,
  definitionKind,
} from '../../crds/definition.js';
import type { Manifest } from '../../crds/meta.js';
import { FORMATS } from '../kinds/formats.js';
import { isRecord, mapValues } from '../util/records.js';

type Schema = Record<string, unknown>;

export interface KindOptions<Spec extends z.ZodType, Status extends z.ZodType> {
  /** A domain of yours, such as `example.org`. */
  group: string;
  kind: string;
  /** Unset, the kind in lower case with an `s`. */
  plural?: string;
  shortNames?: string[];
  version?: string;
  scope?: DefinitionSpec['scope'];
  spec: Spec;
  /** The fields that the controller reports, beside the conditions. */
  status?: Status;
  columns?: DefinedVersion['additionalPrinterColumns'];
}

export interface DefinedKind<Spec extends z.ZodType = z.ZodType, Status extends z.ZodType = z.ZodType> {
  /** The CustomResourceDefinition. */
  definition: Manifest<DefinitionSpec>;
  spec: Spec;
  status: Status | undefined;
}

const PRESERVED = { 'x-kubernetes-preserve-unknown-fields': true };
const COPIED =
  `type description default enum nullable required minimum maximum exclusiveMinimum exclusiveMaximum
  multipleOf minLength maxLength minItems maxItems minProperties maxProperties`.split(/\s+/);
/** Lookaround, backreferences and JavaScript's own escapes, which RE2 lacks; and counts that give it too many states. */
const BEYOND_RE2 = /\(\?<?[=!]|\\[1-9ku]|\[\^?\]|[{,]\d{3,}[,}]/;

/** What a structural schema cannot say is left out, and is checked when the controller parses the spec. */
function structural(node: Schema): Schema {
  const { type, properties, additionalProperties: others, items, format, pattern } = node;
  const child = (value: unknown): Schema => (isRecord(value) ? structural(value) : PRESERVED);
  const hasFields = isRecord(properties);
  return {
    ...Object.fromEntries(Object.entries(node).filter(([name]) => COPIED.includes(name))),
    ...(!type && PRESERVED),
    ...(node.nullable === true && Array.isArray(node.enum) && { enum: [...node.enum, null] }),
    ...(hasFields && { properties: mapValues(properties, child), ...(isRecord(others) && PRESERVED) }),
    ...(type === 'object' && !hasFields && { additionalProperties: child(others) }),
    ...(type === 'array' && { items: child(items) }),
    ...(typeof format === 'string' && Object.hasOwn(FORMATS, format) && { format }),
    ...(typeof pattern === 'string' && !format && !BEYOND_RE2.test(pattern) && { pattern }),
  };
}

/** The JSON Schema of a regular expression loses its flags, and would refuse what the controller takes. */
function withoutFlaggedPatterns({
  zodSchema,
  jsonSchema,
}: {
  zodSchema: z.core.$ZodTypes;
  jsonSchema: Schema;
}): void {
  const checks = (zodSchema._zod.def.checks ?? []).map((check) => check._zod.def as { pattern?: RegExp });
  if (checks.some(({ pattern }) => /[ims]/.test(pattern?.flags ?? ''))) delete jsonSchema.pattern;
}

const schemaOf = (schema: z.ZodType): Schema =>
  structural(
    z.toJSONSchema(schema, {
      target: 'openapi-3.0',
      io: 'input',
      unrepresentable: 'any',
      override: withoutFlaggedPatterns,
    }),
  );

export function defineKind<
  Spec extends z.ZodType,
  Status extends z.ZodType = z.ZodObject<Record<never, never>>,
>(options: KindOptions<Spec, Status>): DefinedKind<Spec, Status> {
  const {
    group,
    kind,
    plural = `${kind.toLowerCase()}s`,
    shortNames,
    scope = 'Namespaced',
    spec,
    status,
  } = options;
  // A pass that fails has nothing to report, so no field of the status can be required.
  const { required: _, ...reported } = status ? schemaOf(status) : { type: 'object', required: [] };
  const version: DefinedVersion = {
    name: options.version ?? 'v1',
    served: true,
    storage: true,
    subresources: { status: {} },
    additionalPrinterColumns: options.columns,
    schema: { openAPIV3Schema: { type: 'object', properties: { spec: schemaOf(spec), status: reported } } },
  };
  const definition = {
    apiVersion: DEFINITION_API_VERSION,
    kind: definitionKind.name,
    metadata: { name: `${plural}.${group}` },
    spec: { group, scope, names: { kind, plural, shortNames }, versions: [version] },
  };
  return { definition: JSON.parse(JSON.stringify(definition)), spec, status };
}
