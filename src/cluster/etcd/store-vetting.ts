import { createHash, createPublicKey } from 'node:crypto';
import { join } from 'node:path';
import { membershipKind } from '../../../crds/membership.js';
import { StoreUnavailable } from '../../errors.js';
import type { Paths } from '../../host/system/paths.js';
import { readState } from '../../host/system/state-file.js';
import type { KeyReader } from '../../store/etcd/connection.js';
import { assertFormat, FORMAT_KEY } from '../../store/format.js';
import { storeKey } from '../../store/objects.js';
import { type Identity, readMemory } from '../membership/identity.js';
import { MEMBERSHIP_KEY } from '../membership/store.js';

// Whether a member may use what etcd holds. It may not if a newer Kedge wrote it, if another host has
// taken this one's name, or if it has been put back to an older snapshot and is not yet mended.

export const SIGNATURES_PREFIX = '/kedge/signatures/';
export const ROLLBACK_PREFIX = '/kedge/rollback/';
export const ROLLBACK_KEY = `${ROLLBACK_PREFIX}state`;
export const MEMBERSHIP_STORE_KEY = storeKey(membershipKind.name, MEMBERSHIP_KEY);
/** Each rollback moves the revisions on by this much, and so past all that were ever given out. */
export const REVISION_LEAP = 2 ** 32;

/** What the store holds of its latest rollback. */
export interface Rollback {
  /** Every member's `revisionBase` from then on. */
  base: number;
  /** The nodes have yet to say what they run. */
  isOpen: boolean;
  /** Of the newest membership that any of them has remembered. */
  rosterRevision: number;
}

/** Its value tells which host has the name. Its revision only grows, and it is never deleted. */
export const signatureKey = (node: string): string => SIGNATURES_PREFIX + node;
/** Holds the revision at which the node last wrote its signature. */
export const signatureFile = (paths: Paths): string => join(paths.cluster, 'signature.json');

/** Of a private or a public key, in PEM. */
export const signatureOf = (key: string): string =>
  createHash('sha256')
    .update(createPublicKey(key).export({ type: 'spki', format: 'der' }))
    .digest('base64url');

export interface Viewpoint {
  paths: Paths;
  identity: Identity;
  base: number;
  /** The newest revision that this process has had from the store. */
  newestSeen: number;
}

export interface Finding {
  /** `behind` is a node that has yet to take on the base of a rollback which another has found. */
  state: 'sound' | 'rolled back' | 'behind' | 'open' | 'replaced';
  rollback?: Rollback;
  /** As etcd numbers it. */
  rollbackRevision: number;
}

function signedAt(paths: Paths): number {
  try {
    return readState<{ revision: number }>(signatureFile(paths))?.revision ?? 0;
  } catch {
    // Lost with the power. The other marks remain.
    return 0;
  }
}

export async function examine(
  read: KeyReader,
  { paths, identity, base, newestSeen }: Viewpoint,
): Promise<Finding> {
  // Only an etcd of the user's is restored behind Kedge's back. The marks are taken before the store is read.
  const marks = identity.etcd && { signature: signedAt(paths), membership: readMemory(paths).revision };
  const [format, signature, state, membership] = await Promise.all([
    read(FORMAT_KEY),
    read(signatureKey(identity.node)),
    marks && read(ROLLBACK_KEY),
    marks && read(MEMBERSHIP_STORE_KEY),
  ]);
  if (format.entry) assertFormat(format.entry.value);
  const rollback: Rollback | undefined = state?.entry && JSON.parse(state.entry.value);
  const found = (condition: Finding['state']): Finding => ({
    state: condition,
    rollback,
    rollbackRevision: state?.entry?.revision ?? 0,
  });
  if (rollback && rollback.base > base) return found('behind');
  const lacksRollback = rollback ? rollback.base < base : base >= REVISION_LEAP;
  const isOlder = (revision: number | undefined, mark: number): boolean => (revision ?? 0) + base < mark;
  const isRolledBack =
    marks &&
    (lacksRollback ||
      isOlder(format.newest, newestSeen) ||
      isOlder(signature.entry?.revision, marks.signature) ||
      isOlder(membership?.entry?.revision, marks.membership));
  if (isRolledBack) return found('rolled back');
  if (rollback?.isOpen) return found('open');
  return found(signature.entry && signature.entry.value !== signatureOf(identity.key) ? 'replaced' : 'sound');
}

export class Replaced extends StoreUnavailable {
  constructor(node: string) {
    super(
      `another host has joined the cluster as ${node}, so this one is shut out; \`kedge cluster leave\` makes it a lone node`,
    );
  }
}

export class RolledBack extends StoreUnavailable {
  constructor() {
    super(
      "etcd has been put back to an older state; services keep running, and it is used again once the daemon of every node has said what runs there (see the daemon's log)",
    );
  }
}

export function refusalFor({ state }: Finding, node: string): StoreUnavailable | undefined {
  if (state === 'sound') return undefined;
  return state === 'replaced' ? new Replaced(node) : new RolledBack();
}
