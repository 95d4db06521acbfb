import { isCustomVersion } from '../../crds/definition.js';
import { type GitSpec, type InventoryEntry, type Source, shortRevision } from '../../crds/source.js';
import { LIMITS } from '../../src/limits.js';
import type { Diagnostic, SourceDocument } from '../../src/manifest/document.js';
import type { RevisionReader } from '../../src/sources/revision-reader.js';
import { coverOf, type Snapshot } from '../../src/sources/snapshot.js';
import { isRecord } from '../../src/util/records.js';
import { invalidRevision, MOST_PROBLEMS, Refused, refusedRevision } from './condition.js';
import { idOf, type Pruning } from './inventory.js';

// The reasons to refuse a revision, beside a manifest that is not valid. Each throws Refused.

function assertWithinLimit(revision: string, documents: readonly SourceDocument[]): void {
  if (documents.length <= LIMITS.sourceObjects) return;
  throw new Refused(
    refusedRevision(
      revision,
      `it has more than the limit of ${LIMITS.sourceObjects} objects; share them among several sources`,
    ),
  );
}

/** An overlay lists its files, so nothing in them is passed over. */
function unaskedFor({ value, file, lineOf }: SourceDocument): Diagnostic[] {
  if (!isRecord(value) || !isCustomVersion(value.apiVersion)) return [];
  return [
    {
      severity: 'error',
      file,
      line: lineOf(['apiVersion']),
      message: 'for this kind, the source needs custom_kinds: true',
    },
  ];
}

/** An owner's end would delete the object past every guard on pruning, and while it is still declared. */
function ownersIn({ value, file, lineOf }: SourceDocument): Diagnostic[] {
  if (!isRecord(value) || !isRecord(value.metadata) || !value.metadata.ownerReferences) return [];
  const message =
    "metadata.ownerReferences: a source's objects have no owners, as the source prunes them itself";
  return [{ severity: 'error', file, line: lineOf(['metadata', 'ownerReferences']), message }];
}

/** The documents of a revision, all of whose files must be readable. */
export async function documentsOf(
  snapshot: Snapshot,
  reader: RevisionReader,
  inventory: readonly InventoryEntry[],
  { custom_kinds }: Source['spec'],
  signal: AbortSignal,
): Promise<SourceDocument[]> {
  const { documents, diagnostics } = await reader.read(
    snapshot,
    new Set(inventory.map(({ file }) => file)),
    signal,
    custom_kinds,
  );
  const faults = [
    ...diagnostics,
    ...documents.flatMap(ownersIn),
    ...(custom_kinds ? [] : documents.flatMap(unaskedFor)),
  ];
  if (faults.length > 0) throw new Refused(invalidRevision(snapshot.revision, faults));
  assertWithinLimit(snapshot.revision, documents);
  return documents;
}

/** What is only excluded has not been removed, so it is let go as it runs. */
export const isExcluded = (snapshot: Snapshot, { file }: InventoryEntry): boolean =>
  coverOf(snapshot, file)?.why === 'excluded';

export function assertRemovedOnPurpose(
  snapshot: Snapshot,
  reader: RevisionReader,
  { doomed }: Pruning,
): void {
  const doubts = doomed.flatMap((entry): Diagnostic[] => {
    const doubt = reader.doubtAbout(snapshot, entry);
    const message = `${idOf(entry)} would be deleted only because ${doubt}; to delete it, remove its manifest`;
    return doubt ? [{ severity: 'error', file: entry.file, message }] : [];
  });
  if (doubts.length > 0) throw new Refused(invalidRevision(snapshot.revision, doubts));
}

/** A confirmation counts once, for the request that carries it, and only for the revision that it names. */
export function assertNoMassDeletion(
  { metadata, orders, status }: Source,
  revision: string,
  { isMass, doomed, total }: Pruning,
): void {
  const confirmed = orders?.request?.id === status?.request?.id ? undefined : orders?.request?.confirm;
  if (!isMass || (confirmed && revision.startsWith(confirmed))) return;
  const short = shortRevision(revision);
  const mismatch = confirmed ? `${confirmed} was confirmed, but is not the newest revision. ` : '';
  const remedy = `if that is meant, run \`kedge sync ${metadata.name} --confirm ${short}\``;
  throw new Refused({
    reason: 'MassDeletion',
    message: `${mismatch}${short} is held back, as it would delete ${doomed.length} of ${total} objects; ${remedy}`,
    problems: doomed.slice(0, MOST_PROBLEMS).map((entry) => `would delete ${idOf(entry)}`),
  });
}

/**
 * A source may declare itself. If this revision points it at another origin, gives a name for that
 * step, unless the step is among those just taken.
 */
export function redirectionBy(
  { kind, metadata, spec }: Source,
  revision: string,
  documents: readonly SourceDocument[],
  taken: ReadonlySet<string>,
): string | undefined {
  const originOf = ({ url, ref, path }: Partial<GitSpec>): string => [url, ref, path].join('\n');
  const own = documents
    .map(({ value }) => value as Partial<Source> | null)
    .find((one) => one?.kind === kind && one.metadata?.name === metadata.name);
  if (!own || originOf(own.spec ?? {}) === originOf(spec)) return undefined;
  const step = `${originOf(spec)}\n${revision}`;
  if (!taken.has(step)) return step;
  throw new Refused(
    refusedRevision(
      revision,
      'it points this source at a revision that points it back; declare the new url, ref or path there too',
    ),
  );
}
