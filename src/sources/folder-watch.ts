import { statSync } from 'node:fs';
import { basename } from 'node:path';
import { type FSWatcher, watch } from 'chokidar';
import { isIgnoredEntry } from '../manifest/sources.js';

/** Reports changes below a path at once. Events can be lost, so its owner also scans now and then. */
export class FolderWatch {
  #watching: { identity: string; watcher: FSWatcher } | undefined;

  constructor(private readonly onChange: () => void) {}

  /** Call before each scan: a folder that was swapped for another needs a new watch. */
  follow(path: string): void {
    const identity = `${path} ${statSync(path, { throwIfNoEntry: false })?.ino}`;
    if (identity === this.#watching?.identity) return;
    this.close();
    const ignored = (entry: string): boolean => entry !== path && isIgnoredEntry(basename(entry));
    const watcher = watch(path, { ignoreInitial: true, ignored });
    watcher
      .on('all', this.onChange)
      .on('ready', this.onChange)
      .on('error', () => {});
    this.#watching = { identity, watcher };
  }

  close(): void {
    this.#watching?.watcher.close().catch(() => {});
    this.#watching = undefined;
  }
}
