import type { DataObject } from '../../../crds/data.js';
import { definitionKind } from '../../../crds/definition.js';
import { findKind, KINDS_WITH_A_HOME } from '../../../crds/index.js';
import type { Kind } from '../../../crds/kind.js';
import { membershipKind } from '../../../crds/membership.js';
import type { KedgeObject, Manifest } from '../../../crds/meta.js';
import { LOCAL_NODE, nodeKind } from '../../../crds/node.js';
import type { KindRegistry } from '../../../crds/registry.js';
import { declaredRevisionOf, type Service, serviceKind } from '../../../crds/service.js';
import { runnableKind } from '../../../crds/volume.js';
import { type AdmissionContext, admitAll, type Submission } from '../../admission/admit.js';
import { validatorFor } from '../../admission/custom-kinds.js';
import { featureGate } from '../../admission/features.js';
import { renameProblems } from '../../admission/renaming.js';
import { shrinkProblems } from '../../admission/shrinking.js';
import { MEMBERSHIP_KEY } from '../../cluster/membership/store.js';
import { holdsData } from '../../config/language/data.js';
import { describeObject, type ObjectPath, pathOf } from '../../config/language/object-path.js';
import { layoutOf, sameSpecOf } from '../../config/language/sections.js';
import { changedKeywords, describeChanges } from '../../config/spec-changes.js';
import { type IndexedProblem, KedgeError } from '../../errors.js';
import { ApplyMode, ApplyOutcome } from '../../gen/kedge/v1/object_service.js';
import { kindsIn } from '../../kinds/defined-kinds.js';
import { ownersFirst } from '../../kinds/owner-order.js';
import type { EventNote } from '../../runtime/controller.js';
import { sealed } from '../../secrets/secret-fields.js';
import {
  atRevision,
  inTransactions,
  newObject,
  objectKey,
  preconditionOn,
  revised,
  storedSize,
} from '../../store/objects.js';
import { own, sameJson } from '../../util/records.js';
import { monotonicNow, sleep } from '../../util/time.js';
import { kindNamed } from '../addressing.js';
import { type AuditedChange, writeAudited } from '../audit.js';
import { catchUp, type WriteContext } from '../context.js';
import { refusal } from '../refusal.js';
import { retryingConflicts, STALE_VERSION } from '../retry.js';
import { definitionsBehind, isDefinitionObject, misfitWarnings } from './definitions.js';
import { decryptInput } from './encrypted-input.js';
import { withDeclaredOwners, withoutOwners } from './owners.js';
import { withRevision } from './revisions.js';
import { hasEndedRollback, rollbackWarning, withoutRollback } from './rollback-end.js';
import { isKeptBySource } from './source-warnings.js';
import { outOfBounds, roleCheck } from './write-access.js';

/** How long an apply waits for a deletion of the same name, so that `delete` then `apply` works. */
const DELETION_WAIT_MS = 10_000;

export interface Applied {
  outcome: ApplyOutcome;
  object: KedgeObject;
  previous: KedgeObject | undefined;
  /** The Revisions that are written and deleted with it. */
  revisions?: KedgeObject[];
}

export interface ApplyOptions {
  mode: ApplyMode;
  signal: AbortSignal;
  dryRun?: boolean;
  /** Is shown what is about to be stored, and may throw to prevent it. */
  beforeCommit?(planned: readonly Applied[]): Promise<void>;
  /** For the audit events: where the change came from, or all that they should say. */
  origin?: string;
  note?: EventNote;
  /** A source puts back what it had applied already. */
  isRevert?: boolean;
  /** Takes the objects from any owners that they have. */
  disowns?: boolean;
}

export const changedBy = (applied: readonly Applied[]): KedgeObject[] =>
  applied.flatMap(({ outcome, object }) => (outcome === ApplyOutcome.UNCHANGED ? [] : object));

export function staleVersion(object: KedgeObject): KedgeError {
  const message = `${describeObject(object)} has changed since that resourceVersion; read it again, or leave the field out`;
  return new KedgeError('conflict', message, { cause: STALE_VERSION });
}

