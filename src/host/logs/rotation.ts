import { closeSync, mkdirSync, openSync, readSync, renameSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { hasCode } from '../../errors.js';

// What all logs have in common: a current file, and older parts that end in `.1`, `.2` and so on.

export interface Rotation {
  /** A multiple of the disk's block size. */
  fileBytes: number;
  oldFiles: number;
}

export const DEFAULT_ROTATION: Rotation = { fileBytes: 8 * 1024 * 1024, oldFiles: 3 };

/** Newest first. */
export const partsOf = (path: string, { oldFiles }: Rotation): string[] =>
  Array.from({ length: oldFiles + 1 }, (_, age) => (age === 0 ? path : `${path}.${age}`));

export const sizeOf = (path: string): number => statSync(path, { throwIfNoEntry: false })?.size ?? 0;

/** Gives nothing if a file is missing, as another process may rotate or remove a log at any time. */
export function unlessMissing<T>(work: () => T): T | undefined {
  try {
    return work();
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return undefined;
    throw error;
  }
}

/** Gives each of the files the name of the next older one. The oldest is lost. */
export function shiftParts(parts: readonly string[]): void {
  for (let age = parts.length - 1; age > 0; age--)
    unlessMissing(() => renameSync(parts[age - 1] ?? '', parts[age] ?? ''));
}

export function openToAppend(path: string): number {
  const open = (): number => openSync(path, 'a', 0o600);
  const fd = unlessMissing(open);
  if (fd !== undefined) return fd;
  mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
  return open();
}

export function readAt(fd: number, start: number, length: number): Buffer {
  const buffer = Buffer.allocUnsafe(length);
  return buffer.subarray(0, readSync(fd, buffer, 0, length, start));
}

export function readRange(path: string, start: number, length: number): Buffer {
  return closing(openSync(path, 'r'), (fd) => readAt(fd, start, length));
}

export function closing<T>(fd: number, work: (fd: number) => T): T {
  try {
    return work(fd);
  } finally {
    closeSync(fd);
  }
}
