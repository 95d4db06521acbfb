import { createHash } from 'node:crypto';
import { type FileHandle, link, rename, rm, writeFile } from 'node:fs/promises';
import { basename, dirname } from 'node:path';
import { below, inFolder, infoOf, OWN_FOLDER, readNote, removeNote, writeNote } from './inside.js';
import { insidePath } from './keywords.js';

// Keeps the old files while new ones are tried in their place. All of it is on the disk beside them, so the old
// ones come back after a crash, and on whichever node has the disk next.

/** Lists the paths. While it exists, their files have not been validated. */
const NOTE = '.kedge-unchecked';

/** `old` is the earlier file, and `none` says that there was none. Neither ends like a name that a glob includes. */
type Names = Record<'file' | 'old' | 'none', string>;

async function forEach(root: string, paths: readonly string[], work: (names: Names) => Promise<void>) {
  for (const path of paths) {
    const id = createHash('sha256').update(basename(path)).digest('hex').slice(0, 16);
    await inFolder(root, dirname(path), OWN_FOLDER, async (folder: FileHandle) => {
      await work({
        file: below(folder, basename(path)),
        old: below(folder, `.kedge-old-${id}`),
        none: below(folder, `.kedge-none-${id}`),
      });
      await folder.sync();
    });
  }
}

async function discard({ old, none }: Names): Promise<void> {
  await rm(old, { force: true });
  await rm(none, { force: true });
}

export async function keepOld(root: string, paths: readonly string[]): Promise<void> {
  await forEach(root, paths, discard);
  await writeNote(root, NOTE, JSON.stringify(paths));
  await forEach(root, paths, async ({ file, old, none }) => {
    const info = await infoOf(file);
    if (!info) await writeFile(none, '', { flag: 'wx' });
    // Some filesystems have no links.
    else if (!info.isDirectory()) await link(file, old).catch(() => rename(file, old));
  });
}

export async function dropOld(root: string, paths: readonly string[]): Promise<void> {
  await removeNote(root, NOTE);
  await forEach(root, paths, discard);
}

/** The directory's owner can write the note too. */
function pathsIn(note: string): string[] {
  try {
    return (JSON.parse(note) as string[]).map(insidePath);
  } catch {
    return [];
  }
}

/** Returns the paths that it has put back. It does nothing unless a validation was left unfinished. */
export async function restoreOld(root: string): Promise<string[]> {
  const note = await readNote(root, NOTE);
  if (note === undefined) return [];
  const paths = pathsIn(note);
  await forEach(root, paths, async ({ file, old, none }) => {
    if (await infoOf(old)) await rename(old, file);
    else if (await infoOf(none)) await rm(file, { force: true });
  });
  await dropOld(root, paths);
  return paths;
}
