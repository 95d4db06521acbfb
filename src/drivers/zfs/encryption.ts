import { messageOf } from '../../errors.js';
import type { Zfs } from './zfs.js';

export interface Key {
  /** The dataset that has the key, which others may inherit. */
  root: string;
  isLoaded: boolean;
  /** Nothing if a person must type it. */
  location?: string;
}

/** Nothing unless the dataset exists and is encrypted. */
export async function keyOf(zfs: Zfs, dataset: string): Promise<Key | undefined> {
  if (!(await zfs.isOpenZfs(dataset))) return undefined;
  const [root, status] = (await zfs.get(dataset, 'encryptionroot,keystatus')).map(({ value }) => value);
  if (!root || root === '-') return undefined;
  const location = (await zfs.get(root, 'keylocation'))[0]?.value;
  return { root, isLoaded: status === 'available', location: location === 'prompt' ? undefined : location };
}

/** Loads the dataset's key, if it has one that is not loaded. */
export async function unlock(zfs: Zfs, dataset: string): Promise<void> {
  const key = await keyOf(zfs, dataset);
  if (!key || key.isLoaded) return;
  const { root, location } = key;
  if (!location)
    throw new Error(
      `the key of ${root} is not loaded, and its keylocation is prompt; set that to a file, or run zfs load-key ${root}`,
    );
  try {
    await zfs.run('load-key', root);
  } catch (cause) {
    // Another resource under the same key may have been quicker.
    if ((await keyOf(zfs, dataset))?.isLoaded) return;
    throw new Error(`cannot load the key of ${root} from ${location}: ${messageOf(cause)}`, { cause });
  }
}

/** Whether `unlock` would work. It loads nothing. */
export async function canUnlock(zfs: Zfs, { root, isLoaded, location }: Key): Promise<boolean> {
  if (isLoaded || !location) return isLoaded;
  return zfs.run('load-key', '-n', root).then(
    () => true,
    () => false,
  );
}
