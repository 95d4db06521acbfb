import type { ActiveCondition } from '../../crds/conditions.js';
import { type Source, shortRevision } from '../../crds/source.js';
import { hasCode, Interrupted, KedgeError, messageOf } from '../../src/errors.js';
import { type Diagnostic, formatDiagnostic, type SourceDocument } from '../../src/manifest/document.js';
import { locateProblems } from '../../src/manifest/load.js';
import { AmbiguousRef } from '../../src/sources/git-refs.js';
import { BadRevision, DamagedCopy } from '../../src/sources/snapshot.js';
import { capitalize } from '../../src/util/text.js';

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

/** Why a revision was not applied. Throws again what is no fault of the revision's. */
export function failureOf(error: unknown, revision: string, documents: readonly SourceDocument[]): Failure {
  if (error instanceof Interrupted || hasCode(error, 'conflict')) throw error;
  if (error instanceof Refused) return error.failure;
  if (error instanceof KedgeError && error.problems.length > 0 && documents.length > 0) {
    return invalidRevision(revision, locateProblems(error.problems, documents, 'error'));
  }
  return { reason: 'ApplyFailed', message: `Cannot apply: ${messageOf(error)}` };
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
