import type { DataSpec } from '../../crds/data.js';
import { type Definition, definitionKind, isCustomVersion } from '../../crds/definition.js';
import { type DnsBackendSpec, dnsBackendKind } from '../../crds/dns-backend.js';
import type { Feature } from '../../crds/features.js';
import { BUILT_IN } from '../../crds/index.js';
import type { KeywordSpec } from '../../crds/keywords.js';
import { apiVersionOf, type Kind } from '../../crds/kind.js';
import { type Manifest, ROOT_NAMESPACE } from '../../crds/meta.js';
import { type NotifierSpec, notifierKind } from '../../crds/notifier.js';
import type { KindRegistry } from '../../crds/registry.js';
import { serviceKind } from '../../crds/service.js';
import { SOURCE_KINDS, type Source } from '../../crds/source.js';
import { type User, userKind } from '../../crds/user.js';
import type { Catalog } from '../config/catalog.js';
import { configured, Evaluator } from '../config/evaluator.js';
import type { EvalContext } from '../config/language/eval-context.js';
import { describeObject, type ObjectPath, PATH_KINDS, pathOf } from '../config/language/object-path.js';
import { ENV, LABELS, layoutOf } from '../config/language/sections.js';
import type { IndexedProblem } from '../errors.js';
import { kindDefinedBy } from '../kinds/defined-kinds.js';
import { isEmpty, isRecord } from '../util/records.js';
import { didYouMean } from '../util/suggest.js';
import { checkCustomSpec, checkDefinition, isDefinition, type Validator } from './custom-kinds.js';
import { checkDnsBackend } from './dns-check.js';
import type { FeatureGate } from './features.js';
import { Findings } from './findings.js';
import { checkGrants } from './grant-check.js';
import { KeywordCheck } from './keyword-check.js';
import { checkNotifier } from './notifier-check.js';
import { findRelationCycles } from './relation-cycles.js';
import { checkSchema } from './schema-check.js';
import { checkSize } from './size-check.js';
import { checkSource } from './source-check.js';

// The one gate between what users write and the store. The daemon runs it on every write, and the
// CLI runs it first so that it can work offline.

export interface Submission {
  value: unknown;
  lenient: boolean;
}

export interface AdmissionContext {
  catalog: Catalog;
  evalContext: EvalContext;
  /** A service that is stored already, for checks that span objects. */
  storedService?(path: ObjectPath): Manifest | undefined;
  /** Absent where there is no cluster to ask. */
  whyUnavailable?: FeatureGate;
  /** Absent where only the built-in kinds are known. */
  kinds?: KindRegistry;
  /** From `validatorFor`. Definitions and the objects of their kinds need it. */
  validator?: Validator;
  storedObject?(kind: Kind, metadata: Manifest['metadata']): Manifest | undefined;
}

export interface Admission {
  /** One for each submission, in normal form. Only meaningful if there are no errors. */
  manifests: Manifest[];
  /** With those that the submissions define. */
  kinds: KindRegistry;
  errors: IndexedProblem[];
  warnings: IndexedProblem[];
}

export function admitAll(submissions: readonly Submission[], context: AdmissionContext): Admission {
  const admission: Admission = { manifests: [], kinds: context.kinds ?? BUILT_IN, errors: [], warnings: [] };
  const check = ({ value, lenient }: Submission): { manifest: Manifest | undefined; findings: Findings } => {
    const findings = new Findings(lenient);
    const manifest = admit(value, admission.kinds, context, findings);
    if (manifest?.kind === definitionKind.name && findings.errors.length === 0)
      admission.kinds = admission.kinds.with([kindDefinedBy((manifest as Definition).spec)]);
    return { manifest, findings };
  };
  // First, as their objects may stand anywhere among the rest.
  const definitions = new Map(
    submissions.filter(({ value }) => isDefinition(value)).map((one) => [one, check(one)]),
  );
  const seen = new Set<string>();
  submissions.forEach((submission, index) => {
    const { manifest, findings } = definitions.get(submission) ?? check(submission);
    if (manifest) {
      const name = describeObject(manifest);
      if (seen.has(name)) findings.error(['metadata', 'name'], `${name} is declared twice`);
      seen.add(name);
      admission.manifests.push(manifest);
    }
    // One at a time: an object can have more faults than a call can have arguments.
    for (const problem of findings.errors) admission.errors.push({ ...problem, index });
    for (const problem of findings.warnings) admission.warnings.push({ ...problem, index });
  });
  if (admission.errors.length === 0)
    admission.errors.push(...findRelationCycles(admission.manifests, context));
  return admission;
}

