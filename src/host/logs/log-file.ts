import { appendFileSync, fchownSync, truncateSync } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { spawnCommand } from '../process/spawn.js';
import { findTool } from '../system/tools.js';
import {
  closing,
  DEFAULT_ROTATION,
  openToAppend,
  partsOf,
  readRange,
  shiftParts,
  sizeOf,
} from './rotation.js';

/** Frees the first bytes of a file while others append to it. Returns whether the filesystem could. */
export async function fallocate(
  mode: '--collapse-range' | '--punch-hole',
  path: string,
  length: number,
): Promise<boolean> {
  const tool = findTool('fallocate');
  if (!tool) return false;
  const argv = [tool, mode, '--offset', '0', '--length', String(length), path];
  return (await spawnCommand({ argv }, ['ignore', 'ignore', 'ignore']).exited).code === 0;
}

/**
 * The log of one of Kedge's own programs, such as the guard or etcd, which must never wait for a collector.
 * They hold the file open and know nothing of rotation, so its head is copied out and then cut off.
 */
export class LogFile {
  constructor(
    readonly path: string,
    /** `isLasting` is for a writer that keeps the file open. */
    private readonly onWriter: (log: LogFile, isLasting: boolean) => void = () => {},
    private readonly rotation = DEFAULT_ROTATION,
  ) {}

  append(text: string): void {
    this.onWriter(this, false);
    try {
      closing(openToAppend(this.path), (fd) => appendFileSync(fd, text));
    } catch {
      // A full disk must not stop the work that is being logged.
    }
  }

  /** A descriptor for a child's output, which the caller closes. On a full disk the output is dropped. */
  openForChild(uid?: number): number | 'ignore' {
    this.onWriter(this, true);
    try {
      const fd = openToAppend(this.path);
      // /dev/stdout opens the file anew, which only its owner may.
      if (uid !== undefined && process.getuid?.() === 0) fchownSync(fd, uid, -1);
      return fd;
    } catch {
      return 'ignore';
    }
  }

  async rotateIfFull(): Promise<void> {
    const { fileBytes, oldFiles } = this.rotation;
    // Rounded down, and to less than the whole file, as the kernel collapses nothing else.
    const pieces = Math.floor((sizeOf(this.path) - 1) / fileBytes);
    if (pieces <= 0) return;
    for (let piece = Math.max(0, pieces - oldFiles); piece < pieces; piece++) {
      shiftParts(partsOf(this.path, this.rotation).slice(1));
      // On a full disk the copy is lost, but cutting the head off still frees space.
      await writeFile(`${this.path}.1`, readRange(this.path, piece * fileBytes, fileBytes), {
        mode: 0o600,
      }).catch(() => {});
    }
    const cut = pieces * fileBytes;
    // Only ext4 and XFS can cut the head off atomically.
    if (!(await fallocate('--collapse-range', this.path, cut))) this.#truncateAfterCopying(cut);
  }

  /** What is written in the microseconds between the last read and the truncation is lost. */
  #truncateAfterCopying(from: number): void {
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
  }
}
