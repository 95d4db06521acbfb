import { posix } from 'node:path';
import { FILE_TOO_LARGE, LIMITS } from '../limits.js';
import { isManifestName, isScriptFolder } from '../manifest/sources.js';
import { groupBy } from '../util/records.js';
import type { Listed, SourceFile } from './snapshot.js';

// A commit's files, read from Git's objects. Nothing is checked out, so a link can only ever be
// followed to another entry of the same commit.

export interface TreeEntry {
  path: string;
  type: 'file' | 'link' | 'folder' | 'submodule';
  id: string;
  size: number;
}

const MOST_LINK_HOPS = 20;
const TYPES: Record<string, TreeEntry['type']> = {
  '120000': 'link',
  '040000': 'folder',
  '160000': 'submodule',
};

/** Reads the output of `git ls-tree -r -t -l -z`. */
export function parseTree(listing: string): TreeEntry[] {
  return [...listing.matchAll(/(\d+) \w+ (\w+) +(\S+)\t([^\0]+)\0/g)].map(
    ([, mode = '', id = '', size, path = '']) => ({
      path,
      id,
      type: TYPES[mode] ?? 'file',
      size: Number(size) || 0,
    }),
  );
}

export class GitTree {
  readonly #byPath: Map<string, TreeEntry>;
  readonly #byFolder: Map<string, TreeEntry[]>;

  /** `targets` holds the text of each link, by its id. */
  constructor(
    entries: readonly TreeEntry[],
    private readonly targets: ReadonlyMap<string, string>,
  ) {
    const top: TreeEntry = { path: '.', type: 'folder', id: '', size: 0 };
    this.#byPath = new Map([top, ...entries].map((entry) => [entry.path, entry]));
    this.#byFolder = groupBy(entries, ({ path }) => posix.dirname(path));
  }

  /** What a path leads to, following links. */
  resolve(path: string): TreeEntry | 'outside' | undefined {
    let [at, rest, hops] = ['.', path.split('/'), 0];
    for (let name = rest.shift(); name !== undefined; name = rest.shift()) {
      const next = posix.join(at, name);
      if (next.split('/')[0] === '..') return 'outside';
      const entry = this.#byPath.get(next);
      if (!entry || hops > MOST_LINK_HOPS) return undefined;
      const target = entry.type === 'link' ? (this.targets.get(entry.id) ?? '/') : undefined;
      if (target?.startsWith('/')) return 'outside';
      if (target === undefined) at = next;
      else [rest, hops] = [[...target.split('/'), ...rest], hops + 1];
    }
    return this.#byPath.get(at);
  }

  /** The files below a folder that may be manifests. Each folder is listed once, however many links lead to it. */
  manifestsIn(
    folder: TreeEntry,
    isExcluded: (path: string) => boolean,
    prefix = '',
    visited = new Set([folder]),
  ): Listed[] {
    const children = this.#byFolder.get(folder.path) ?? [];
    const names = children.map(({ path }) => posix.basename(path));
    return children.flatMap((child): Listed[] => {
      const name = posix.basename(child.path);
      const path = posix.join(prefix, name);
      if (isExcluded(path)) return [{ path, why: 'excluded' }];
      if (isScriptFolder(name, names)) return [{ path, why: 'the scripts of a .conf file' }];
      const entry = child.type === 'link' ? this.resolve(child.path) : child;
      if (entry !== 'outside' && entry?.type === 'folder')
        return visited.has(entry) ? [] : this.manifestsIn(entry, isExcluded, path, visited.add(entry));
      return isManifestName(name) ? [asFile(path, entry)] : asOther(path, entry);
    });
  }
}

function asFile(path: string, entry: TreeEntry | 'outside' | undefined): SourceFile {
  const faulty = (fault: string): SourceFile => ({ path, version: fault, fault });
  if (entry === 'outside') return faulty('this link leads out of the repository');
  if (entry?.type !== 'file') return faulty('this link leads to no file');
  return entry.size > LIMITS.fileBytes ? faulty(FILE_TOO_LARGE) : { path, version: entry.id };
}

function asOther(path: string, entry: TreeEntry | 'outside' | undefined): Listed[] {
  if (entry === 'outside' || !entry) return [{ path, why: 'a link that cannot be followed' }];
  return entry.type === 'submodule' ? [{ path, why: 'a submodule' }] : [];
}
