import { createHash } from 'node:crypto';
import { readdirSync, readFileSync, realpathSync, type Stats, statSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import type { FolderSpec } from '../../crds/source.js';
import { hasCode } from '../errors.js';
import { LIMITS, mebibytes } from '../limits.js';
import { isManifestName, isScriptFolder } from '../manifest/sources.js';
import { sleep } from '../util/time.js';
import { exclusionMatcher, type Snapshot, type SourceFile } from './snapshot.js';

/** An editor's save is several steps, and the file may be empty or absent between them. */
const QUIET_MS = 150;

function asFiles(path: string, stats: Stats): SourceFile[] {
  if (!stats.isFile()) return [];
  const version = `${stats.ino} ${stats.size} ${stats.mtimeMs} ${stats.ctimeMs}`;
  const fault =
    stats.size > LIMITS.fileBytes
      ? `the file is larger than the limit of ${mebibytes(LIMITS.fileBytes)}`
      : undefined;
  return [{ path, version, fault }];
}

function listFiles(
  root: string,
  isExcluded: (path: string) => boolean,
  folder = '',
  visited = new Set([root]),
): SourceFile[] {
  const names = readdirSync(join(root, folder)).sort();
  return names.flatMap((name): SourceFile[] => {
    const path = join(folder, name);
    if (isExcluded(path) || isScriptFolder(name, names)) return [];
    const faulty = (fault: string): SourceFile[] => [{ path, version: fault, fault }];
    const stats = statSync(join(root, path), { throwIfNoEntry: false });
    if (!stats?.isDirectory() && !isManifestName(name)) return [];
    if (!stats) return faulty('this link leads nowhere');
    const real = realpathSync(join(root, path));
    if (real !== root && !real.startsWith(`${root}/`)) return faulty('this link leads out of the folder');
    if (stats.isDirectory())
      return visited.has(real) ? [] : listFiles(root, isExcluded, path, visited.add(real));
    return asFiles(path, stats);
  });
}

export function scanFolder({ path, exclude }: Pick<FolderSpec, 'path' | 'exclude'>): Snapshot {
  let root: string;
  try {
    root = realpathSync(path);
  } catch (error) {
    throw hasCode(error, 'ENOENT') ? new Error(`there is no folder ${path}`) : error;
  }
  const isFile = statSync(root).isFile();
  const base = isFile ? dirname(root) : root;
  const files = listFiles(base, isFile ? (name) => name !== basename(root) : exclusionMatcher(exclude));
  const revision = createHash('sha256').update(JSON.stringify(files)).digest('hex').slice(0, 40);
  return {
    revision,
    base,
    files,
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
