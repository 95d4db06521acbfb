import { closeSync, rmSync } from 'node:fs';
import type { CollectorLink } from './collector-link.js';
import type { DirectOutput } from './direct-output.js';
import { LogFile } from './log-file.js';
import { type LogPosition, LogReader } from './log-reader.js';
import { LogWriter } from './log-writer.js';
import type { Output } from './records.js';
import { DEFAULT_ROTATION, openToAppend, partsOf } from './rotation.js';

/** What the logs of a node share. */
export interface LogServices {
  readonly collector: CollectorLink | undefined;
  directOutputOf(writer: LogWriter): DirectOutput;
  /** Has the daemon look after a file that a workload writes to itself. */
  watch(direct: DirectOutput): void;
}

/** The log of one resource, or an object's action log. Each line has its time. */
export class OutputLog {
  readonly reader: LogReader;
  readonly direct: DirectOutput;
  readonly #writer: LogWriter;
  #copy: LogWriter | undefined;

  constructor(
    readonly path: string,
    private readonly services: LogServices,
    private readonly original?: OutputLog,
    copyPath?: string,
  ) {
    this.#writer = original ? original.#writer : new LogWriter(path);
    this.direct = original?.direct ?? services.directOutputOf(this.#writer);
    this.#copy = copyPath ? new LogWriter(copyPath) : undefined;
    this.reader = new LogReader(copyPath ?? path);
  }

  /** The same log, whose writers also write to a file of their own. It reads that file alone. */
  copiedTo(path: string): OutputLog {
    return new OutputLog(this.path, this.services, this.original ?? this, path);
  }

  removeCopy(): void {
    for (const part of this.#copy ? partsOf(this.#copy.path, DEFAULT_ROTATION) : [])
      rmSync(part, { force: true });
    this.#copy = undefined;
  }

  /** Never throws. */
  append(text: string): void {
    this.write([{ time: Date.now(), data: Buffer.from(text) }]);
  }

  write(outputs: readonly Output[]): void {
    this.#writer.write(outputs);
    this.#copy?.write(outputs);
  }

  /** A descriptor for a child's output, which the caller closes. */
  openForChild(uid?: number): number | 'ignore' {
    const pipe = this.services.collector?.openPipe({
      log: this.path,
      copy: this.#copy && created(this.#copy.path),
    });
    created(this.path);
    if (pipe !== undefined) return pipe;
    this.services.watch(this.direct);
    return new LogFile(this.direct.path).openForChild(uid);
  }

  /** Where the output of what is started next will begin. */
  async end(): Promise<LogPosition | undefined> {
    await this.direct.copyToLog().catch(() => {});
    return this.reader.end();
  }

  /** The last lines that were written since a position, or at all, for a failure's report. */
  async tailSince(position?: LogPosition, lines = 20, bytes = 4000): Promise<string> {
    await Promise.allSettled([this.services.collector?.flush(this.path), this.direct.copyToLog()]);
    return this.reader.tailSince(position, bytes).toString().trimEnd().split('\n').slice(-lines).join('\n');
  }
}

function created(path: string): string | undefined {
  try {
    closeSync(openToAppend(path));
    return path;
  } catch {
    // A full disk must not keep a workload from starting.
    return undefined;
  }
}
