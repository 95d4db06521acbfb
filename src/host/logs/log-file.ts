import {
  appendFileSync,
  closeSync,
  existsSync,
  fchownSync,
  mkdirSync,
  openSync,
  readSync,
  renameSync,
  statSync,
  truncateSync,
} from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { hasCode } from '../../errors.js';
import { spawnCommand } from '../process/spawn.js';
import { findTool } from '../system/tools.js';

export interface Rotation {
  /** A multiple of the disk's block size. */
  fileBytes: number;
  oldFiles: number;
}

export const DEFAULT_ROTATION: Rotation = { fileBytes: 8 * 1024 * 1024, oldFiles: 3 };
const CHUNK_BYTES = 64 * 1024;

const sizeOf = (path: string): number => statSync(path, { throwIfNoEntry: false })?.size ?? 0;

function readRange(path: string, start: number, length: number): Buffer {
  const fd = openSync(path, 'r');
  try {
    const buffer = Buffer.allocUnsafe(length);
    return buffer.subarray(0, readSync(fd, buffer, 0, length, start));
  } finally {
    closeSync(fd);
  }
}

/**
 * A log and its older parts (`.1`, `.2`, ...), read as one stream of bytes.
 *
 * Workloads hold the file open and know nothing of rotation, so it is never renamed: its head is
 * copied out and then cut off. A position stays valid across that, for as long as the daemon runs.
 */
export class LogFile {
  /** The position of the current file's first byte. */
  #base = 0;
  #rotating: Promise<void> | undefined;

  constructor(
    readonly path: string,
    /** `isLasting` is for a writer that keeps the file open. */
    private readonly onWriter: (log: LogFile, isLasting: boolean) => void = () => {},
    private readonly rotation = DEFAULT_ROTATION,
  ) {}

  /** Never throws: a full disk must not stop the work that is being logged. */
  append(text: string): void {
    const write = (): void => appendFileSync(this.path, text, { mode: 0o600 });
    this.onWriter(this, false);
    this.#creating(write, undefined);
  }

  /** A descriptor for a child's output, which the caller closes. On a full disk the output is dropped. */
  openForChild(uid?: number): number | 'ignore' {
    const open = (): number => {
      const fd = openSync(this.path, 'a', 0o600);
      // /dev/stdout opens the file anew, which only its owner may.
      if (uid !== undefined && process.getuid?.() === 0) fchownSync(fd, uid, -1);
      return fd;
    };
    this.onWriter(this, true);
    return this.#creating<number | 'ignore'>(open, 'ignore');
  }

  /** The position after the last byte. */
  async end(): Promise<number> {
    while (this.#rotating !== undefined) await this.#rotating;
    return this.#base + sizeOf(this.path);
  }

  /** The next chunk at or after a position, and the position that follows it. Empty at the end. */
  async read(position: number): Promise<{ data: Buffer; next: number }> {
    while (this.#rotating !== undefined) await this.#rotating;
    const parts = this.#parts();
    // Past the end means that a workload has truncated the file, by writing to `> /dev/stdout`.
    if (position > this.#base + (parts.at(-1)?.size ?? 0)) return this.read(this.#base);
    const part = parts.find(({ start, size }) => size > 0 && position < start + size);
    if (!part) return { data: Buffer.alloc(0), next: this.#base + (parts.at(-1)?.size ?? 0) };
    const from = Math.max(position, part.start);
    const data = readRange(
      part.path,
      from - part.start,
      Math.min(CHUNK_BYTES, part.start + part.size - from),
    );
    return { data, next: from + data.length };
  }

  /** The position at which the last `count` lines begin. */
  async startOfLastLines(count: number): Promise<number> {
    const end = await this.end();
    if (count === 0) return end;
    let breaks = 0;
    for (const { path, start, size } of this.#parts().reverse()) {
      for (let until = size; until > 0; until -= CHUNK_BYTES) {
        const from = Math.max(0, until - CHUNK_BYTES);
        const chunk = readRange(path, from, until - from);
        for (let at = chunk.length - 1; at >= 0; at--) {
          const next = start + from + at + 1;
          if (chunk[at] === 0x0a && next < end && ++breaks === count) return next;
        }
      }
    }
    return Number.NEGATIVE_INFINITY;
  }

  /** The last lines written since a position, for a failure report. */
  async tailSince(position: number, lines = 20, bytes = 4000): Promise<string> {
    const { data } = await this.read(Math.max(position, (await this.end()) - bytes));
    return data.toString('utf8').trimEnd().split('\n').slice(-lines).join('\n');
  }

  async rotateIfFull(): Promise<void> {
    if (this.#rotating || sizeOf(this.path) < this.rotation.fileBytes) return;
    const rotation = this.#rotate();
    this.#rotating = rotation
      .catch(() => {})
      .then(() => {
        this.#rotating = undefined;
      });
    await rotation;
  }

  #creating<T>(open: () => T, fallback: T): T {
    try {
      try {
        return open();
      } catch (error) {
        if (!hasCode(error, 'ENOENT')) throw error;
        mkdirSync(dirname(this.path), { recursive: true, mode: 0o700 });
        return open();
      }
    } catch {
      return fallback;
    }
  }

  /** Oldest first. */
  #parts(): { path: string; start: number; size: number }[] {
    const parts = [{ path: this.path, start: this.#base, size: sizeOf(this.path) }];
    for (let age = 1, start = this.#base; age <= this.rotation.oldFiles; age++) {
      const path = `${this.path}.${age}`;
      const size = sizeOf(path);
      start -= size;
      parts.unshift({ path, start, size });
    }
    return parts;
  }

  async #rotate(): Promise<void> {
    const { fileBytes, oldFiles } = this.rotation;
    // Rounded down, and to less than the whole file, as the kernel collapses nothing else.
    const pieces = Math.floor((sizeOf(this.path) - 1) / fileBytes);
    if (pieces === 0) return;
    for (let piece = Math.max(0, pieces - oldFiles); piece < pieces; piece++) {
      this.#shiftOldFiles();
      // On a full disk the copy is lost, but cutting the head off still frees space.
      await writeFile(`${this.path}.1`, readRange(this.path, piece * fileBytes, fileBytes), {
        mode: 0o600,
      }).catch(() => {});
    }
    const cut = pieces * fileBytes;
    this.#base += (await this.#collapse(cut)) ? cut : this.#truncateAfterCopying(cut);
  }

  #shiftOldFiles(): void {
    for (let age = this.rotation.oldFiles - 1; age >= 1; age--) {
      if (existsSync(`${this.path}.${age}`)) renameSync(`${this.path}.${age}`, `${this.path}.${age + 1}`);
    }
  }

  /** Cuts the head off atomically, so that no write is lost. Only ext4 and XFS can. */
  async #collapse(length: number): Promise<boolean> {
    const fallocate = findTool('fallocate');
    if (!fallocate) return false;
    const argv = [fallocate, '--collapse-range', '--offset', '0', '--length', String(length), this.path];
    return (await spawnCommand({ argv }, ['ignore', 'ignore', 'ignore']).exited).code === 0;
  }

  /** Elsewhere, what is written in the microseconds between the last read and the truncation is lost. */
  #truncateAfterCopying(from: number): number {
    const rest: Buffer[] = [];
    let end = from;
    for (
      let round = 0, size = sizeOf(this.path);
      size > end && round < 20;
      round++, size = sizeOf(this.path)
    ) {
      rest.push(readRange(this.path, end, size - end));
      end = size;
    }
    truncateSync(this.path);
    appendFileSync(`${this.path}.1`, Buffer.concat(rest));
    return end;
  }
}
