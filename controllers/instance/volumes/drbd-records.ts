import { existsSync } from 'node:fs';
import { type DrbdResource, drbdResourceKind } from '../../../crds/drbd-resource.js';
import { MEMBERSHIP_OBJECT, membershipKind } from '../../../crds/membership.js';
import type { DrbdRecords } from '../../../src/drivers/peer-access.js';
import {
  atRevision,
  decodeObject,
  markedForDeletion,
  newObject,
  objectKey,
  readObject,
  revised,
  storeKey,
  writeObjects,
} from '../../../src/store/objects.js';
import type { Store } from '../../../src/store/store.js';
import { own } from '../../../src/util/records.js';

// These go to the store and not through a pass, as a pass may be waiting for a write that waits for them.

/** Rewritten with each new record, so that no two are given the same minor or port. */
const ALLOTMENT_KEY = '/kedge/drbd-allotment';
/** Above the minors that people give to resources of their own. */
const FIRST_MINOR = 1000;
const FIRST_PORT = 7289;

function firstFree(from: number, isTaken: (number: number) => boolean): number {
  let number = from;
  while (isTaken(number)) number += 1;
  return number;
}

async function allIn(store: Store): Promise<DrbdResource[]> {
  const { entries } = await store.list(storeKey(drbdResourceKind.name, ''));
  return entries.map((entry) => decodeObject<DrbdResource>(entry));
}

export const drbdRecordsIn = (store: Store): DrbdRecords => ({
  read: (name) => readObject(store, drbdResourceKind, objectKey({ name })),

  async create(name, wish) {
    const allotment = await store.get(ALLOTMENT_KEY);
    const others = (await allIn(store)).map(({ spec }) => spec);
    const isMinorTaken = (minor: number): boolean =>
      others.some((other) => other.minor === minor) ||
      (minor !== wish.minor && existsSync(`/sys/block/drbd${minor}`));
    const minor = firstFree(wish.minor ?? FIRST_MINOR, isMinorTaken);
    const port = firstFree(wish.port ?? FIRST_PORT, (one) => others.some((other) => other.port === one));
    const { metadata, ...object } = newObject(drbdResourceKind, { name }, { ...wish, minor, port });
    const key = storeKey(drbdResourceKind.name, objectKey({ name }));
    await store.transact({
      preconditions: [
        { key, revision: 0 },
        { key: ALLOTMENT_KEY, revision: allotment?.revision ?? 0 },
      ],
      operations: [
        { key, value: JSON.stringify({ ...object, metadata: { ...metadata, resourceVersion: undefined } }) },
        { key: ALLOTMENT_KEY, value: name },
      ],
    });
  },

  async replace(found, spec) {
    const next = revised(found, { spec });
    return atRevision(next, await writeObjects(store, [next]));
  },

  remove: (found) => writeObjects(store, [markedForDeletion(found)]),

  userOfPort: async (port) => (await allIn(store)).find(({ spec }) => spec.port === port)?.metadata.name,

  async eligibleAmong(nodes) {
    const membership = await readObject(store, membershipKind, objectKey({ name: MEMBERSHIP_OBJECT }));
    return nodes.flatMap((node) => {
      const member = own(membership?.spec.members, node);
      return member && !member.isWitness ? { node, address: member.address } : [];
    });
  },
});
