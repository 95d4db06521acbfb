import type { Problem } from '../errors.js';

/** What checking one object found. Errors refuse it; warnings do not. */
export class Findings {
  readonly errors: Problem[] = [];
  readonly warnings: Problem[] = [];

  /** `lenient` is how OpenSVC files are read: what Kedge does not know is only a warning. */
  constructor(private readonly lenient: boolean) {}

  error(path: string[], message: string): void {
    this.errors.push({ path, message });
  }

  warn(path: string[], message: string): void {
    this.warnings.push({ path, message });
  }

  unknown(path: string[], message: string): void {
    (this.lenient ? this.warnings : this.errors).push({ path, message });
  }
}
