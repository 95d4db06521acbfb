import { createHash } from 'node:crypto';
import { readdirSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import type { FolderSpec } from '../../crds/source.js';
import { hasCode } from '../errors.js';
import { FILE_TOO_LARGE, LIMITS } from '../limits.js';
import { isManifestName, isScriptFolder } from '../manifest/sources.js';
import { sleep } from '../util/time.js';
import { exclusionMatcher, type Listed, type Snapshot, type SourceFile, sortListed } from './snapshot.js';

/** An editor's save is several steps, and the file may be empty or absent between them. */
export const QUIET_MS = 150;

/** `top` is how far a link may lead. */
interface Bounds {
  root: string;
  top: string;
}

/** Gives the real path of a folder, and for anything else what to list. */
function lookAt({ root, top }: Bounds, path: string): string | Listed[] {
  const faulty = (fault: string): SourceFile[] => [{ path, version: fault, fault }];
  const stats = statSync(join(root, path), { throwIfNoEntry: false });
  const isManifest = isManifestName(basename(path));
  if (!stats)
    return isManifest ? faulty('this link leads nowhere') : [{ path, why: 'a link that cannot be followed' }];
  if (!stats.isDirectory() && !isManifest) return [];
  const real = realpathSync(join(root, path));
  if (real !== top && !real.startsWith(`${top}/`)) return faulty('this link leads out of the folder');
  if (stats.isDirectory()) return real;
  if (stats.size > LIMITS.fileBytes) return faulty(FILE_TOO_LARGE);
  return stats.isFile()
    ? [{ path, version: `${stats.ino} ${stats.size} ${stats.mtimeMs} ${stats.ctimeMs}` }]
    : [];
}

function listFiles(
  bounds: Bounds,
  isExcluded: (path: string) => boolean,
  folder = '',
  visited = new Set([bounds.root]),
): Listed[] {
  const names = readdirSync(join(bounds.root, folder)).sort();
  return names.flatMap((name): Listed[] => {
    const path = join(folder, name);
    if (isExcluded(path)) return [{ path, why: 'excluded' }];
    if (isScriptFolder(name, names)) return [{ path, why: 'the scripts of a .conf file' }];
    const found = lookAt(bounds, path);
    if (typeof found !== 'string') return found;
    return visited.has(found) ? [] : listFiles(bounds, isExcluded, path, visited.add(found));
  });
}

/** Links may lead anywhere in `within`, such as the checkout that the folder is part of. */
export function scanFolder(
  { path, exclude }: Pick<FolderSpec, 'path' | 'exclude'>,
  within?: string,
): Snapshot {
  let root: string;
  try {
    root = realpathSync(path);
  } catch (error) {
    throw hasCode(error, 'ENOENT') ? new Error(`there is no folder ${path}`) : error;
  }
  const isFile = statSync(root).isFile();
  const base = isFile ? dirname(root) : root;
  const { files, passedOver } = sortListed(
    listFiles(
      { root: base, top: within ? realpathSync(within) : base },
      isFile ? (name) => name !== basename(root) : exclusionMatcher(exclude),
    ),
  );
  const revision = createHash('sha256')
    .update(JSON.stringify([files, passedOver.filter(({ why }) => why !== 'excluded')]))
    .digest('hex')
    .slice(0, 40);
  return {
    revision,
    base,
    files,
    passedOver,
    read: async (wanted) => wanted.map((file) => readFileSync(join(base, file.path))),
  };
}

/** The folder once it has stopped changing. `known` is the revision that was seen last. */
export async function folderSnapshot(
  spec: Pick<FolderSpec, 'path' | 'exclude'>,
  known: string | undefined,
  signal: AbortSignal,
): Promise<Snapshot> {
  for (let before = known; ; ) {
    const snapshot = scanFolder(spec);
    if (snapshot.revision === before) return snapshot;
    before = snapshot.revision;
    await sleep(QUIET_MS, signal);
  }
}
