import {
  existsSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  truncateSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Paths } from '../system/paths.js';
import { fallocate } from './log-file.js';
import type { LogWriter } from './log-writer.js';
import { toRecords, toSparseRecords } from './records.js';
import { DEFAULT_ROTATION, partsOf, readRange, sizeOf, unlessMissing } from './rotation.js';

const SUFFIX = '.direct';
const CHUNK_BYTES = 64 * 1024;
/** A log holds no more than this, so what lies further back is not worth copying. */
const BACKLOG_BYTES = DEFAULT_ROTATION.fileBytes * (DEFAULT_ROTATION.oldFiles + 1);
const RECLAIM_BYTES = 1024 * 1024;

/**
 * A file beside a log, for the writers that have no pipe: a workload that an earlier release started, the
 * `stop` that the guard runs, and whatever starts on a full disk. The daemon copies it into the log, with
 * the time at which the file was last written.
 */
export class DirectOutput {
  readonly path: string;
  readonly #offsetFile: string;
  /** How much of the file has been copied, and how much of that takes no space any more. */
  #offset: number | undefined;
  #reclaimed = 0;
  #copying: Promise<void> | undefined;

  constructor(private readonly log: LogWriter) {
    this.path = log.path + SUFFIX;
    this.#offsetFile = `${this.path}.offset`;
  }

  get exists(): boolean {
    return existsSync(this.path);
  }

  copyToLog(): Promise<void> {
    if (!this.exists) return Promise.resolve();
    this.#copying ??= this.#copyAll().finally(() => {
      this.#copying = undefined;
    });
    return this.#copying;
  }

  async #copyAll(): Promise<void> {
    if (this.#offset === undefined) {
      for (const part of partsOf(this.path, DEFAULT_ROTATION).slice(1).reverse()) {
        if (existsSync(part)) await this.#copy(part, 0);
        rmSync(part, { force: true });
      }
      this.#offset = Number(unlessMissing(() => readFileSync(this.#offsetFile, 'utf8'))) || 0;
    }
    const size = sizeOf(this.path);
    if (size === this.#offset) return;
    // A writer has emptied it, with `> /dev/stderr`.
    if (size < this.#offset) [this.#offset, this.#reclaimed] = [0, 0];
    this.#offset = await this.#copy(this.path, this.#offset);
    if (this.#offset - this.#reclaimed >= RECLAIM_BYTES) await this.#reclaim(this.#offset);
    writeFileSync(this.#offsetFile, String(this.#offset), { mode: 0o600 });
  }

  /** Up to the present end, which it returns. */
  async #copy(path: string, from: number): Promise<number> {
    const { size, mtimeMs } = statSync(path);
    for (let at = Math.max(from, size - BACKLOG_BYTES); at < size; at += CHUNK_BYTES) {
      const data = readRange(path, at, Math.min(CHUNK_BYTES, size - at));
      this.log.write([{ time: mtimeMs, data }], size - from > CHUNK_BYTES ? toSparseRecords : toRecords);
      await nextTurn();
    }
    return size;
  }

  /** A hole loses no write. Where there are none, what is written just as the file is emptied is lost. */
  async #reclaim(length: number): Promise<void> {
    this.#reclaimed = length;
    if (await fallocate('--punch-hole', this.path, length)) return;
    const rest = readRange(this.path, length, RECLAIM_BYTES);
    truncateSync(this.path);
    this.log.write([{ time: Date.now(), data: rest }]);
    [this.#offset, this.#reclaimed] = [0, 0];
  }
}

/** The first release let workloads write to their logs themselves. Those that still run follow the renamed file. */
export function setUntimedLogsAside(paths: Paths): void {
  const mark = join(paths.var, 'log-has-times');
  if (existsSync(mark)) return;
  for (const name of unlessMissing(() => readdirSync(paths.logs, { recursive: true, encoding: 'utf8' })) ??
    []) {
    const [, log, age = ''] = /^(.*@[^/]*\.log)(\.\d)?$/.exec(name) ?? [];
    const aside = log && join(paths.logs, log + SUFFIX + age);
    if (aside && !existsSync(aside)) renameSync(join(paths.logs, name), aside);
  }
  writeFileSync(mark, '');
}
