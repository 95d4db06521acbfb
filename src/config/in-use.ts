import type { DataUser } from '../gen/kedge/v1/effect.js';
import type { ObjectRef } from '../gen/kedge/v1/object.js';
import { describeObject } from './language/object-path.js';

// How the daemon and the commands say that a Config or Secret is in use.

const MOST_NAMED = 10;

export const describeRef = ({ kind = '', namespace, name = '' }: Partial<ObjectRef> = {}): string =>
  describeObject({ kind, metadata: { namespace: namespace || undefined, name } });

/** A clause, such as `is in use by svc/web (app#1)`. */
export function describeUsers(users: readonly DataUser[]): string {
  const named = users.slice(0, MOST_NAMED).map(({ ref, rids }) => `${describeRef(ref)} (${rids.join(', ')})`);
  const more = users.length > MOST_NAMED ? ` and ${users.length - MOST_NAMED} more` : '';
  return `is in use by ${named.join(', ')}${more}`;
}
