import { existsSync, readdirSync, rmdirSync, rmSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { type ObjectPath, pathFolder } from '../../config/language/object-path.js';
import { groupBy } from '../../util/records.js';
import { sleep } from '../../util/time.js';
import { LogFile } from './log-file.js';

/** The log of what Kedge did to an object. Each of its other logs is named after a resource. */
export const ACTION_LOG = 'actions';
const SWEEP_MS = 2000;

/** The name of the object that a log, or an older part of one, belongs to. */
const ownerOf = (file: string): string | undefined => /^([^@]+)(?:@.*)?\.log(?:\.\d+)?$/.exec(file)?.[1];

/** All of a node's logs. There is one LogFile for each file, so that readers keep their place. */
export class LogDirectory {
  /** Weak, as a reader may ask for the log of an object that is gone, or that never ran here. */
  readonly #logs = new Map<string, WeakRef<LogFile>>();
  /** The logs that another process may be writing. */
  readonly #watched = new Set<LogFile>();
  /** Those that the daemon has written since the last sweep. */
  readonly #written = new Set<LogFile>();
  readonly #onWriter = (log: LogFile, isLasting: boolean): unknown =>
    (isLasting ? this.#watched : this.#written).add(log);

  constructor(private readonly folder: string) {}

  file(path: string): LogFile {
    const log = this.#logs.get(path)?.deref() ?? new LogFile(path, this.#onWriter);
    this.#logs.set(path, new WeakRef(log));
    return log;
  }

  of(object: ObjectPath, source: string): LogFile {
    return this.file(`${this.#stem(object)}${source === ACTION_LOG ? '' : `@${source}`}.log`);
  }

  /** Needed only for a log whose writer was started by an earlier daemon. */
  keepRotated(log: LogFile): void {
    this.#watched.add(log);
  }

  /** Lets go of a deleted object's logs. The files stay. */
  release(object: ObjectPath): void {
    const stem = this.#stem(object);
    const [actions, ofResources] = [`${stem}.log`, `${stem}@`];
    for (const log of this.#watched)
      if (log.path === actions || log.path.startsWith(ofResources)) this.#watched.delete(log);
  }

  /** Removes the files of released objects, and the folders that this empties. */
  remove(objects: readonly ObjectPath[]): void {
    const stems = objects.map((object) => this.#stem(object));
    for (const [folder, inFolder] of groupBy(stems, (stem) => dirname(stem))) {
      if (!existsSync(folder)) continue;
      const names = new Set<string | undefined>(inFolder.map((stem) => basename(stem)));
      for (const file of readdirSync(folder)) if (names.has(ownerOf(file))) rmSync(join(folder, file));
      for (let at = folder; at !== this.folder && readdirSync(at).length === 0; at = dirname(at))
        rmdirSync(at);
    }
  }

  /** Rotates the logs that are full, until the signal is aborted. */
  async sweep(onError: (error: unknown) => void, signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      await sleep(SWEEP_MS, signal).catch(() => {});
      const logs = [...this.#watched, ...this.#written];
      this.#written.clear();
      for (const log of logs) await log.rotateIfFull().catch(onError);
      for (const [path, log] of this.#logs) if (!log.deref()) this.#logs.delete(path);
    }
  }

  #stem(object: ObjectPath): string {
    return `${this.folder}/${pathFolder(object)}`;
  }
}
