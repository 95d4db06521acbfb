import { basename, resolve } from 'node:path';
import { watch } from 'chokidar';
import { settlesWithin, sleep } from '../util/time.js';
import { isIgnoredEntry } from './sources.js';

/** An editor's save is several events, and the file may be half written between them. */
const QUIET_MS = 100;
/** Catches what events miss, such as the whole folder being swapped for another. */
const RESCAN_MS = 3000;

/** Yields at once, and then whenever the folder's files may have changed. Ends with the signal. */
export async function* folderChanges(folder: string, signal: AbortSignal): AsyncGenerator<void> {
  const ignored = (path: string): boolean =>
    resolve(path) !== resolve(folder) && isIgnoredEntry(basename(path));
  const watcher = watch(folder, { ignoreInitial: true, ignored });
  let onEvent = (): void => {};
  watcher.on('all', () => onEvent()).on('error', () => {});
  try {
    while (!signal.aborted) {
      const changed = new Promise<void>((wake) => {
        onEvent = wake;
      });
      yield;
      if (await settlesWithin(changed, RESCAN_MS, signal)) await sleep(QUIET_MS, signal);
    }
  } catch (error) {
    if (!signal.aborted) throw error;
  } finally {
    await watcher.close();
  }
}
