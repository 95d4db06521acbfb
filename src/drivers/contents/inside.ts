import { constants, type Stats } from 'node:fs';
import { type FileHandle, lstat, mkdir, open, readdir, rename, rm, rmdir, unlink } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { hasCode } from '../../errors.js';
import { LIMITS } from '../../limits.js';

// Work below a directory that a workload owns. No link is followed, as its owner could point one anywhere.

/** An id of -1, or no mode, leaves that as it is. */
export interface Ownership {
  uid: number;
  gid: number;
  mode: number | undefined;
}

const { O_DIRECTORY, O_NOFOLLOW, O_NONBLOCK, O_RDONLY } = constants;
export const below = (folder: FileHandle, name: string): string => `/proc/self/fd/${folder.fd}/${name}`;

/** For folders that are left as they are found. */
export const OWN_FOLDER = { ownership: { uid: -1, gid: -1, mode: undefined }, isOurs: false };

export const infoOf = (path: string): Promise<Stats | undefined> => lstat(path).catch(() => undefined);

/** Changes only what differs, so that a read-only filesystem that is right already is no error. */
export async function own(handle: FileHandle, { uid, gid, mode }: Ownership): Promise<void> {
  const now = await handle.stat();
  if ((uid >= 0 && uid !== now.uid) || (gid >= 0 && gid !== now.gid)) await handle.chown(uid, gid);
  if (mode !== undefined && mode !== (now.mode & 0o7777)) await handle.chmod(mode);
}

/** Opens a folder, creating each level. `isOurs` says whether a level that exists gets the ownership too. */
export async function inFolder<T>(
  root: string,
  relative: string,
  { ownership, isOurs }: { ownership: Ownership; isOurs: boolean },
  work: (folder: FileHandle) => Promise<T>,
): Promise<T> {
  let folder = await open(root, O_DIRECTORY);
  try {
    for (const name of relative.split('/').filter((part) => part !== '' && part !== '.')) {
      const isNew = !(await infoOf(below(folder, name)));
      if (isNew) await mkdir(below(folder, name));
      const parent = folder;
      folder = await open(below(parent, name), O_DIRECTORY | O_NOFOLLOW);
      await parent.close();
      if (isNew || isOurs) await own(folder, ownership);
    }
    return await work(folder);
  } catch (error) {
    throw hasCode(error, 'ENOTDIR', 'ELOOP')
      ? new Error(`${join(root, relative)} leads through a file or a link`)
      : error;
  } finally {
    await folder.close();
  }
}

async function holds(path: string, content: Buffer, ownership: Ownership): Promise<boolean> {
  const file = await open(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK).catch(() => undefined);
  try {
    const info = await file?.stat();
    // A second name could be that of a file outside, whose owner must not be changed.
    const isSame =
      info?.isFile() &&
      info.nlink === 1 &&
      info.size === content.length &&
      content.equals(await (file as FileHandle).readFile());
    if (isSame && file) await own(file, ownership);
    return isSame === true;
  } finally {
    await file?.close();
  }
}

/** Whether a file has this content. If so, it gets the ownership too. */
export function isInstalled(
  root: string,
  relative: string,
  content: Buffer,
  ownership: { file: Ownership; folder: Ownership },
): Promise<boolean> {
  return inFolder(root, dirname(relative), { ownership: ownership.folder, isOurs: false }, (folder) =>
    holds(below(folder, basename(relative)), content, ownership.file),
  );
}

export function hasFile(root: string, relative: string): Promise<boolean> {
  return inFolder(root, dirname(relative), OWN_FOLDER, async (folder) =>
    Boolean((await infoOf(below(folder, basename(relative))))?.isFile()),
  );
}

/** Nothing for what Kedge cannot have installed. */
export function readInstalled(root: string, relative: string): Promise<Buffer | undefined> {
  return inFolder(root, dirname(relative), OWN_FOLDER, async (folder) => {
    const path = below(folder, basename(relative));
    const file = await open(path, O_RDONLY | O_NOFOLLOW | O_NONBLOCK).catch(() => undefined);
    try {
      const info = await file?.stat();
      return info?.isFile() && info.nlink === 1 && info.size <= LIMITS.objectBytes
        ? await file?.readFile()
        : undefined;
    } finally {
      await file?.close();
    }
  });
}

/** Replaces a file in one step, unless it is right already. Returns whether its content has changed. */
export function installFile(
  root: string,
  relative: string,
  content: Buffer,
  ownership: { file: Ownership; folder: Ownership },
): Promise<boolean> {
  return inFolder(root, dirname(relative), { ownership: ownership.folder, isOurs: false }, async (folder) => {
    const [path, draft] = [below(folder, basename(relative)), below(folder, '.kedge-draft')];
    if (await holds(path, content, ownership.file)) return false;
    await rm(draft, { force: true });
    const file = await open(draft, 'wx', 0o600);
    try {
      await file.writeFile(content);
      await own(file, ownership.file);
      await file.sync();
      await rename(draft, path);
    } catch (error) {
      await rm(draft, { force: true });
      throw hasCode(error, 'EISDIR')
        ? new Error(`${join(root, relative)} is a directory; end the path with a slash to install into it`)
        : error;
    } finally {
      await file.close();
    }
    return true;
  });
}

// A note is a small file of Kedge's own at the top of the directory.

export const readNote = async (root: string, name: string): Promise<string | undefined> =>
  (await readInstalled(root, name))?.toString();

export async function writeNote(root: string, name: string, text: string): Promise<void> {
  const folder = OWN_FOLDER.ownership;
  await installFile(root, name, Buffer.from(text), { file: folder, folder });
  await inFolder(root, '', OWN_FOLDER, (top) => top.sync());
}

export function removeNote(root: string, name: string): Promise<void> {
  return inFolder(root, '', OWN_FOLDER, async (top) => {
    if (await removeEntry(top, name)) await top.sync();
  });
}

export async function removeTree(root: string, name: string): Promise<void> {
  await inFolder(root, '', OWN_FOLDER, (top) => removeEntry(top, name));
}

/** A recursive `rm` goes by paths, and would follow a link that takes a folder's place meanwhile. */
async function removeEntry(parent: FileHandle, name: string): Promise<boolean> {
  const path = below(parent, name);
  const info = await infoOf(path);
  if (!info) return false;
  if (!info.isDirectory()) return unlink(path).then(() => true);
  const folder = await open(path, O_DIRECTORY | O_NOFOLLOW);
  try {
    for (const entry of await readdir(below(folder, ''))) await removeEntry(folder, entry);
  } finally {
    await folder.close();
  }
  await rmdir(path);
  return true;
}
