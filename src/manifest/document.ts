import type { Submission } from '../admission/admit.js';

/** One object read from a file, not yet checked. */
export interface SourceDocument extends Submission {
  file: string;
  /** The line of a field, or of the nearest field around it that the file holds. */
  lineOf(path: readonly string[]): number;
  /** A field as the file's own syntax names it. */
  nameOf(path: readonly string[]): string;
}

/** An error or a warning, and where it is. */
export interface Diagnostic {
  severity: 'error' | 'warning';
  file: string;
  line?: number;
  key?: string;
  message: string;
}

export interface Decoded {
  documents: SourceDocument[];
  diagnostics: Diagnostic[];
}

/** A fault that stops the reading of a file or a document. */
export class SyntaxFault extends Error {
  constructor(
    readonly line: number | undefined,
    message: string,
  ) {
    super(message);
  }

  in(file: string): Diagnostic {
    return { severity: 'error', file, line: this.line, message: this.message };
  }
}

export function formatDiagnostic({ severity, file, line, key, message }: Diagnostic): string {
  return `${file}${line ? `:${line}` : ''}: ${severity}: ${key ? `${key}: ` : ''}${message}`;
}
