import type { KedgeObject } from '../../crds/meta.js';
import type { KedgeClient, Ref } from '../client/client.js';
import { describeRef, describeUsers } from '../config/in-use.js';
import { describeObject } from '../config/language/object-path.js';
import type { DataUser } from '../gen/kedge/v1/effect.js';
import { fromWire } from '../wire/objects.js';
import { tell } from './output/terminal.js';

// What the commands that delete have in common.

interface Deletion {
  object: KedgeObject;
  users: DataUser[];
}

export async function deleteObject(
  client: KedgeClient,
  ref: Ref,
  {
    dryRun,
    force,
    cascade,
    orphan,
  }: { dryRun?: boolean; force?: boolean; cascade?: boolean; orphan?: boolean },
): Promise<Deletion> {
  const { object, users } = await client.objects.delete({ ref, dryRun, force, cascade, orphan });
  return { object: fromWire(object), users };
}

/** Names the Configs and Secrets that are still used by something which the same command does not delete. */
export function warnOfUsers(deletions: readonly Deletion[]): void {
  const deleted = new Set(deletions.map(({ object }) => describeObject(object)));
  for (const { object, users } of deletions) {
    const left = users.filter(({ ref }) => !deleted.has(describeRef(ref)));
    if (left.length > 0) tell(`warning: ${describeObject(object)} ${describeUsers(left)}`);
  }
}
