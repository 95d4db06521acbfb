import { apiVersionOf, type Kind } from '../../../../crds/kind.js';
import type { Catalog } from '../../../config/catalog.js';
import { invalid } from '../../../errors.js';
import { didYouMean } from '../../../util/suggest.js';
import { indent, quoted } from '../../../util/text.js';
import {
  choicesOf,
  type Field,
  fieldAt,
  fieldsOf,
  type Schema,
  schemaOf,
  typeOf,
} from '../../kind-fields.js';
import { textOf } from '../../output/field-paths.js';
import { formatTable } from '../../output/table.js';
import { wrap } from '../../output/wrap.js';

// `kedge explain KIND.field`.

function descend(kind: Kind, root: Schema, path: readonly string[]): Schema {
  return path.reduce((schema, name, depth) => {
    const field = fieldAt(schema, name);
    if (field) return field;
    const [parent, names] = [
      [kind.short, ...path.slice(0, depth)].join('.'),
      fieldsOf(schema).map((one) => one.name),
    ];
    const otherwise = names.length > 0 ? `; \`kedge explain ${parent}\` lists them` : '';
    throw invalid(`${parent} has no field ${quoted(name)}${didYouMean(name, names) || otherwise}`);
  }, root);
}

const headingOf = ({ name, schema, isRequired }: Field): string =>
  `${name} <${typeOf(schema)}>${isRequired ? ' -required-' : ''}`;

const treeOf = (field: Field): string[] => [
  headingOf(field),
  ...fieldsOf(field.schema)
    .flatMap(treeOf)
    .map((line) => `  ${line}`),
];

const entryOf = (field: Field): string[] => [
  headingOf(field),
  ...(field.schema.description ? [indent(wrap(field.schema.description, 74), '    ')] : []),
];

export function explainFields(
  kind: Kind,
  path: readonly string[],
  catalog: Catalog,
  isRecursive: boolean,
): string {
  const schema = descend(kind, schemaOf(kind, catalog), path);
  const facts = [
    ['KIND:', kind.name],
    ['VERSION:', apiVersionOf(kind)],
    ['FIELD:', path.length > 0 ? `${path.join('.')} <${typeOf(schema)}>` : ''],
    ['VALUES:', choicesOf(schema).map(textOf).join(', ')],
    ['DEFAULT:', textOf(schema.default)],
    ['EXAMPLE:', textOf(schema.examples?.[0])],
  ].filter(([, text]) => text);
  const fields = fieldsOf(schema).flatMap(isRecursive ? treeOf : entryOf);
  return [
    formatTable(facts),
    schema.description && `DESCRIPTION:\n${indent(wrap(schema.description), '  ')}`,
    fields.length > 0 && `FIELDS:\n${indent(fields.join('\n'), '  ')}`,
  ]
    .filter(Boolean)
    .join('\n\n');
}
