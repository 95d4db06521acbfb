import { type FSWatcher, watch } from 'node:fs';
import { basename, dirname } from 'node:path';

interface Folder {
  watcher: FSWatcher;
  listeners: Map<string, Set<() => void>>;
}

/** Reports the creation and removal of paths, with one inotify watch for each folder. */
export class PathWatcher {
  readonly #folders = new Map<string, Folder>();

  /** Returns the way to stop. Best effort: the slow full pass covers a folder that cannot be watched. */
  watch(path: string, callback: () => void): () => void {
    const [parent, name] = [dirname(path), basename(path)];
    const folder = this.#folders.get(parent) ?? this.#open(parent);
    if (!folder) return () => {};
    const callbacks = (folder.listeners.get(name) ?? new Set<() => void>()).add(callback);
    folder.listeners.set(name, callbacks);
    return () => {
      if (callbacks.delete(callback) && callbacks.size === 0) folder.listeners.delete(name);
      if (folder.listeners.size === 0) this.#close(parent, folder);
    };
  }

  #open(parent: string): Folder | undefined {
    const listeners = new Map<string, Set<() => void>>();
    try {
      const watcher = watch(parent, { persistent: false }, (event, name) => {
        if (event !== 'rename' || name === null) return;
        // The folder's own name is how its removal shows, and the watch ends with the folder.
        const isFolderGone = name === basename(parent);
        if (isFolderGone) this.#close(parent, folder);
        const concerned = isFolderGone ? [...listeners.values()] : [listeners.get(name) ?? []];
        for (const callback of concerned.flatMap((callbacks) => [...callbacks])) callback();
      });
      const folder = { watcher, listeners };
      watcher.on('error', () => this.#close(parent, folder));
      this.#folders.set(parent, folder);
      return folder;
    } catch {
      return undefined;
    }
  }

  #close(parent: string, folder: Folder): void {
    folder.watcher.close();
    if (this.#folders.get(parent) === folder) this.#folders.delete(parent);
  }
}
