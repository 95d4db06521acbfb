import { Metadata, type ServiceError, type StatusObject, status } from '@grpc/grpc-js';
import { type ErrorCode, hasCode, KedgeError, StoreUnavailable } from '../errors.js';
import { BadRequest, ErrorStatus } from '../gen/kedge/v1/error.js';
import { Problem } from '../gen/kedge/v1/object.js';
import { shorten } from '../util/text.js';

const STATUS_OF: Record<ErrorCode, status> = {
  invalid: status.INVALID_ARGUMENT,
  'not-found': status.NOT_FOUND,
  'already-exists': status.ALREADY_EXISTS,
  conflict: status.ABORTED,
  precondition: status.FAILED_PRECONDITION,
  'too-old': status.OUT_OF_RANGE,
  exhausted: status.RESOURCE_EXHAUSTED,
  unavailable: status.UNAVAILABLE,
  unauthenticated: status.UNAUTHENTICATED,
  denied: status.PERMISSION_DENIED,
  timeout: status.DEADLINE_EXCEEDED,
  cancelled: status.CANCELLED,
  internal: status.INTERNAL,
};

const DETAILS_TRAILER = 'grpc-status-details-bin';
/** Tells a store that is away from a daemon that is. */
const STORE_TRAILER = 'kedge-store';
const BAD_REQUEST_TYPE = 'type.googleapis.com/google.rpc.BadRequest';
const PROBLEM_TYPE = 'type.googleapis.com/kedge.v1.Problem';
// Trailers travel as headers, of which many clients accept only 8 KiB.
const LONGEST_MESSAGE = 1000;
const MOST_DETAIL_BYTES = 3000;

export function toStatus(error: KedgeError): StatusObject {
  const code = STATUS_OF[error.code];
  const message = shorten(error.message, LONGEST_MESSAGE);
  let room = MOST_DETAIL_BYTES;
  const problems = error.problems.filter((problem) => {
    room -= 2 * Buffer.byteLength(JSON.stringify(problem)) + PROBLEM_TYPE.length;
    return room > 0;
  });
  const fieldViolations = problems.map(({ index, path, message: description }) => ({
    description,
    field: [`documents[${index}].object`, ...path].join('.'),
  }));
  const details = [
    { typeUrl: BAD_REQUEST_TYPE, value: Buffer.from(BadRequest.encode({ fieldViolations }).finish()) },
    ...problems.map((problem) => ({
      typeUrl: PROBLEM_TYPE,
      value: Buffer.from(Problem.encode(problem).finish()),
    })),
  ];
  const metadata = new Metadata();
  if (problems.length > 0)
    metadata.set(DETAILS_TRAILER, Buffer.from(ErrorStatus.encode({ code, message, details }).finish()));
  if (error instanceof StoreUnavailable) metadata.set(STORE_TRAILER, 'unavailable');
  return { code, details: message, metadata };
}

/** The cause in gRPC's text about a connection that has failed. */
export function lastErrorIn(text: string): string {
  return /Last error: (Error: )?(.*?)\.?( Resolution note.*)?$/s.exec(text)?.[2] ?? text;
}

export function fromStatus(error: ServiceError): KedgeError {
  if (error.metadata?.get(STORE_TRAILER).length) return new StoreUnavailable(error.details);
  const code =
    (Object.keys(STATUS_OF) as ErrorCode[]).find((name) => STATUS_OF[name] === error.code) ?? 'internal';
  const [trailer] = error.metadata?.get(DETAILS_TRAILER) ?? [];
  const details = Buffer.isBuffer(trailer) ? ErrorStatus.decode(trailer).details : [];
  const problems = details
    .filter(({ typeUrl }) => typeUrl === PROBLEM_TYPE)
    .map(({ value }) => Problem.decode(value));
  return new KedgeError(code, error.details, { problems, cause: error });
}

/** Whether the call has failed because the daemon is of a release that lacks it. */
export const isUnimplemented = (error: unknown): boolean =>
  error instanceof KedgeError && hasCode(error.cause, String(status.UNIMPLEMENTED));
