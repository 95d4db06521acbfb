import type { Manifest } from '../../crds/meta.js';
import { type AdmissionContext, admitAll } from '../admission/admit.js';
import type { IndexedProblem } from '../errors.js';
import { compareText } from '../util/text.js';
import type { Decoded, Diagnostic, SourceDocument } from './document.js';

export interface Loaded {
  documents: SourceDocument[];
  /** One for each document, if `isValid`. */
  manifests: Manifest[];
  /** Sorted by file and line. */
  diagnostics: Diagnostic[];
  isValid: boolean;
}

/** Gives problems, the daemon's or our own, the file and line of their field. */
export function locateProblems(
  problems: readonly IndexedProblem[],
  documents: readonly SourceDocument[],
  severity: Diagnostic['severity'],
): Diagnostic[] {
  return problems.map(({ index, path, message }) => {
    const document = documents[index];
    if (document?.placeOf) return { severity, ...document.placeOf(path), message, declaredIn: document.file };
    return {
      severity,
      file: document?.file ?? '',
      line: document?.lineOf(path),
      key: document?.nameOf(path),
      message,
    };
  });
}

/** Checks every decoded document, and gathers all that is wrong with any of them. */
export function checkDocuments(
  { documents, diagnostics: unreadable }: Decoded,
  context: AdmissionContext,
): Loaded {
  const { manifests, errors, warnings } = admitAll(documents, context);
  const diagnostics = [
    ...unreadable,
    ...locateProblems(errors, documents, 'error'),
    ...locateProblems(warnings, documents, 'warning'),
  ].sort((a, b) => compareText(a.file, b.file) || (a.line ?? 0) - (b.line ?? 0));
  return {
    documents,
    manifests,
    diagnostics,
    isValid: diagnostics.every(({ severity }) => severity !== 'error'),
  };
}
