import { type ActiveCondition, currentCondition } from '../../crds/conditions.js';
import { findKind } from '../../crds/index.js';
import { type InventoryEntry, SOURCE_KINDS, type Source, shortRevision } from '../../crds/source.js';
import { messageOf } from '../../src/errors.js';
import { type Diagnostic, formatDiagnostic } from '../../src/manifest/document.js';
import { AmbiguousRef } from '../../src/sources/git-refs.js';
import { BadRevision, DamagedCopy } from '../../src/sources/snapshot.js';
import { capitalize, plural } from '../../src/util/text.js';
import { idOf, isFrozen, type Lookup } from './inventory.js';

/** Why the latest look at a source did not end in an applied revision. */
export interface Failure {
  reason: 'FetchFailed' | 'AmbiguousRef' | 'InvalidRevision' | 'MassDeletion' | 'Conflict' | 'ApplyFailed';
  message: string;
  problems?: string[];
}

/** A revision is not applied, for a reason that its source's status gives. */
export class Refused extends Error {
  constructor(readonly failure: Failure) {
    super(failure.message);
  }
}

export const MOST_PROBLEMS = 20;

export function firstProblems(diagnostics: readonly Diagnostic[]): string[] {
  return diagnostics.slice(0, MOST_PROBLEMS).map(formatDiagnostic);
}

export function refusedRevision(revision: string, why: string): Failure {
  return { reason: 'InvalidRevision', message: `${shortRevision(revision)} is refused: ${why}` };
}

export function invalidRevision(revision: string, diagnostics: readonly Diagnostic[]): Failure {
  const problems = firstProblems(diagnostics);
  const more = diagnostics.length > 1 ? ` (and ${diagnostics.length - 1} more)` : '';
  return { ...refusedRevision(revision, `${problems[0]}${more}`), problems };
}

/** Why a source's files could not be had. */
export function unreadable({ spec }: Source, error: unknown): Failure {
  if (error instanceof BadRevision) return refusedRevision(error.revision, error.message);
  if (error instanceof AmbiguousRef) return { reason: 'AmbiguousRef', message: error.message };
  if (error instanceof DamagedCopy) return { reason: 'FetchFailed', message: capitalize(error.message) };
  const origin = 'url' in spec ? spec.url : spec.path;
  return { reason: 'FetchFailed', message: `Cannot read ${origin}: ${messageOf(error)}` };
}

export function conditionOfFailure(
  { reason, message }: Failure,
  { appliedRevision, lastSuccessTime }: { appliedRevision?: string; lastSuccessTime?: string },
  recallFailure: string | undefined,
): ActiveCondition {
  const stays = appliedRevision
    ? `${shortRevision(appliedRevision)} stays applied; the last success was at ${lastSuccessTime}`
    : 'Nothing is applied';
  const unguarded = recallFailure
    ? ` That revision cannot be read (${recallFailure}), so changes by hand are not put back.`
    : '';
  return { phase: 'stalled', reason, message: `${message.replace(/(?<![.?])$/, '.')} ${stays}.${unguarded}` };
}

function conditionOfEntry(entry: InventoryEntry, lookup: Lookup): ActiveCondition | undefined {
  const object = lookup(entry);
  const condition = object && currentCondition(object);
  if (condition?.phase === 'stalled') return condition;
  if (entry.leaving && isFrozen(object))
    return {
      phase: 'stalled',
      reason: 'Frozen',
      message: 'It has been removed, and is pruned once it is unfrozen.',
    };
  if (entry.leaving) return { phase: 'reconciling', reason: 'Pruning', message: 'Being deleted.' };
  const reports = findKind(entry.kind)?.hasStatus;
  if (object && (!reports || condition?.phase === 'ready' || condition?.phase === 'held')) return undefined;
  return condition ?? { phase: 'reconciling', reason: 'Pending', message: '' };
}

/** A source is Ready when what it applied is. What an operator has stopped or frozen counts as that. */
export function conditionOfInventory(
  inventory: readonly InventoryEntry[],
  revision: string | undefined,
  lookup: Lookup,
): ActiveCondition {
  const applied = `Applied ${shortRevision(revision)}`;
  // A source may declare itself, and cannot wait for its own readiness.
  const isSource = ({ kind }: InventoryEntry): boolean => SOURCE_KINDS.some(({ name }) => name === kind);
  const open = inventory
    .filter((entry) => !isSource(entry) || entry.leaving)
    .flatMap((entry) => {
      const condition = conditionOfEntry(entry, lookup);
      return condition ? { entry, condition } : [];
    });
  const stalled = open.find(({ condition }) => condition.phase === 'stalled');
  if (stalled)
    return {
      phase: 'stalled',
      reason: 'ObjectStalled',
      message: `${applied}, but ${idOf(stalled.entry)} is stalled: ${stalled.condition.message}`,
    };
  // No count, which would cost a write for each object that gets there.
  if (open.length > 0)
    return { phase: 'reconciling', reason: 'Progressing', message: `${applied}; waiting for its objects.` };
  return { phase: 'ready', reason: 'Applied', message: `${applied}: ${plural(inventory.length, 'object')}.` };
}
