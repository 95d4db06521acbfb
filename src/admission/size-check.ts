import { LIMITS, mebibytes } from '../limits.js';
import type { Findings } from './findings.js';

const nestsTooDeep = (value: unknown, depth: number): boolean =>
  typeof value === 'object' &&
  value !== null &&
  (depth > LIMITS.nestingDepth || Object.values(value).some((child) => nestsTooDeep(child, depth + 1)));

/** Returns whether the object is small enough to be looked into. */
export function checkSize(object: object, findings: Findings): boolean {
  if (nestsTooDeep(object, 1)) {
    findings.error([], `the object nests deeper than the limit of ${LIMITS.nestingDepth}`);
  } else if (Buffer.byteLength(JSON.stringify(object)) > LIMITS.objectBytes) {
    findings.error([], `the object is larger than the limit of ${mebibytes(LIMITS.objectBytes)}`);
  }
  return findings.errors.length === 0;
}
