import { existsSync, readdirSync, rmdirSync, rmSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { type ObjectPath, pathFolder } from '../../config/language/object-path.js';
import { getOrAdd, groupBy } from '../../util/records.js';
import { sleep } from '../../util/time.js';
import type { CollectorLink } from './collector-link.js';
import { DirectOutput } from './direct-output.js';
import { LogFile } from './log-file.js';
import type { LogWriter } from './log-writer.js';
import { OutputLog } from './output-log.js';

/** The log of what Kedge did to an object. Each of its other logs is named after a resource. */
export const ACTION_LOG = 'actions';
const SWEEP_MS = 2000;

/** The name of the object that a log, or a file beside it, belongs to. */
const ownerOf = (file: string): string | undefined =>
  /^([^@]+)(?:@.*)?\.log(?:\.direct)?(?:\.\d+|\.offset)?$/.exec(file)?.[1];

/** All of a node's logs. */
export class LogDirectory {
  #collector: CollectorLink | undefined;
  readonly #ownLogs = new Map<string, LogFile>();
  /** Weak, as a reader may ask for the log of an object that is gone, or that never ran here. */
  readonly #outputs = new Map<string, WeakRef<OutputLog>>();
  /** Kedge's own logs that another process may be writing. */
  readonly #watched = new Set<LogFile>();
  /** Those that the daemon has written since the last sweep. */
  readonly #written = new Set<LogFile>();
  readonly #direct = new Map<string, DirectOutput>();
  readonly #onWriter = (log: LogFile, isLasting: boolean): unknown =>
    (isLasting ? this.#watched : this.#written).add(log);

  constructor(private readonly folder: string) {}

  get collector(): CollectorLink | undefined {
    return this.#collector;
  }

  /** Until then, children write to files. */
  useCollector(collector: CollectorLink): void {
    this.#collector = collector;
  }

  /** The log of one of Kedge's own programs. */
  file(path: string): LogFile {
    return getOrAdd(this.#ownLogs, path, () => new LogFile(path, this.#onWriter));
  }

  /** Needed only for a log whose writer was started by an earlier daemon. */
  keepRotated(log: LogFile): void {
    this.#watched.add(log);
  }

  of(object: ObjectPath, source: string): OutputLog {
    const path = `${this.#stem(object)}${source === ACTION_LOG ? '' : `@${source}`}.log`;
    const known = this.#outputs.get(path)?.deref();
    if (known) return known;
    const log = new OutputLog(path, this);
    this.#outputs.set(path, new WeakRef(log));
    return log;
  }

  /** The one that looks after this log's direct output, of which there must be no second. */
  directOutputOf(writer: LogWriter): DirectOutput {
    const fresh = new DirectOutput(writer);
    return this.#direct.get(fresh.path) ?? fresh;
  }

  watch(direct: DirectOutput): void {
    this.#direct.set(direct.path, direct);
  }

  /** For the resources that an earlier daemon has started. */
  adopt(object: ObjectPath, started: readonly string[]): void {
    for (const { direct } of started.map((rid) => this.of(object, rid)))
      if (direct.exists) this.watch(direct);
  }

  /** Waits until these logs hold all that has been printed. */
  async flush(object: ObjectPath, sources: readonly string[]): Promise<void> {
    const copies = sources.map((source) => this.of(object, source).direct.copyToLog());
    await Promise.allSettled([this.#collector?.flush(`${this.#stem(object)}@`), ...copies]);
  }

  /** Lets go of a deleted object's logs. The files stay. */
  release(object: ObjectPath): void {
    const prefix = `${this.#stem(object)}@`;
    for (const path of this.#direct.keys()) if (path.startsWith(prefix)) this.#direct.delete(path);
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

  /** Looks after the collector, and after the files that it does not write, until the signal is aborted. */
  async sweep(onError: (error: unknown) => void, signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      await sleep(SWEEP_MS, signal).catch(() => {});
      const logs = [...this.#watched, ...this.#written];
      this.#written.clear();
      for (const log of logs) await log.rotateIfFull().catch(onError);
      for (const direct of this.#direct.values()) await direct.copyToLog().catch(onError);
      await this.#collector?.supervise().catch(onError);
      for (const [path, log] of this.#outputs) if (!log.deref()) this.#outputs.delete(path);
    }
  }

  #stem(object: ObjectPath): string {
    return `${this.folder}/${pathFolder(object)}`;
  }
}
