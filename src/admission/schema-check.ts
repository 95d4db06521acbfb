import type * as z from 'zod/mini';
import { definitionKind } from '../../crds/definition.js';
import type { Kind } from '../../crds/kind.js';
import { isRecord } from '../util/records.js';
import { didYouMean } from '../util/suggest.js';
import type { Findings } from './findings.js';

const TYPE_NAMES: Record<string, string> = {
  object: 'a mapping',
  record: 'a mapping',
  string: 'text',
  array: 'a list',
};

function explain(issue: z.core.$ZodRawIssue): string {
  if (issue.input === undefined) return 'is required';
  if (issue.code === 'invalid_type') return `must be ${TYPE_NAMES[issue.expected] ?? `a ${issue.expected}`}`;
  if (issue.code === 'invalid_value') return `must be ${issue.values.join(' or ')}`;
  if (issue.code === 'invalid_key') return issue.issues[0]?.message ?? 'is not a valid key';
  return 'is not valid';
}

/** YAML reads an unquoted `{name}` as a mapping with one key and no value. */
function quotingHint(value: unknown): string | undefined {
  if (Array.isArray(value)) return value.map(quotingHint).find((hint) => hint !== undefined);
  const [entry, ...others] = isRecord(value) ? Object.entries(value) : [];
  if (!entry || others.length > 0 || (entry[1] !== '' && entry[1] !== null)) return undefined;
  return `YAML reads {${entry[0]}} as a mapping; quote it: "{${entry[0]}}"`;
}

function valueAt(root: unknown, path: string[]): unknown {
  return path.reduce((value, key) => (isRecord(value) ? value[key] : undefined), root);
}

function fieldsAt(schema: z.ZodMiniType, [field, ...rest]: string[]): string[] {
  const { shape = {}, innerType } = schema.def as {
    shape?: Record<string, z.ZodMiniType>;
    innerType?: z.ZodMiniType;
  };
  if (innerType) return fieldsAt(innerType, field === undefined ? [] : [field, ...rest]);
  const child = field === undefined ? undefined : shape[field];
  return child ? fieldsAt(child, rest) : Object.keys(shape);
}

/** Checks the object's shape against its kind's schema. */
export function checkSchema(kind: Kind, object: unknown, findings: Findings): void {
  for (const issue of kind.schema.safeParse(object, { error: explain }).error?.issues ?? []) {
    const path = issue.path.map(String);
    if (issue.code !== 'unrecognized_keys') {
      findings.error(path, quotingHint(valueAt(object, path)) ?? issue.message);
      continue;
    }
    for (const key of issue.keys)
      findings.error(
        [...path, key],
        `${kind === definitionKind ? 'this field is not supported' : 'unknown field'}${didYouMean(key, fieldsAt(kind.schema, path))}`,
      );
  }
}
