import { basename, dirname } from 'node:path';
import type { Decoded } from '../manifest/document.js';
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

/** Something that is there, and was not looked into. */
export interface PassedOver {
  path: string;
  why: 'excluded' | 'a submodule' | 'a link that cannot be followed' | 'the scripts of a .conf file';
}

export type Listed = SourceFile | PassedOver;

export function sortListed(listed: readonly Listed[]): Pick<Snapshot, 'files' | 'passedOver'> {
  return {
    files: listed.filter((one) => 'version' in one),
    passedOver: listed.filter((one) => 'why' in one),
  };
}

/** The files of a source at one revision that may be manifests. */
export interface Snapshot {
  revision: string;
  /** What the files' paths are relative to. An INI file takes its kind from its folder. */
  base: string;
  files: SourceFile[];
  passedOver: PassedOver[];
  read(files: readonly SourceFile[], signal: AbortSignal): Promise<Buffer[]>;
  /** In place of the files, for a source that sets `kustomize`. */
  overlay?: {
    build(signal: AbortSignal): Promise<Decoded>;
    /** Of a folder: whether all that the build has read is as it was. */
    isCurrent?(): boolean;
  };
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

/** Such a revision is refused, but is known to declare nothing. */
export class MissingFolder extends BadRevision {}

/** What has been fetched cannot be read back. The origin's next look fetches it anew. */
export class DamagedCopy extends Error {
  constructor(folder: string, detail: string) {
    super(`the local copy in ${folder} is damaged: ${detail}`);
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

/** What was passed over that is, or holds, this file. */
export function coverOf({ passedOver }: Snapshot, file: string): PassedOver | undefined {
  return passedOver.find(({ path }) => file === path || file.startsWith(`${path}/`));
}
