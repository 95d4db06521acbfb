import * as z from 'zod/mini';
import { ageColumn, type Kind, nameColumn, objectSchema } from './kind.js';
import { described, type KedgeObject } from './meta.js';

// The part of Kubernetes' CustomResourceDefinition that Kedge honours.

export const DEFINITION_API_VERSION = 'apiextensions.k8s.io/v1';
/** Keeps a definition for as long as objects of its kind are still being deleted. */
export const DEFINITION_FINALIZER = 'kedge/await-objects';

/** Whether it is that of a definition, or could be that of a user's kind. Kubernetes' own groups cannot. */
export function isCustomVersion(apiVersion: unknown): boolean {
  const [group = '', version] = String(apiVersion).split('/');
  return (
    apiVersion === DEFINITION_API_VERSION ||
    (version !== undefined && group.includes('.') && !/(^|\.)k8s\.io$/.test(group))
  );
}

const matching = (pattern: RegExp, rule: string) => z.string().check(z.regex(pattern, rule));
const word = () => matching(/^[a-z][a-z0-9]{0,62}$/, 'must be lower-case letters and digits');

const columnSchema = z.strictObject({
  name: described(z.string(), 'The header.'),
  type: described(z.enum(['string', 'integer', 'number', 'boolean', 'date']), 'A date is shown as an age.'),
  jsonPath: described(z.string(), 'The field, such as `.spec.size`.'),
  description: z.optional(z.string()),
  priority: described(z.optional(z.number()), 'Above 0, the column is shown only by `-o wide`.'),
});

const versionSchema = z.strictObject({
  name: described(word(), 'Such as v1.'),
  served: z.literal(true),
  storage: z.literal(true),
  schema: z.strictObject({
    openAPIV3Schema: described(
      z.record(z.string(), z.unknown()),
      'A structural schema, with `spec` and `status` as its properties.',
    ),
  }),
  subresources: z.optional(
    z.strictObject({
      status: described(z.optional(z.strictObject({})), 'A controller reports on the objects.'),
    }),
  ),
  additionalPrinterColumns: described(z.optional(z.array(columnSchema)), 'What `get` shows.'),
});
export type DefinedVersion = z.infer<typeof versionSchema>;

const specSchema = z.strictObject({
  group: described(
    matching(/^[a-z0-9][a-z0-9-]*(\.[a-z0-9][a-z0-9-]*)+$/, 'must be a domain, such as example.org').check(
      z.refine((group) => isCustomVersion(`${group}/v`), "is one of Kubernetes' own"),
    ),
    "The first part of the objects' apiVersion.",
  ),
  scope: described(z.enum(['Namespaced', 'Cluster']), 'It cannot change.'),
  names: z.strictObject({
    kind: described(
      matching(/^[A-Z][A-Za-z0-9]{0,62}$/, 'must be letters and digits, and begin with a capital'),
      'It is unique among all groups, and cannot change.',
    ),
    plural: word(),
    singular: z.optional(word()),
    shortNames: z.optional(z.array(word())),
    listKind: described(z.optional(z.string()), 'Only the kind followed by List.'),
  }),
  versions: described(
    z.array(versionSchema).check(z.length(1, 'must hold exactly one version, as Kedge converts nothing')),
    'Exactly one.',
  ),
});
export type DefinitionSpec = z.infer<typeof specSchema>;
export type Definition = KedgeObject<DefinitionSpec>;

export const versionOf = ({ versions }: DefinitionSpec): DefinedVersion => versions[0] as DefinedVersion;

export const definitionKind: Kind<Definition> = {
  name: 'CustomResourceDefinition',
  short: 'crd',
  aliases: ['crds'],
  apiVersion: DEFINITION_API_VERSION,
  namespaced: false,
  declarable: true,
  hasStatus: false,
  finalizers: [DEFINITION_FINALIZER],
  schema: objectSchema('CustomResourceDefinition', 'A kind of your own.', {
    apiVersion: DEFINITION_API_VERSION,
    name: matching(
      /^[a-z0-9][a-z0-9.-]{0,126}$/,
      'must be the plural and the group, such as databases.example.org',
    ),
    spec: specSchema,
    isSpecRequired: true,
  }),
  columns: [
    nameColumn,
    { header: 'KIND', cell: ({ spec }) => spec.names.kind },
    { header: 'VERSION', cell: ({ spec }) => versionOf(spec).name },
    { header: 'SCOPE', cell: ({ spec }) => spec.scope },
    ageColumn,
  ],
};
