import type { Diagnostic, Place } from '../manifest/document.js';
import { compareText } from '../util/text.js';

/** Bad input, and where it is. */
export class ComposeFault extends Error {
  constructor(
    readonly place: Place,
    message: string,
  ) {
    super(message);
  }
}

/** The errors and warnings of one import. */
export class Report {
  readonly #diagnostics = new Map<string, Diagnostic>();

  /** A line that several services share through an anchor is reported once. */
  add(diagnostic: Diagnostic): void {
    const id = JSON.stringify([
      diagnostic.file,
      diagnostic.line,
      diagnostic.key?.split('.').at(-1),
      diagnostic.message,
    ]);
    if (!this.#diagnostics.has(id)) this.#diagnostics.set(id, diagnostic);
  }

  warn(place: Place, message: string): void {
    this.add({ severity: 'warning', ...place, message });
  }

  /** Records a fault and goes on, so that one run shows the faults of all services. */
  attempt<T>(work: () => T): T | undefined {
    try {
      return work();
    } catch (error) {
      if (!(error instanceof ComposeFault)) throw error;
      this.add({ severity: 'error', ...error.place, message: error.message });
      return undefined;
    }
  }

  get hasErrors(): boolean {
    return [...this.#diagnostics.values()].some(({ severity }) => severity === 'error');
  }

  get diagnostics(): Diagnostic[] {
    return [...this.#diagnostics.values()].sort(
      (a, b) => compareText(a.file, b.file) || (a.line ?? 0) - (b.line ?? 0),
    );
  }
}
