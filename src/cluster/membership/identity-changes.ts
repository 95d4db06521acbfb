import type { Logger } from 'pino';
import { messageOf } from '../../errors.js';
import type { Paths } from '../../host/system/paths.js';
import type { Keyring } from '../../secrets/keyring.js';
import { Listeners } from '../../util/listeners.js';
import { sameJson } from '../../util/records.js';
import { type Identity, readIdentity, rewriteIdentity } from './identity.js';

// The little of an identity that changes while its node runs. A process has one Identity object, which is
// changed in place, so whatever connects next uses the new values. What listens must be told.

type Changeable = Pick<
  Identity,
  'address' | 'authorityKey' | 'ca' | 'certificate' | 'revisionBase' | keyof Keyring
>;

const POLL_MS = 250;

export const identityChanges = new Listeners<Identity>();

let writing: Promise<unknown> = Promise.resolve();

function take(identity: Identity, change: Partial<Changeable>): void {
  if (sameJson({ ...identity, ...change }, identity)) return;
  identityChanges.call(Object.assign(identity, change));
}

/** For the daemon, which owns the file. */
export function amendIdentity(paths: Paths, identity: Identity, change: Partial<Changeable>): Promise<void> {
  const written = writing.then(async () => {
    const kept = readIdentity(paths);
    // The node has left meanwhile.
    if (kept?.key !== identity.key) return;
    await rewriteIdentity(paths, { ...kept, ...change });
    take(identity, change);
  });
  writing = written.catch(() => {});
  return written;
}

/** For the guard, which takes on what the daemon writes. */
export function followIdentity(paths: Paths, identity: Identity, log: Logger): void {
  let fault: string | undefined;
  setInterval(() => {
    try {
      const kept = readIdentity(paths);
      if (kept?.key === identity.key)
        take(identity, {
          address: kept.address,
          ca: kept.ca,
          certificate: kept.certificate,
          revisionBase: kept.revisionBase,
        });
      fault = undefined;
    } catch (error) {
      if (!fault) log.warn(messageOf(error));
      fault = messageOf(error);
    }
  }, POLL_MS);
}
