import { type Definition, type DefinitionSpec, definitionKind, versionOf } from '../../crds/definition.js';
import { findKind } from '../../crds/index.js';
import type { Kind } from '../../crds/kind.js';
import type { Manifest } from '../../crds/meta.js';
import { type KindRegistry, spellingsOf } from '../../crds/registry.js';
import { PATH_KINDS } from '../config/language/object-path.js';
import { messageOf } from '../errors.js';
import { definitionNameOf, kindDefinedBy } from '../kinds/defined-kinds.js';
import { LIMITS, mebibytes } from '../limits.js';
import { compileJsonPath } from '../util/json-path.js';
import { isRecord, sameJson } from '../util/records.js';
import type { Findings } from './findings.js';

// The checks of CustomResourceDefinitions, and of the objects of their kinds.

export type Validator = typeof import('../kinds/validator.js');

/** Words that commands take in place of a kind, and names that are kept for Kedge's own kinds. */
const RESERVED = [
  ...PATH_KINDS,
  'all',
  'ep',
  'endpoint',
  'endpoints',
  'key',
  'list',
  'namespace',
  'namespaces',
];
const VERSION = ['spec', 'versions', '0'];

export const kindNameIn = (value: unknown): string =>
  isRecord(value) && typeof value.kind === 'string' ? value.kind : '';

export const isDefinition = (value: unknown): boolean => findKind(kindNameIn(value)) === definitionKind;

/** Nothing, and no cost, if all of the objects are of Kedge's other kinds. */
export async function validatorFor(documents: readonly { value: unknown }[]): Promise<Validator | undefined> {
  const needsIt = documents.some(({ value }) => isDefinition(value) || !findKind(kindNameIn(value)));
  return needsIt ? import('../kinds/validator.js') : undefined;
}

function checkColumns(spec: DefinitionSpec, findings: Findings): void {
  for (const [index, { jsonPath }] of (versionOf(spec).additionalPrinterColumns ?? []).entries()) {
    try {
      compileJsonPath(jsonPath);
    } catch (error) {
      findings.error([...VERSION, 'additionalPrinterColumns', String(index), 'jsonPath'], messageOf(error));
    }
  }
}

/** The stored objects lie under the kind's name and their namespaces, and would be lost from sight. */
function checkChange(spec: DefinitionSpec, known: KindRegistry, findings: Findings): void {
  const former = known.all.find(
    ({ definition }) => definition && definitionNameOf(definition) === definitionNameOf(spec),
  );
  const remedy = 'cannot change; delete the definition first';
  if (former && former.name !== spec.names.kind)
    findings.error(['spec', 'names', 'kind'], `is ${former.name}, and ${remedy}`);
  if (former && former.namespaced !== (spec.scope === 'Namespaced'))
    findings.error(['spec', 'scope'], remedy);
  for (const spelling of new Set(spellingsOf(kindDefinedBy(spec)))) {
    const other = known.find(spelling);
    if (RESERVED.includes(spelling)) findings.error(['spec', 'names'], `the name ${spelling} is reserved`);
    else if (other && other !== former)
      findings.error(
        ['spec', 'names'],
        `the name ${spelling} belongs to ${other.definition ? definitionNameOf(other.definition) : `the kind ${other.name}`}`,
      );
  }
}

/** For one whose shape is right. */
export function checkDefinition(
  { metadata, spec }: Definition,
  known: KindRegistry,
  validator: Validator,
  findings: Findings,
): void {
  const { kind, listKind = `${kind}List` } = spec.names;
  if (metadata.name !== definitionNameOf(spec))
    findings.error(['metadata', 'name'], `must be ${definitionNameOf(spec)}, the plural and the group`);
  if (listKind !== `${kind}List`)
    findings.error(['spec', 'names', 'listKind'], `only ${kind}List is supported`);
  const path = [...VERSION, 'schema', 'openAPIV3Schema'];
  const schema = versionOf(spec).schema.openAPIV3Schema;
  if (JSON.stringify(schema).length > LIMITS.schemaBytes)
    findings.error(path, `is larger than the limit of ${mebibytes(LIMITS.schemaBytes)}`);
  else
    for (const fault of validator.faultsOfSchema(schema))
      findings.error([...path, ...fault.path], fault.message);
  checkColumns(spec, findings);
  if (findings.errors.length === 0) checkChange(spec, known, findings);
}

/**
 * Gives the spec with its defaults. One that is stored already passes as it is, so that an object which a newer
 * schema would refuse can still be labelled, and applied along with others.
 */
export function checkCustomSpec(
  { definition }: Kind,
  { spec }: Manifest,
  stored: Manifest | undefined,
  validator: Validator,
  findings: Findings,
): object {
  if (!definition) return spec;
  const { value, problems } = validator.checkPart(definition, 'spec', spec);
  if (problems.length === 0) return value;
  const isAsStored = stored !== undefined && [spec, value].some((one) => sameJson(one, stored.spec));
  for (const { path, message } of problems) {
    if (isAsStored)
      findings.warn(path, `${message}; it was stored under an earlier schema, and stays as it is`);
    else findings.error(path, message);
  }
  return isAsStored ? stored.spec : spec;
}
