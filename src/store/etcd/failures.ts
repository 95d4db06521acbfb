import { type ServiceError, status } from '@grpc/grpc-js';
import { invalid, KedgeError, StoreUnavailable } from '../../errors.js';
import { lastErrorIn } from '../../wire/errors.js';

/** The last is gRPC's word for a reply that a stopping member has cut short. */
const LOSS_TEXTS = /deadline exceeded|context canceled|request timed out|Received HTTP status code 200/;
const LOSSES = [status.UNAVAILABLE, status.DEADLINE_EXCEEDED, status.CANCELLED, status.INTERNAL];

/** Whether the call failed for want of a working member. A write may then have happened, or not. */
export function isLoss({ code, details = '' }: ServiceError): boolean {
  return LOSSES.includes(code) || LOSS_TEXTS.test(details);
}

export function causeOf({ code, details, message }: ServiceError): string {
  if (code === status.DEADLINE_EXCEEDED || code === status.CANCELLED) return 'no answer in time';
  return lastErrorIn(details ?? message).replace('etcdserver: ', '');
}

export function unavailable(cause: string): StoreUnavailable {
  return new StoreUnavailable(
    `etcd is not available (${cause}); services keep running, and \`kedge cluster status\` shows the voters`,
    cause,
  );
}

export function tooOld(): KedgeError {
  return new KedgeError('too-old', 'the store does not have that revision; list again');
}

/** etcd's refusal in the terms of the store contract. */
export function explain(failure: ServiceError): KedgeError {
  const cause = causeOf(failure);
  if (isLoss(failure)) return unavailable(cause);
  if (failure.code === status.OUT_OF_RANGE) return tooOld();
  if (/space exceeded/.test(cause)) {
    return new KedgeError(
      'exhausted',
      'etcd has reached its quota, so nothing can be stored; services keep running. Kedge frees what history takes, so try again in a moment, and then delete objects or raise ETCD_QUOTA_BACKEND_BYTES',
    );
  }
  if (/too large|larger than max|too many operations/.test(cause))
    return new KedgeError('exhausted', `the change is more than etcd takes at once (${cause})`);
  if (failure.code === status.INVALID_ARGUMENT) return invalid(`etcd refused the request: ${cause}`);
  return new KedgeError('precondition', `etcd refused the request: ${cause}`);
}
