import { readFileSync, writeFileSync } from 'node:fs';
import type { OutputLog } from '../logs/output-log.js';
import type { Output } from '../logs/records.js';
import type { Connection } from './connection.js';
import { PodmanLog } from './podman-log.js';

// Copies what a container prints to its resource's log. The engine keeps it meanwhile, so a new daemon loses none.

const HEADER_BYTES = 8;
const STAMP = /^(\d{4}-\d\d-\d\dT\S+) /;
/** A terminal's output has no frames, so a program that never ends its line is cut off here. */
const LONGEST_LINE = 64 * 1024;

/** Podman's stamps have no fractions, so a place is a second and a number of entries within it. */
interface Cursor {
  id: string;
  second: number;
  entries: number;
}

/** The entries of each chunk: frames with a header that begins with 0, 1 or 2, or else a terminal's lines. In Latin-1. */
export async function* entriesOf(chunks: AsyncIterable<Buffer>): AsyncGenerator<string[]> {
  let rest: Buffer = Buffer.alloc(0);
  let isFramed: boolean | undefined;
  for await (const chunk of chunks) {
    rest = Buffer.concat([rest, chunk]);
    isFramed ??= (rest[0] ?? 0) <= 2;
    const entries: string[] = [];
    for (let end = endOfEntry(rest, isFramed); end > 0; end = endOfEntry(rest, isFramed)) {
      entries.push(rest.toString('latin1', isFramed ? HEADER_BYTES : 0, end));
      rest = rest.subarray(end);
    }
    yield entries;
  }
  if (!isFramed && rest.length > 0) yield [rest.toString('latin1')];
}

/** 0 if it is not all there yet. */
function endOfEntry(bytes: Buffer, isFramed: boolean): number {
  if (!isFramed) return bytes.indexOf('\n') + 1 || (bytes.length > LONGEST_LINE ? bytes.length : 0);
  const end = bytes.length < HEADER_BYTES ? 0 : HEADER_BYTES + bytes.readUInt32BE(4);
  return end <= bytes.length ? end : 0;
}

/** Of a stamp without a fraction, the latest time that it can mean. */
function timeOf(stamp: string): number {
  return Math.min(Date.now(), Date.parse(stamp) + (stamp.includes('.') ? 0 : 999)) || Date.now();
}

function readCursor(file: string, id: string): Cursor {
  try {
    const cursor: Cursor = JSON.parse(readFileSync(file, 'utf8'));
    if (cursor.id === id) return cursor;
  } catch {
    // Nothing has been copied yet.
  }
  return { id, second: 0, entries: 0 };
}

function saveCursor(file: string, cursor: Cursor): void {
  try {
    writeFileSync(file, JSON.stringify(cursor), { mode: 0o600 });
  } catch {
    // On a full disk the next daemon repeats some lines.
  }
}

export interface OutputCopy {
  id: string;
  log: OutputLog;
  cursorFile: string;
  /** Of podman: where it keeps the output. */
  podmanFile?: string;
}

function openPodmanLog(path: string | undefined): PodmanLog | undefined {
  try {
    return path ? new PodmanLog(path) : undefined;
  } catch {
    return undefined;
  }
}

/** Resolves when the container has ended and all is copied. */
export async function copyOutput(
  connection: Connection,
  { id, log, cursorFile, podmanFile }: OutputCopy,
  signal: AbortSignal,
): Promise<void> {
  const cursor = readCursor(cursorFile, id);
  const { second: from } = cursor;
  let [repeats, isInLine] = [cursor.entries, false];
  const take = (entry: string): Output | [] => {
    const [prefix = '', stamp = ''] = STAMP.exec(entry) ?? [];
    const second = Math.floor(Date.parse(stamp) / 1000);
    if (repeats > 0 && (second < from || repeats-- > 0)) return [];
    if (second > cursor.second) Object.assign(cursor, { second, entries: 0 });
    cursor.entries += 1;
    isInLine = !entry.endsWith('\n');
    return { time: timeOf(stamp), data: Buffer.from(entry.slice(prefix.length), 'latin1') };
  };
  const copy = async (chunks: AsyncIterable<string[]>): Promise<void> => {
    for await (const entries of chunks) {
      log.write(entries.flatMap(take));
      saveCursor(cursorFile, cursor);
    }
  };
  const file = openPodmanLog(podmanFile);
  const query = {
    follow: '1',
    stdout: '1',
    stderr: '1',
    timestamps: '1',
    ...(from && { since: String(from) }),
  };
  try {
    await connection.stream({ path: `/containers/${id}/logs`, query }, signal, async (response) => {
      if (!file) return copy(entriesOf(response));
      // The stream then only tells when there is more, and when the container has ended.
      await copy(file.read());
      for await (const _ of response) await copy(file.read());
    });
  } finally {
    if (file) await copy(file.read()).finally(() => file.close());
  }
  // What the next container prints then begins on a line of its own.
  if (isInLine) log.append('\n');
}