function admit(
  value: unknown,
  kinds: KindRegistry,
  context: AdmissionContext,
  findings: Findings,
): Manifest | undefined {
  if (!isRecord(value)) {
    const hint =
      typeof value === 'string' && /^\/[/*]/.test(value) ? '; a comment starts with #, in JSON too' : '';
    findings.error([], `a manifest is a mapping with apiVersion, kind, metadata and spec${hint}`);
    return undefined;
  }
  const { status: _status, orders: _orders, ...declared } = value;
  const kind = checkKind(declared, kinds, findings);
  if (!kind || !checkSize(declared, findings)) return undefined;
  checkSchema(kind, declared, findings);

  // Keywords are checked even beside faults of shape, so that one run lists every error.
  const isNamed = !findings.errors.some(
    ({ path }) => path[0] === 'metadata' && path.length <= 2 && path[1] !== 'labels',
  );
  const manifest = normalForm(kind, declared, isNamed);
  if (isNamed) checkName(kind, declared as unknown as Manifest, findings);
  if (findings.errors.length === 0) checkByKind(kind, manifest, { ...context, kinds }, findings);
  if (kind.hasKeywords) checkKeywords(manifest as Manifest<KeywordSpec>, context, findings);
  if (findings.errors.length === 0 && !kind.apiVersion) checkData(manifest, findings);
  return isNamed ? manifest : undefined;
}

/** For a manifest whose shape is right. It gives an object of a user's kind its defaults. */
function checkByKind(
  kind: Kind,
  manifest: Manifest,
  context: AdmissionContext & { kinds: KindRegistry },
  findings: Findings,
): void {
  const { kinds, validator, whyUnavailable } = context;
  const needsFeature = (path: string[], feature: Feature = 'custom-kinds'): void => {
    const why = whyUnavailable?.(feature);
    if (why) findings.error(path, `this cannot be used yet, as ${why}`);
  };
  if (manifest.metadata.ownerReferences?.length) needsFeature(['metadata', 'ownerReferences']);
  if (SOURCE_KINDS.includes(kind as Kind<Source>)) checkSource(manifest as Source, findings, whyUnavailable);
  if (kind === dnsBackendKind) checkDnsBackend(manifest.spec as DnsBackendSpec, findings);
  if (kind === notifierKind) {
    needsFeature(['kind'], 'notifiers');
    checkNotifier(manifest.spec as NotifierSpec, findings);
  }
  if (kind === userKind && checkGrants(manifest as User, kinds, findings).isLimitedToKinds)
    needsFeature(['spec', 'grants']);
  if (!kind.apiVersion) return;
  needsFeature(['kind']);
  if (!validator) findings.error(['kind'], `a ${kind.name} cannot be used here`);
  else if (kind === definitionKind) checkDefinition(manifest as Definition, kinds, validator, findings);
  else
    manifest.spec = checkCustomSpec(
      kind,
      manifest,
      context.storedObject?.(kind, manifest.metadata),
      validator,
      findings,
    );
}

function checkKind(
  { kind: name, ...fields }: Record<string, unknown>,
  kinds: KindRegistry,
  findings: Findings,
): Kind | undefined {
  const misspelled = Object.keys(fields).find((field) => field.toLowerCase() === 'kind');
  const kind = typeof name === 'string' ? kinds.find(name) : undefined;
  if (kind?.declarable) return kind;
  const names = kinds.all.filter(({ declarable }) => declarable).map((known) => known.name);
  if (kind) findings.error(['kind'], `${kind.name} objects are written by Kedge, and cannot be applied`);
  else if (misspelled) findings.error([misspelled], 'unknown field; did you mean "kind"?');
  else if (typeof name !== 'string' || name === '')
    findings.error(['kind'], `is required: one of ${names.join(', ')}`);
  else if (isCustomVersion(fields.apiVersion))
    findings.error(
      ['kind'],
      `kind "${name}" is not defined${didYouMean(name, names) || '; it needs a valid CustomResourceDefinition, stored or among these files'}`,
    );
  else
    findings.error(
      ['kind'],
      `kind "${name}" is not supported${didYouMean(name, names) || `; use one of ${names.join(', ')}`}`,
    );
  return undefined;
}

function normalForm(kind: Kind, declared: Record<string, unknown>, isNamed: boolean): Manifest {
  const given = (isNamed ? declared.metadata : { name: 'unnamed' }) as Manifest['metadata'];
  const spec = Object.entries(isRecord(declared.spec) ? declared.spec : {}).filter(
    ([, value]) => kind.apiVersion || !isRecord(value) || !isEmpty(value),
  );
  return {
    apiVersion: apiVersionOf(kind),
    kind: kind.name,
    metadata: {
      name: given.name,
      ...(kind.namespaced && { namespace: given.namespace ?? ROOT_NAMESPACE }),
      ...(!isEmpty(given.labels) && { labels: given.labels }),
      ...(!isEmpty(given.annotations) && { annotations: given.annotations }),
      ...(given.ownerReferences && { ownerReferences: given.ownerReferences }),
      ...(given.resourceVersion && { resourceVersion: given.resourceVersion }),
    },
    spec: Object.fromEntries(spec),
  };
}

/** Beyond the schema's rule, a name must be usable in OpenSVC's paths and selectors. */
function checkName(kind: Kind, { metadata: { name, namespace } }: Manifest, findings: Findings): void {
  if (!kind.namespaced) {
    // An overlay cannot tell that a user's kind has none, and gives it one.
    if (namespace && !kind.definition)
      findings.error(['metadata', 'namespace'], `a ${kind.name} has no namespace`);
    return;
  }
  if (kind.definition) return;
  const isRootService = kind === serviceKind && (namespace ?? ROOT_NAMESPACE) === ROOT_NAMESPACE;
  const reserved = [...PATH_KINDS, 'node', ...(isRootService ? ['cluster', 'namespace'] : [])];
  if (reserved.includes(name))
    findings.error(['metadata', 'name'], `"${name}" is reserved; choose another name`);
  if (/^[\d.]+$/.test(name)) findings.error(['metadata', 'name'], 'must hold a letter');
}

function checkData({ spec }: Manifest, findings: Findings): void {
  const { data = {}, binaryData = {} } = spec as DataSpec;
  for (const key of Object.keys(binaryData)) {
    if (Object.hasOwn(data, key)) findings.error(['spec', 'binaryData', key], 'this key is also in data');
  }
}

function checkKeywords(
  manifest: Manifest<KeywordSpec>,
  { catalog, evalContext, whyUnavailable }: AdmissionContext,
  findings: Findings,
): void {
  const spec = findings.errors.length > 0 ? structuredClone(manifest.spec) : manifest.spec;
  for (const { path } of findings.errors) if (path[0] === 'spec') removeField({ spec }, path);
  const { main, nested } = layoutOf(pathOf(manifest).kind);
  for (const id of [main, ENV, LABELS]) {
    if (isRecord(spec[nested]) && id in spec[nested])
      findings.error(['spec', nested, id], `does not belong under ${nested}`);
  }
  const object = configured({ ...manifest, spec });
  const misshapen = findings.errors.map(({ path }) => path.join('\n'));
  new KeywordCheck(new Evaluator(object, evalContext, catalog), findings, whyUnavailable).run();
  // A field that was removed for its shape has been reported once already.
  const fresh = findings.errors.splice(misshapen.length);
  findings.errors.push(...fresh.filter(({ path }) => !misshapen.includes(path.join('\n'))));
}

function removeField(root: Record<string, unknown>, [key = '', ...rest]: string[]): void {
  const child = root[key];
  if (rest.length > 0 && isRecord(child)) removeField(child, rest);
  else delete root[key];
}
