import type { InventoryEntry, Source } from '../../crds/source.js';
import { describeObject } from '../../src/config/language/object-path.js';
import { ApplyMode, ApplyOutcome } from '../../src/gen/kedge/v1/object_service.js';
import { RemovalFate } from '../../src/gen/kedge/v1/source_service.js';
import { kindIn } from '../../src/kinds/defined-kinds.js';
import type { SourceDocument } from '../../src/manifest/document.js';
import { locateProblems } from '../../src/manifest/load.js';
import type { SourcePreview, WriteServices } from '../../src/operations/context.js';
import { applyAll, changedBy } from '../../src/operations/objects/apply.js';
import { DataUsers, isData, lostKeyWarnings } from '../../src/operations/objects/data-users.js';
import type { Reader } from '../../src/runtime/controller.js';
import { Overlay } from '../../src/runtime/overlay.js';
import { RevisionReader } from '../../src/sources/revision-reader.js';
import type { Snapshot } from '../../src/sources/snapshot.js';
import { markedForDeletion, objectKey } from '../../src/store/objects.js';
import { callerOf, writeContextOf } from './caller.js';
import { type Failure, failureOf, firstProblems, Refused } from './condition.js';
import { conflictOver, fatesOf, ownersAmong } from './handover.js';
import { idOf, isFrozen, isPrunable, type Lookup, planPruning } from './inventory.js';
import { assertNoMassDeletion, assertRemovedOnPurpose, documentsOf, isExcluded } from './prune-guards.js';

// A sync's checks and decisions for one revision, with nothing written.

export function refusedPreview(revision: string, failure: Failure): SourcePreview {
  const refusal = { ...failure, problems: failure.problems ?? [] };
  return { revision, changed: [], removals: [], writes: [], warnings: [], refusal };
}

const lookupIn =
  (reader: Reader): Lookup =>
  (entry) => {
    const kind = kindIn(reader, entry.kind);
    const object = kind && reader.get(kind, objectKey(entry));
    return object?.metadata.uid === entry.uid ? object : undefined;
  };

function removalsOf(
  source: Source,
  snapshot: Snapshot,
  { declared, others, lookup }: { declared: ReadonlySet<string>; others: Source[]; lookup: Lookup },
): SourcePreview['removals'] {
  const [handover, owners, caller] = [fatesOf(source, others, true), ownersAmong(others), callerOf(source)];
  const takerOf = (entry: InventoryEntry): string => {
    const [fate, owner] = [handover(entry), owners.get(idOf(entry))];
    return fate.type === 'moving' ? fate.to : owner ? describeObject(owner) : '';
  };
  return (source.status?.inventory ?? []).flatMap((entry) => {
    const object = lookup(entry);
    if (!object || object.metadata.deletionTimestamp || declared.has(idOf(entry))) return [];
    const taker = takerOf(entry);
    const byPrecedence: [unknown, RemovalFate][] = [
      [taker, RemovalFate.MOVES],
      [!entry.leaving && isExcluded(snapshot, entry), RemovalFate.EXCLUDED],
      [!source.spec.prune, RemovalFate.PRUNE_IS_OFF],
      [
        !isPrunable(entry, source.spec, lookup) || !caller.has('admin', entry.namespace),
        RemovalFate.PROTECTED,
      ],
      [isFrozen(object), RemovalFate.PRUNED_ONCE_THAWED],
    ];
    return {
      object,
      fate: byPrecedence.find(([applies]) => applies)?.[1] ?? RemovalFate.PRUNED,
      taker,
      users: [],
    };
  });
}

function refusalBy(check: () => void): Failure | undefined {
  try {
    check();
    return undefined;
  } catch (error) {
    if (error instanceof Refused) return error.failure;
    throw error;
  }
}

export async function dryRun(
  source: Source,
  { snapshot, others }: { snapshot: Snapshot; others: Source[] },
  services: WriteServices,
  signal: AbortSignal,
): Promise<SourcePreview> {
  const { mirror, catalog } = services;
  const [{ revision }, reader, lookup] = [snapshot, new RevisionReader(), lookupIn(mirror)];
  const inventory = source.status?.inventory ?? [];
  let documents: SourceDocument[] = [];
  try {
    documents = await documentsOf(snapshot, reader, inventory, source.spec, signal);
    const options = { mode: ApplyMode.UNSPECIFIED, dryRun: true, disowns: true, signal };
    const { applied, warnings } = await applyAll(writeContextOf(source, services), documents, options);
    const declared = new Set(applied.map(({ object }) => describeObject(object)));
    const looked = inventory.filter((entry) => !isExcluded(snapshot, entry));
    const pruning = planPruning(looked, declared, source.spec, lookup);
    const changed = applied.filter(({ outcome }) => outcome !== ApplyOutcome.UNCHANGED);
    const refusal =
      conflictOver(declared, others)?.failure ??
      refusalBy(() => assertRemovedOnPurpose(snapshot, reader, pruning));
    if (refusal) return { ...refusedPreview(revision, refusal), changed };

    const removals = removalsOf(source, snapshot, { declared, others, lookup });
    const pruned = removals.flatMap(({ object, fate }) => (fate === RemovalFate.PRUNED ? object : []));
    const writes = [...changedBy(applied), ...pruned.map(markedForDeletion)];
    const users = new DataUsers(new Overlay(mirror, writes), services.evalContext(), catalog);
    const held = refusalBy(() => assertNoMassDeletion(source, revision, pruning));
    return {
      revision,
      changed,
      writes,
      removals: removals.map((one) =>
        one.fate === RemovalFate.PRUNED && isData(one.object) ? { ...one, users: users.of(one.object) } : one,
      ),
      warnings: firstProblems(
        locateProblems([...lostKeyWarnings(services, applied, pruned), ...warnings], documents, 'warning'),
      ),
      // Its problems would only list the removals again.
      refusal: held && { ...held, problems: [] },
    };
  } catch (error) {
    return refusedPreview(revision, failureOf(error, revision, documents));
  }
}
