// What a parser may do with bad input: refuse it in the product's own words.
import { AssertionError } from 'node:assert';
import { KedgeError } from '../../src/errors.js';
import { SyntaxFault } from '../../src/manifest/document.js';

/** The product often passes on the message of whatever it has caught, so the engine's are known by their words. */
const ENGINE_WORDS =
  /Cannot (read|set) properties|Cannot (convert|destructure|create)|is not (a function|iterable|defined)|Maximum call stack|Stack overflow|Invalid (string length|array length|count value|time value|code point)|is out of range|outside buffer bounds|argument must be|exceeded the maximum size/;

export function assertClear(message) {
  if (!message || ENGINE_WORDS.test(message))
    throw new AssertionError({ message: `not one of Kedge's errors: ${message.slice(-300)}` });
}

export const REFUSED = Symbol('refused');

/** Gives the result, or REFUSED. Any other error is a fault, and is thrown on. */
export function attempt(work) {
  try {
    return work();
  } catch (error) {
    // The types of keywords throw plain errors, to which their caller adds the place.
    const isOurs =
      error instanceof KedgeError
        ? error.code === 'invalid'
        : [Error, SyntaxFault].includes(error?.constructor);
    if (!isOurs) throw error;
    assertClear(error.message);
    return REFUSED;
  }
}
