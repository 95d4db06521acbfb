import { replaceFile } from '../../host/system/files.js';
import type { Paths } from '../../host/system/paths.js';
import { serializeState } from '../../host/system/state-file.js';
import type { Mirror } from '../../runtime/mirror.js';
import type { Store } from '../../store/store.js';
import { Notifier } from '../../util/notifier.js';
import { sleep } from '../../util/time.js';
import type { Identity } from '../membership/identity.js';
import { signatureFile, signatureKey, signatureOf } from './store-vetting.js';

const PAUSE_MS = 500;

/**
 * Writes the node's signature after objects have changed, and notes its revision on disk. A snapshot from
 * before then shows by that key, even to a new daemon, and however far etcd's revision has been moved on.
 */
export async function keepSigning(
  { paths, identity, store, mirror }: { paths: Paths; identity: Identity; store: Store; mirror: Mirror },
  signal: AbortSignal,
): Promise<void> {
  const [key, value] = [signatureKey(identity.node), signatureOf(identity.key)];
  const changed = new Notifier();
  let isDue = false;
  const unsubscribe = mirror.subscribe(() => {
    isDue = true;
    changed.notify();
  });
  while (!signal.aborted) {
    try {
      await changed.until(() => isDue, signal);
      isDue = false;
      const found = await store.get(key);
      // Another host has the name, which the store's own check is about to find.
      if (found && found.value !== value) continue;
      const preconditions = [{ key, revision: found?.revision ?? 0 }];
      const { succeeded, revision } = await store.transact({ preconditions, operations: [{ key, value }] });
      if (succeeded) replaceFile(signatureFile(paths), serializeState({ revision }));
    } catch {
      // The store or the disk takes no writes, and says so to those who need them.
      isDue = true;
    }
    await sleep(PAUSE_MS, signal).catch(() => {});
  }
  unsubscribe();
}
