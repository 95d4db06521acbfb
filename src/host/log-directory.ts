import { type ObjectPath, pathFolder } from '../config/object-path.js';
import { sleep } from '../util/time.js';
import { LogFile } from './log-file.js';

/** The log of what Kedge did to an object. Each of its other logs is named after a resource. */
export const ACTION_LOG = 'actions';
const SWEEP_MS = 2000;

/** All of a node's logs. There is one LogFile for each file, so that readers keep their place. */
export class LogDirectory {
  readonly #logs = new Map<string, LogFile>();
  /** The logs that may be growing. */
  readonly #watched = new Set<LogFile>();

  constructor(private readonly folder: string) {}

  file(path: string): LogFile {
    const log = this.#logs.get(path) ?? new LogFile(path, (written) => this.keepRotated(written));
    this.#logs.set(path, log);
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
  release(object: ObjectPath, sources: readonly string[]): void {
    for (const source of [ACTION_LOG, ...sources]) {
      const log = this.of(object, source);
      this.#logs.delete(log.path);
      this.#watched.delete(log);
    }
  }

  /** Rotates the logs that are full, until the signal is aborted. */
  async sweep(onError: (error: unknown) => void, signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      await sleep(SWEEP_MS, signal).catch(() => {});
      for (const log of this.#watched) await log.rotateIfFull().catch(onError);
    }
  }

  #stem(object: ObjectPath): string {
    return `${this.folder}/${pathFolder(object)}`;
  }
}
