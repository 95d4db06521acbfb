/** The causes that callers tell apart. The API maps each to the gRPC status of the same meaning. */
export type ErrorCode =
  | 'invalid'
  | 'not-found'
  | 'already-exists'
  | 'conflict'
  | 'precondition'
  | 'too-old'
  | 'exhausted'
  | 'unavailable'
  | 'unauthenticated'
  | 'denied'
  | 'timeout'
  | 'cancelled'
  | 'internal';

/** Something wrong with one field of an object. */
export interface Problem {
  /** The way to the field, such as `['spec', 'resources', 'app#1', 'start']`. */
  path: string[];
  message: string;
}

/** A problem of the object at `index` in a request. */
export interface IndexedProblem extends Problem {
  index: number;
}

/** An error whose message is written for the user. */
export class KedgeError extends Error {
  override readonly name = 'KedgeError';
  readonly problems: IndexedProblem[];

  constructor(
    readonly code: ErrorCode,
    message: string,
    options: { problems?: IndexedProblem[]; cause?: unknown } = {},
  ) {
    super(message, options);
    this.problems = options.problems ?? [];
  }
}

/** The daemon answers, and the cluster's store does not. */
export class StoreUnavailable extends KedgeError {
  constructor(message: string, cause?: string) {
    super('unavailable', message, { cause });
  }
}

/** By OpenSSL's words for a certificate that no trusted authority has signed. */
export const isUnknownAuthority = (message: string): boolean =>
  /unable to verify the first certificate|self.signed certificate|certificate signature failure/.test(
    message,
  );

/** Input is larger than a stated limit allows. */
export class LimitPassed extends KedgeError {
  constructor(message: string) {
    super('invalid', message);
  }
}

export function invalid(message: string): KedgeError {
  return new KedgeError('invalid', message);
}

export function hasCode(error: unknown, ...codes: string[]): boolean {
  return error instanceof Error && 'code' in error && codes.includes(String(error.code));
}

export function messageOf(error: unknown): string {
  // Node gives one with no message when every address of a host has failed.
  if (error instanceof AggregateError && !error.message) return error.errors.map(messageOf).join('; ');
  return error instanceof Error ? error.message : String(error);
}

/** The reason of a signal that was aborted because the work is no longer wanted. It has not failed. */
export class Interrupted extends Error {}

/** The daemon is ending. Work under way is left as it is, for the next daemon. */
export class ShuttingDown extends Interrupted {
  constructor() {
    super('the daemon is stopping');
  }
}
