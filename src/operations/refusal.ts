import { type IndexedProblem, KedgeError } from '../errors.js';

/** The error for objects that are not valid, or not the caller's to write. */
export function refusal(problems: IndexedProblem[], code: 'invalid' | 'denied' = 'invalid'): KedgeError {
  const [first] = problems;
  const more = problems.length > 1 ? ` (and ${problems.length - 1} more)` : '';
  const field = first?.path.length ? `${first.path.join('.')}: ` : '';
  return new KedgeError(code, `nothing was stored: ${field}${first?.message}${more}`, { problems });
}
