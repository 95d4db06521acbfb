import { closeSync, existsSync, fstatSync, openSync, statSync } from 'node:fs';
import { HEAD_BYTES, NEWLINE, type Output, parseRecord, parseRecords, timeOf } from './records.js';
import { DEFAULT_ROTATION, partsOf, readAt, unlessMissing } from './rotation.js';

/** More than the longest record that Kedge writes. */
const CHUNK_BYTES = 128 * 1024;

const GAP = Buffer.from('kedge: lines are missing here, as the log was rotated faster than it was read\n');

/** A place between two records, which stays valid across rotations and daemons. `undefined` is the start. */
export interface LogPosition {
  inode: number;
  /** The time of the file's first record, since the next file may get the inode of a removed one. */
  bornAt: number;
  offset: number;
}

export interface LogEntry extends Output {
  next: LogPosition;
}

interface Part extends Omit<LogPosition, 'offset'> {
  fd: number;
  size: number;
  modifiedAt: number;
  isCurrent: boolean;
}

type FileId = Pick<LogPosition, 'inode' | 'bornAt'>;

const isSameFile = (a: FileId, b: FileId): boolean => a.inode === b.inode && a.bornAt === b.bornAt;
const positionIn = ({ inode, bornAt }: FileId, offset: number): LogPosition => ({ inode, bornAt, offset });

const hasReached = (position: LogPosition, end: LogPosition): boolean =>
  isSameFile(position, end) && position.offset >= end.offset;

/** Reads a log and its older parts as one, while another process writes and rotates them. */
export class LogReader {
  constructor(
    private readonly path: string,
    private readonly rotation = DEFAULT_ROTATION,
  ) {}

  end(): LogPosition | undefined {
    return this.#withParts((parts) => {
      const last = parts.at(-1);
      return last && positionIn(last, last.size);
    });
  }

  /**
   * The next chunk, which is empty at the end of the log or at `end`. Files that were last written before
   * `since` are passed over.
   */
  read(
    position: LogPosition | undefined,
    { since = 0, end }: { since?: number; end?: LogPosition } = {},
  ): LogEntry[] {
    const current = statSync(this.path, { throwIfNoEntry: false });
    if (!current && !existsSync(`${this.path}.1`)) return [];
    if (position && current?.ino === position.inode && current.size === position.offset) return [];
    return this.#withParts((all) => {
      const parts = partsFrom(all, position);
      for (const part of upTo(parts, end)) {
        // A file's time is coarser than a record's.
        if (part.modifiedAt + 2000 < since) continue;
        const isResumed = position !== undefined && isSameFile(part, position);
        const [first, ...rest] = entriesIn(part, isResumed ? position.offset : 0);
        if (!first) continue;
        const isOvertaken = position && !isResumed && part === all[0] && all.length >= this.rotation.oldFiles;
        return [isOvertaken ? { ...first, data: Buffer.concat([GAP, first.data]) } : first, ...rest];
      }
      return [];
    });
  }

  /** Where the last lines begin and end. */
  lastLines(count: number): { start?: LogPosition; end?: LogPosition } {
    return this.#withParts((parts) => {
      let [lines, end]: [number, LogPosition?] = [0];
      for (const { text, next } of recordsBackwards(parts)) {
        end ??= next;
        if ((lines === 0 || text.endsWith('\n')) && lines++ === count) return { start: next, end };
      }
      return { end };
    });
  }

  /** The end of what has been written since a position. */
  tailSince(position: LogPosition | undefined, bytes: number): Buffer {
    return this.#withParts((parts) => {
      const texts: string[] = [];
      let length = 0;
      for (const { text, next } of recordsBackwards(partsFrom(parts, position))) {
        if (length >= bytes || (position && hasReached(position, next))) break;
        texts.push(text);
        length += text.length;
      }
      return Buffer.from(texts.reverse().join('').slice(-bytes), 'latin1');
    });
  }

  /** Oldest first. They are opened in the direction in which a rotation moves them, so it hides none. */
  #withParts<T>(work: (parts: Part[]) => T): T {
    const descriptors: number[] = [];
    try {
      const parts: Part[] = [];
      for (const path of partsOf(this.path, this.rotation)) {
        const fd = existsSync(path) ? unlessMissing(() => openSync(path, 'r')) : undefined;
        if (fd === undefined) continue;
        descriptors.push(fd);
        const { ino: inode, size, mtimeMs: modifiedAt } = fstatSync(fd);
        if (size === 0 || parts.some((part) => part.inode === inode)) continue;
        const bornAt = timeOf(parseRecord(readAt(fd, 0, HEAD_BYTES).toString('latin1')).stamp);
        parts.unshift({ fd, inode, bornAt, size, modifiedAt, isCurrent: path === this.path });
      }
      return work(parts);
    } finally {
      for (const fd of descriptors) closeSync(fd);
    }
  }
}

/** If the position's file has been rotated away, emptied or removed, those that came after it. */
function partsFrom(parts: Part[], position: LogPosition | undefined): Part[] {
  if (!position) return parts;
  const index = parts.findIndex((part) => isSameFile(part, position));
  if (index >= 0) return parts.slice(index);
  return parts.filter(({ bornAt, isCurrent }) => isCurrent || bornAt > position.bornAt);
}

/** As if nothing had been written after `end`. */
function upTo(parts: Part[], end: LogPosition | undefined): Part[] {
  if (!end) return parts;
  const index = parts.findIndex((part) => isSameFile(part, end));
  return parts.slice(0, index + 1).map((part, at) => (at === index ? { ...part, size: end.offset } : part));
}

/** For a line without a time. One that another program has put in the file may have none before it either. */
function timeBefore(part: Part, offset: number): number {
  const from = Math.max(0, offset - CHUNK_BYTES);
  const records = readAt(part.fd, from, offset - from)
    .toString('latin1')
    .split('\n');
  const stamp = records.map((record) => parseRecord(record).stamp).findLast(Boolean);
  return timeOf(stamp) || Math.floor(part.modifiedAt);
}

/** Records of one time make one entry. */
function entriesIn(part: Part, offset: number): LogEntry[] {
  const chunk = readAt(part.fd, offset, Math.max(0, Math.min(CHUNK_BYTES, part.size - offset)));
  const whole = chunk.toString('latin1', 0, chunk.lastIndexOf(NEWLINE) + 1);
  // The rest is being written, or comes with the next chunk, unless it is a stranger's endless line.
  if (!whole && chunk.length === CHUNK_BYTES)
    return [{ time: timeBefore(part, offset), data: chunk, next: positionIn(part, offset + chunk.length) }];
  return parseRecords(whole).map(({ stamp, text, end }) => ({
    time: timeOf(stamp) || timeBefore(part, offset),
    data: Buffer.from(text, 'latin1'),
    next: positionIn(part, offset + end),
  }));
}

function* recordsBackwards(parts: Part[]): Generator<{ text: string; next: LogPosition }> {
  for (const part of parts.toReversed()) {
    for (let end = part.size; end > 0; ) {
      const from = Math.max(0, end - CHUNK_BYTES);
      const chunk = readAt(part.fd, from, end - from).toString('latin1');
      if (chunk.length < end - from) return;
      const records = chunk.split(/(?<=\n)/);
      // The first may have begun before the chunk, and is read again with the next one.
      if (from > 0 && records.length > 1) records.shift();
      for (const record of records.reverse()) {
        yield { text: parseRecord(record.replace(/\n$/, '')).text, next: positionIn(part, end) };
        end -= record.length;
      }
    }
  }
}
