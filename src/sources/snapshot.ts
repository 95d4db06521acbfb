import { basename, dirname } from 'node:path';
import { isIgnoredEntry } from '../manifest/sources.js';
import { globMatcher } from '../util/glob.js';

export interface SourceFile {
  /** Relative to the source's path. */
  path: string;
  /** Differs whenever the content does. */
  version: string;
  /** Why the file cannot be read, such as a link that leads outside. */
  fault?: string;
}

/** The files of a source at one revision that may be manifests. */
export interface Snapshot {
  revision: string;
  /** What the files' paths are relative to. An INI file takes its kind from its folder. */
  base: string;
  files: SourceFile[];
  read(files: readonly SourceFile[], signal: AbortSignal): Promise<Buffer[]>;
}

/** A revision was found, and cannot be used. */
export class BadRevision extends Error {
  constructor(
    readonly revision: string,
    message: string,
  ) {
    super(message);
  }
}

/** A pattern without a slash is tried on each name in the path. One that matches a folder covers all below it. */
export function exclusionMatcher(patterns: readonly string[] = []): (path: string) => boolean {
  const matchers = patterns.map((pattern) => {
    const bare = pattern.replace(/\/$/, '');
    const matches = globMatcher(bare.replace(/^(\.?\/|\*\*\/(?=[^/]*$))/, ''));
    return /^(\*\*\/)?[^/]*$/.test(bare) ? (path: string) => matches(basename(path)) : matches;
  });
  const isExcluded = (path: string): boolean =>
    path !== '.' &&
    (isIgnoredEntry(basename(path)) ||
      matchers.some((matches) => matches(path)) ||
      isExcluded(dirname(path)));
  return isExcluded;
}
