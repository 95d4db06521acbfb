import { type KedgeObject, type Manifest, UP_ANNOTATION } from '../../crds/meta.js';
import { LOCAL_NODE, nodeKind } from '../../crds/node.js';
import { type Service, serviceKind } from '../../crds/service.js';
import { type AdmissionContext, admitAll, type Submission } from '../admission/admit.js';
import { describeObject, type ObjectPath } from '../config/object-path.js';
import { sameSpec } from '../config/sections.js';
import { type IndexedProblem, KedgeError } from '../errors.js';
import { ApplyMode, ApplyOutcome } from '../gen/kedge/v1/object_service.js';
import { sealed } from '../secrets/secret-fields.js';
import { atRevision, newObject, objectKey, readObject, revised, writeObjects } from '../store/objects.js';
import { sameJson } from '../util/records.js';
import { monotonicNow, sleep } from '../util/time.js';
import { kindNamed } from './addressing.js';
import { type ApiContext, catchUp } from './context.js';
import { importCryptData } from './crypt-import.js';
import { refusal } from './refusal.js';
import { retryingConflicts, STALE_VERSION } from './retry.js';

/** How long an apply waits for a deletion of the same name, so that `delete` then `apply` works. */
const DELETION_WAIT_MS = 10_000;

export interface Applied {
  outcome: ApplyOutcome;
  object: KedgeObject;
  previous: KedgeObject | undefined;
}

export function staleVersion(object: KedgeObject): KedgeError {
  const message = `${describeObject(object)} has changed since that resourceVersion; read it again, or leave the field out`;
  return new KedgeError('conflict', message, { cause: STALE_VERSION });
}

/** A service that is only created is held back, until an ordinary apply lifts that. */
function withHold(applied: Applied, mode: ApplyMode): Applied {
  const { object, previous } = applied;
  if (mode === ApplyMode.CREATE && previous)
    throw new KedgeError(
      'already-exists',
      `${describeObject(previous)} exists already; change it with set, edit or apply`,
    );
  if (object.kind !== serviceKind.name) return applied;
  if (mode === ApplyMode.CREATE)
    return { ...applied, object: { ...object, orders: { hold: 'created', unprovisioned: true } } };
  const { hold, unprovisioned: _, ...orders } = (object as Service).orders ?? {};
  if (mode === ApplyMode.EDIT || hold !== 'created') return applied;
  return { ...applied, outcome: ApplyOutcome.CONFIGURED, object: revised(object, { orders }) };
}

/** What storing the manifest makes of the object. Orders and status are not the manifest's to change. */
function merge(manifest: Manifest, previous: KedgeObject | undefined): Applied {
  const { labels, resourceVersion } = manifest.metadata;
  const owner = previous?.metadata.annotations?.[UP_ANNOTATION];
  const annotations = owner
    ? { [UP_ANNOTATION]: owner, ...manifest.metadata.annotations }
    : manifest.metadata.annotations;
  if (!previous)
    return {
      outcome: ApplyOutcome.CREATED,
      object: newObject(kindNamed(manifest.kind), manifest.metadata, manifest.spec),
      previous,
    };
  const keepsSpec = sameSpec(previous.spec, manifest.spec);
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
    object: { ...next, metadata: { ...next.metadata, labels, annotations } },
    previous,
  };
}

async function plan(
  api: ApiContext,
  manifests: readonly Manifest[],
  mode: ApplyMode,
  signal: AbortSignal,
): Promise<Applied[]> {
  const giveUpAt = monotonicNow() + DELETION_WAIT_MS;
  const read = (manifest: Manifest) =>
    readObject(api.store, kindNamed(manifest.kind), objectKey(manifest.metadata));
  const planned: Applied[] = [];
  for (const [index, manifest] of manifests.entries()) {
    let previous = await read(manifest);
    while (previous?.metadata.deletionTimestamp) {
      if (monotonicNow() > giveUpAt) {
        throw new KedgeError(
          'precondition',
          `${describeObject(previous)} is still being deleted; apply it once it has gone`,
        );
      }
      await sleep(20, signal);
      previous = await read(manifest);
    }
    if (!previous && manifest.kind === nodeKind.name) {
      throw refusal([
        { index, path: ['metadata', 'name'], message: 'there is no such node; a node registers itself' },
      ]);
    }
    planned.push(withHold(merge(sealed(manifest, previous, api.vault), previous), mode));
  }
  return planned;
}

async function store(api: ApiContext, planned: Applied[]): Promise<void> {
  const changed = planned.filter(({ outcome }) => outcome !== ApplyOutcome.UNCHANGED);
  const batchSize = Math.min(changed.length, api.store.maxOperations);
  for (let from = 0; from < changed.length; from += batchSize) {
    const batch = changed.slice(from, from + batchSize);
    const revision = await writeObjects(
      api.store,
      batch.map(({ object }) => object),
    );
    for (const applied of batch) {
      applied.object = atRevision(applied.object, revision);
      const [reason, message] = applied.previous
        ? ['Configured', `Changed; now at generation ${applied.object.metadata.generation}.`]
        : ['Created', 'Created.'];
      api.events.record(applied.object, { type: 'Normal', reason, message });
    }
  }
}

export function admissionContext(api: ApiContext): AdmissionContext {
  const storedService = (path: ObjectPath) =>
    path.kind === serviceKind.short ? api.mirror.get(serviceKind, objectKey(path)) : undefined;
  return { catalog: api.catalog, site: api.site(), storedService };
}

export async function applyAll(
  api: ApiContext,
  submissions: readonly Submission[],
  { dryRun = false, mode, signal }: { dryRun?: boolean; mode: ApplyMode; signal: AbortSignal },
): Promise<{ applied: Applied[]; warnings: IndexedProblem[] }> {
  await catchUp(api, signal);
  const admission = admitAll(submissions, admissionContext(api));
  if (admission.errors.length > 0) throw refusal(admission.errors);
  const { warnings } = admission;
  const manifests = importCryptData(api, admission.manifests).map((manifest) => {
    const isLocalNode = manifest.kind === nodeKind.name && manifest.metadata.name === LOCAL_NODE;
    return isLocalNode
      ? { ...manifest, metadata: { ...manifest.metadata, name: api.site().nodename } }
      : manifest;
  });
  const applied = await retryingConflicts(signal, async () => {
    const planned = await plan(api, manifests, mode, signal);
    if (!dryRun) await store(api, planned);
    return planned;
  });
  return { applied, warnings };
}