/** What was read from an object, to be changed and written back, must not bring that object back. */
function assertNotDeleted(manifest: Manifest, previous: KedgeObject | undefined, mode: ApplyMode): void {
  if (previous && !previous.metadata.deletionTimestamp) return;
  const state = `${describeObject(manifest)} ${previous ? 'is being' : 'has been'} deleted`;
  if (mode === ApplyMode.EDIT) throw new KedgeError('not-found', `${state}, so nothing was stored`);
  // As in a store's guard, 0 stands for an object that does not exist.
  if (Number(manifest.metadata.resourceVersion ?? 0) === 0) return;
  const message = `${state} since that resourceVersion; to create it anew, leave the field out`;
  throw new KedgeError('conflict', message, { cause: STALE_VERSION });
}

/** A service that is only created is held back, until an ordinary apply lifts that. */
function withHold(applied: Applied, mode: ApplyMode): Applied {
  const { object, previous } = applied;
  if (mode === ApplyMode.CREATE && previous)
    throw new KedgeError(
      'already-exists',
      `${describeObject(previous)} exists already; change it with set, edit or apply`,
    );
  if (!runnableKind(object.kind)) return applied;
  if (mode === ApplyMode.CREATE)
    return { ...applied, object: { ...object, orders: { hold: 'created', unprovisioned: true } } };
  const { hold, unprovisioned: _, nodes: _nodes, ...orders } = (object as Service).orders ?? {};
  if (mode === ApplyMode.EDIT || hold !== 'created') return applied;
  return { ...applied, outcome: ApplyOutcome.CONFIGURED, object: revised(object, { orders }) };
}

/** Any node may come to read the object, so in a cluster it is recorded which one "this node" is. */
function withHome(applied: Applied, api: WriteContext): Applied {
  const { object, previous } = applied;
  const members = api.mirror.get(membershipKind, MEMBERSHIP_KEY)?.spec.members;
  if (previous || !members || !KINDS_WITH_A_HOME.includes(object.kind)) return applied;
  const candidates = [api.homeNode ?? api.evalContext().nodename, ...Object.keys(members)];
  const canRunIt = (node: string): boolean =>
    node in members && !(runnableKind(object.kind) && members[node]?.isWitness);
  return {
    ...applied,
    object: { ...object, metadata: { ...object.metadata, homeNode: candidates.find(canRunIt) } },
  };
}

function withHistory(
  applied: Applied,
  api: WriteContext,
  { origin: commit, isRevert }: ApplyOptions,
): Applied {
  const [object, previous] = [applied.object as Service, applied.previous as Service | undefined];
  if (object.kind !== serviceKind.name || object.metadata.scalerUid || object.spec === previous?.spec)
    return applied;
  // A node of the first release could not edit a service whose metadata lists revisions.
  if (featureGate(api.mirror.list(nodeKind))('rollouts') && !previous?.metadata.revisions) return applied;
  // An edit that a source puts back must not bring back the build that was taken back.
  const isPassing =
    isRevert || (!commit && previous?.orders?.rollout?.pin && isKeptBySource(previous, api.mirror));
  const { service, revisions } = withRevision(
    isPassing ? object : withoutRollback(object),
    previous,
    { by: api.caller.name, commit },
    api.mirror,
  );
  return { ...applied, object: service, revisions };
}

/** What storing the manifest makes of the object. Orders and status are not the manifest's to change. */
function merge(kind: Kind, manifest: Manifest, previous: KedgeObject | undefined): Applied {
  const { labels, annotations, resourceVersion } = manifest.metadata;
  if (!previous)
    return {
      outcome: ApplyOutcome.CREATED,
      object: newObject(kind, manifest.metadata, manifest.spec),
      previous,
    };
  // Even one that is alike, as it would otherwise be given the manifest's owners.
  if (resourceVersion === '0' && manifest.metadata.ownerReferences) throw staleVersion(previous);
  const keepsSpec = sameSpecOf(previous, manifest);
  if (
    keepsSpec &&
    sameJson(previous.metadata.labels, labels) &&
    sameJson(previous.metadata.annotations, annotations)
  ) {
    return { outcome: ApplyOutcome.UNCHANGED, object: previous, previous };
  }
  if (resourceVersion && resourceVersion !== previous.metadata.resourceVersion) throw staleVersion(previous);
  const next = keepsSpec ? previous : revised(previous, { spec: manifest.spec });
  return {
    outcome: ApplyOutcome.CONFIGURED,
    object: { ...next, apiVersion: manifest.apiVersion, metadata: { ...next.metadata, labels, annotations } },
    previous,
  };
}

