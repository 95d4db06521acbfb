import { runInNewContext } from 'node:vm';
import { hasCode, invalid } from '../../errors.js';
import { LIMITS } from '../../limits.js';
import { quoted } from '../../util/text.js';

/** Tests users' regular expressions under one allowance of time, which V8 enforces even inside a match. */
export class BoundedRegex {
  #leftMs: number = LIMITS.regexMs;

  /** The texts that the expression is found in. */
  filter(source: string, texts: readonly string[]): Set<string> {
    const startedAt = performance.now();
    try {
      const script = 'const regex = new RegExp(source); texts.filter((text) => regex.test(text))';
      return new Set(
        runInNewContext(script, { source, texts }, { timeout: Math.max(1, Math.ceil(this.#leftMs)) }),
      );
    } catch (error) {
      // The error comes from another realm, so it is no instance of our Error.
      if (!hasCode(Object.assign(new Error(), error), 'ERR_SCRIPT_EXECUTION_TIMEOUT')) throw error;
      throw invalid(
        `the regular expression ${quoted(source)} takes longer than the limit of ${LIMITS.regexMs}ms`,
      );
    } finally {
      this.#leftMs -= performance.now() - startedAt;
    }
  }
}
