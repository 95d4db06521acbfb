import type { KedgeObject, Manifest } from '../../crds/meta.js';
import { nodeKind } from '../../crds/node.js';
import { admitAll, type Submission } from '../admission/admit.js';
import { describeObject } from '../config/object-path.js';
import { sameSpec } from '../config/sections.js';
import { type IndexedProblem, KedgeError } from '../errors.js';
import { ApplyOutcome } from '../gen/kedge/v1/object_service.js';
import { atRevision, newObject, objectKey, readObject, revised, writeObjects } from '../store/objects.js';
import { sameJson } from '../util/records.js';
import { monotonicNow, sleep } from '../util/time.js';
import { kindNamed } from './addressing.js';
import type { ApiContext } from './context.js';
import { retryingConflicts, STALE_VERSION } from './retry.js';

/** How long an apply waits for a deletion of the same name, so that `delete` then `apply` works. */
const DELETION_WAIT_MS = 10_000;

export interface Applied {
  outcome: ApplyOutcome;
  object: KedgeObject;
  previous: KedgeObject | undefined;
}

export function refusal(problems: IndexedProblem[]): KedgeError {
  const [first] = problems;
  const more = problems.length > 1 ? ` (and ${problems.length - 1} more)` : '';
  const field = first?.path.length ? `${first.path.join('.')}: ` : '';
  return new KedgeError('invalid', `nothing was stored: ${field}${first?.message}${more}`, { problems });
}

export function staleVersion(object: KedgeObject): KedgeError {
  const message = `${describeObject(object)} has changed since that resourceVersion; read it again, or leave the field out`;
  return new KedgeError('conflict', message, { cause: STALE_VERSION });
}

/** What storing the manifest makes of the object. Orders and status are not the manifest's to change. */
function merge(manifest: Manifest, previous: KedgeObject | undefined): Applied {
  const { labels, annotations, resourceVersion } = manifest.metadata;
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
    planned.push(merge(manifest, previous));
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

export async function applyAll(
  api: ApiContext,
  submissions: readonly Submission[],
  { dryRun, signal }: { dryRun: boolean; signal: AbortSignal },
): Promise<{ applied: Applied[]; warnings: IndexedProblem[] }> {
  const { manifests, errors, warnings } = admitAll(submissions, { catalog: api.catalog, site: api.site() });
  if (errors.length > 0) throw refusal(errors);
  const applied = await retryingConflicts(signal, async () => {
    const planned = await plan(api, manifests, signal);
    if (!dryRun) await store(api, planned);
    return planned;
  });
  return { applied, warnings };
}