/** Reads the mirror, which must have caught up. The write is conditional on what was read. */
async function plan(
  api: WriteContext,
  manifests: readonly Manifest[],
  kinds: KindRegistry,
  options: ApplyOptions,
): Promise<Applied[]> {
  const { mode, signal } = options;
  const giveUpAt = monotonicNow() + DELETION_WAIT_MS;
  const read = (manifest: Manifest) =>
    api.mirror.get(kindNamed(manifest.kind, kinds), objectKey(manifest.metadata));
  const planned: Applied[] = [];
  const denials: IndexedProblem[] = [];
  const dataRisks: IndexedProblem[] = [];
  const beyondRole = roleCheck(api);
  for (const [index, manifest] of manifests.entries()) {
    let previous = read(manifest);
    assertNotDeleted(manifest, previous, mode);
    while (previous?.metadata.deletionTimestamp) {
      if (monotonicNow() > giveUpAt) {
        throw new KedgeError(
          'precondition',
          `${describeObject(previous)} is still being deleted; apply it once it has gone, which \`delete --force\` hastens`,
        );
      }
      await sleep(20, signal);
      previous = read(manifest);
    }
    if (!previous && manifest.kind === nodeKind.name) {
      throw refusal([
        { index, path: ['metadata', 'name'], message: 'there is no such node; a node registers itself' },
      ]);
    }
    const next = sealed(manifest, previous, api.vault);
    denials.push(...beyondRole(next, previous).map((problem) => ({ ...problem, index })));
    dataRisks.push(
      ...[shrinkProblems, renameProblems]
        .flatMap((check) => check(next, previous, admissionContext(api)))
        .map((problem) => ({ ...problem, index })),
    );
    const merged = merge(kindNamed(next.kind, kinds), next, previous);
    planned.push(withHistory(withHome(withHold(merged, mode), api), api, options));
  }
  if (denials.length > 0) throw refusal(denials, 'denied');
  if (dataRisks.length > 0) throw refusal(dataRisks);
  return options.disowns ? planned.map(withoutOwners) : withDeclaredOwners(api, kinds, manifests, planned);
}

/** Names only: the values may be secret. */
function changesOf(object: KedgeObject, previous: KedgeObject): string[] {
  const { kind } = pathOf(object);
  const keywords = findKind(object.kind)?.hasKeywords
    ? changedKeywords(previous.spec, object.spec, layoutOf(kind))
    : [];
  const [before = {}, after = {}] = [previous, object].map(({ spec }: DataObject) =>
    holdsData(kind) ? { ...spec.data, ...spec.binaryData } : {},
  );
  const keys = Object.keys({ ...before, ...after }).filter((key) => own(before, key) !== own(after, key));
  return [...keywords, ...keys.map((key) => `data.${key}`)];
}

function auditOf({ object, previous, revisions }: Applied, { note, origin }: ApplyOptions): AuditedChange {
  const from = origin ? ` from ${origin}` : '';
  if (note) return { object, with: revisions, ...note };
  if (!previous) return { object, with: revisions, reason: 'Created', message: `Created${from}.` };
  const changes = changesOf(object, previous);
  const revision = revisions ? `Revision ${declaredRevisionOf(object as Service)}` : 'It';
  const what = changes.length > 0 ? ` ${revision} changes ${describeChanges(changes)}.` : '';
  const ends = hasEndedRollback(object, previous) ? ' That ends the rollback.' : '';
  return {
    object,
    with: revisions,
    reason: 'Configured',
    message: `Changed${from}; now at generation ${object.metadata.generation}.${what}${ends}`,
  };
}

