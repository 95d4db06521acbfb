import type { Submission } from '../admission/admit.js';

/** One object read from a file, not yet checked. */
export interface SourceDocument extends Submission {
  file: string;
  /** The line of a field, or of the nearest field around it that the file holds. */
  lineOf(path: readonly string[]): number;
  /** A field as the file's own syntax names it. */
  nameOf(path: readonly string[]): string;
  /** Of an object that several files have made: where a field was last set. */
  placeOf?(path: readonly string[]): Place;
}

export interface Place {
  file: string;
  line?: number;
  key?: string;
}

/** An error or a warning, and where it is. */
export interface Diagnostic extends Place {
  severity: 'error' | 'warning';
  message: string;
  /** The file that declares the object, if a patch may be at fault. */
  declaredIn?: string;
}

/** The parser quotes what it cannot read, and a source's problems go to its status and to the log. */
export const CONCEALED = 'this cannot be read; `kedge validate` says why';
export const mentionsSecret = (text: string): boolean => /kind\W+sec/i.test(text);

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

/** Text that was pasted often holds these, and a complaint about it would otherwise make no sense. */
function withInvisibleShown(text: string): string {
  return text.replace(
    /[\u00a0\u00ad\u200b-\u200f\u2060\ufeff]/g,
    (character) => `<U+${character.charCodeAt(0).toString(16).toUpperCase().padStart(4, '0')}>`,
  );
}

export function formatDiagnostic({ severity, file, line, key, message }: Diagnostic): string {
  return `${file}${line ? `:${line}` : ''}: ${severity}: ${withInvisibleShown(key ? `${key}: ${message}` : message)}`;
}
