import * as z from 'zod/mini';
import { Findings } from '../admission/findings.js';
import { checkSchema } from '../admission/schema-check.js';
import type { Place, SourceDocument } from '../manifest/document.js';
import { isRecord } from '../util/records.js';
import { didYouMean } from '../util/suggest.js';
import { faultAt, OverlayFault } from './fault.js';

// The part of kustomization.yaml that Kedge reads.

const text = z.union([z.string(), z.number(), z.boolean()], { error: 'must be text' });
const texts = z.optional(z.array(text));
const pairs = z.record(z.string(), text);
const refused = (why: string) => z.optional(z.never({ error: `this field is not supported; ${why}` }));
const onlyIf = (value: boolean, why: string) =>
  z.optional(z.literal(value, { error: `only ${value} is supported, as ${why}` }));

const targetSchema = z.strictObject({
  group: z.optional(text),
  version: z.optional(text),
  kind: z.optional(text),
  name: z.optional(text),
  namespace: z.optional(text),
  labelSelector: z.optional(z.string()),
  annotationSelector: z.optional(z.string()),
});

const patchSchema = z.strictObject({
  path: z.optional(text),
  patch: z.optional(z.string({ error: 'must be text; write `patch: |` and the patch below it' })),
  target: z.optional(targetSchema),
  options: refused('to rename an object, use a JSON Patch'),
});

const generatorSchema = z.strictObject({
  name: text,
  namespace: z.optional(text),
  behavior: z.optional(z.enum(['create', 'merge', 'replace'])),
  literals: texts,
  files: texts,
  envs: texts,
  env: refused('list the file in envs'),
  options: z.optional(
    z.strictObject({
      labels: z.optional(pairs),
      annotations: z.optional(pairs),
      disableNameSuffixHash: onlyIf(true, 'a Config keeps its name'),
      immutable: refused('a Config can always be changed'),
    }),
  ),
});

const labelsSchema = z.strictObject({
  pairs,
  includeSelectors: onlyIf(false, 'objects have no selectors'),
  includeTemplates: onlyIf(false, 'objects have no templates'),
  fields: refused('labels go to metadata.labels alone'),
});

const shape = {
  apiVersion: z.optional(z.literal('kustomize.config.k8s.io/v1beta1')),
  kind: z.optional(z.literal('Kustomization')),
  resources: texts,
  namespace: z.optional(text),
  labels: z.optional(z.array(labelsSchema)),
  patches: z.optional(z.array(patchSchema)),
  configMapGenerator: z.optional(z.array(generatorSchema)),
};
const schema = z.object(shape);

export type Target = z.infer<typeof targetSchema>;
export type PatchEntry = z.infer<typeof patchSchema>;
export type Generator = z.infer<typeof generatorSchema>;
export type Kustomization = z.infer<typeof schema>;

/** Where a field is, given the way to it. */
export type Locator = (...path: (string | number)[]) => Place;

const INSTEAD = new Map([
  ['bases', 'resources'],
  ['commonLabels', 'labels'],
  ['commonAnnotations', 'patches'],
  ['patchesStrategicMerge', 'patches'],
  ['patchesJson6902', 'patches'],
  ['generatorOptions', 'the options of each generator'],
  ['secretGenerator', 'a sealed Secret in resources'],
]);

function refusalOf(field: string): string {
  const fields = Object.keys(shape).slice(2);
  const advice = INSTEAD.has(field) ? `; use ${INSTEAD.get(field)}` : didYouMean(field, Object.keys(shape));
  return `this field is not supported${advice || `; Kedge reads ${fields.join(', ')}`}`;
}

export function locatorOf({ file, lineOf }: SourceDocument): Locator {
  return (...path) => ({ file, line: lineOf(path.map(String)), key: path.join('.') || undefined });
}

/** As when all their entries are commented out. Not the fields that give objects, which a source would then prune. */
const MAY_LACK_VALUE = ['patches', 'labels', 'namespace'];

/** Throws all that is wrong with the fields. */
export function checkKustomization(document: SourceDocument): Kustomization {
  const at = locatorOf(document);
  if (!isRecord(document.value))
    throw faultAt(at(), 'a kustomization is a mapping, with a field such as resources');
  const value = Object.fromEntries(
    Object.entries(document.value).filter(
      ([field, given]) => given !== null || !MAY_LACK_VALUE.includes(field),
    ),
  );
  const findings = new Findings(false);
  for (const field of Object.keys(value))
    if (!Object.hasOwn(shape, field)) findings.error([field], refusalOf(field));
  checkSchema({ schema }, value, findings);
  if (findings.errors.length > 0)
    throw new OverlayFault(
      findings.errors.map(({ path, message }) => ({ severity: 'error', ...at(...path), message })),
    );
  // A file that was cut short must not pass for one that declares nothing.
  if (!value.resources && !value.configMapGenerator)
    throw faultAt(
      at(),
      'it has neither resources nor configMapGenerator; to declare nothing, write resources: []',
    );
  return value as Kustomization;
}