async function commit(
  api: WriteContext,
  planned: Applied[],
  kinds: KindRegistry,
  options: ApplyOptions,
): Promise<void> {
  // A cluster stores a large apply in parts, and no part may need a later one.
  const changed = ownersFirst(
    planned
      .filter(({ outcome }) => outcome !== ApplyOutcome.UNCHANGED)
      .sort((a, b) => Number(isDefinitionObject(b.object)) - Number(isDefinitionObject(a.object))),
    ({ object }) => object,
  );
  const definitions = new Map(
    definitionsBehind(
      planned.map(({ object }) => object),
      kinds,
      api.mirror,
    ).map((one) => [one.spec.names.kind, one]),
  );
  const sizeOf = ({ object, revisions = [] }: Applied): number =>
    [object, ...revisions].reduce((sum, one) => sum + storedSize(one), 0);
  // Each change takes its audit event and its revisions along, and may be conditional on a definition or a lease.
  const least = definitions.size > 0 || api.lease ? 3 : 2;
  const weight = changed.reduce(
    (most, { revisions = [] }) => Math.max(most, least + revisions.length),
    least,
  );
  for (const batch of inTransactions(api.store, changed, sizeOf, weight)) {
    const needed = [...new Set(batch.flatMap(({ object }) => definitions.get(object.kind) ?? []))];
    const revision = await writeAudited(
      api,
      batch.map((applied) => auditOf(applied, options)),
      needed.map((one) => preconditionOn(definitionKind, objectKey(one.metadata), one)),
    );
    for (const applied of batch) {
      applied.object = atRevision(applied.object, revision);
      if (isDefinitionObject(applied.object)) definitions.set(applied.object.spec.names.kind, applied.object);
    }
  }
}

export function admissionContext(api: WriteContext): AdmissionContext {
  const storedService = (path: ObjectPath) =>
    path.kind === serviceKind.short && api.caller.has('guest', path.namespace, serviceKind.name)
      ? api.mirror.get(serviceKind, objectKey(path))
      : undefined;
  return {
    catalog: api.catalog,
    evalContext: api.evalContext(),
    storedService,
    kinds: kindsIn(api.mirror),
    storedObject: (kind, metadata) =>
      api.caller.has('guest', metadata.namespace, kind.name)
        ? api.mirror.get(kind, objectKey(metadata))
        : undefined,
    whyUnavailable: featureGate(api.mirror.list(nodeKind)),
  };
}

export async function applyAll(
  api: WriteContext,
  submissions: readonly Submission[],
  options: ApplyOptions,
): Promise<{ applied: Applied[]; warnings: IndexedProblem[] }> {
  const { dryRun, signal, beforeCommit } = options;
  const trespasses = outOfBounds(api, submissions);
  if (trespasses.length > 0) throw refusal(trespasses, 'denied');
  const validator = await validatorFor(submissions);
  await catchUp(api, signal);
  const admission = admitAll(submissions, { ...admissionContext(api), validator });
  if (admission.errors.length > 0) throw refusal(admission.errors);
  const { warnings, kinds } = admission;
  const manifests = (await decryptInput(api, admission.manifests)).map((manifest) => {
    const isLocalNode = manifest.kind === nodeKind.name && manifest.metadata.name === LOCAL_NODE;
    return isLocalNode
      ? { ...manifest, metadata: { ...manifest.metadata, name: api.evalContext().nodename } }
      : manifest;
  });
  let attempts = 0;
  const applied = await retryingConflicts(signal, async () => {
    if (++attempts > 1) await catchUp(api, signal);
    const planned = await plan(api, manifests, kinds, options);
    await beforeCommit?.(planned);
    if (!dryRun) await commit(api, planned, kinds, options);
    return planned;
  });
  const endings = applied.flatMap(({ object, previous }, index) => {
    const message = rollbackWarning(object, previous);
    return message ? { index, path: [], message } : [];
  });
  return { applied, warnings: [...warnings, ...endings, ...misfitWarnings(applied, api.mirror, validator)] };
}
