import { closeSync, constants, fchmodSync, fchownSync, lstatSync, mkdirSync, openSync } from 'node:fs';
import { chmod, chown, realpath, rm, stat } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { absolutePath, expected, fileMode, listOf, string } from '../../config/converters.js';
import type { Keywords } from '../../config/keyword.js';
import { hasCode } from '../../errors.js';
import { readMounts } from '../../host/mounts.js';
import type { Driver, Resource } from '../driver.js';

const subdirectories = listOf('relative paths', (path) => {
  if (path.split('/').includes('..')) throw expected('a path that stays inside the directory', path);
  return path;
});

const keywords = {
  path: {
    type: absolutePath,
    required: true,
    example: '/srv/{fqdn}',
    text: 'The directory. It is created if it is missing.',
  },
  user: { type: string, text: 'The owner of the directory and of `directories`, by name or id.' },
  group: { type: string, text: 'Their group, by name or id.' },
  perm: { type: fileMode, example: '0750', text: 'The mode of the directory. Unset, `dirperm` counts.' },
  dirperm: { type: fileMode, example: '0750', text: 'The mode of `directories`.' },
  directories: {
    type: subdirectories,
    example: 'data log/archive',
    text: 'Directories to create inside it.',
  },
} as const satisfies Keywords;

/** The paths that Kedge created. Nothing else is ever removed. */
type Created = string[];
type Directory = Resource<typeof keywords, never, Created>;

async function isDirectory(path: string): Promise<boolean | undefined> {
  try {
    return (await stat(path)).isDirectory();
  } catch (error) {
    if (hasCode(error, 'ENOENT', 'ENOTDIR')) return undefined;
    throw error;
  }
}

async function create(directory: Directory): Promise<void> {
  const path = resolve(directory.values.path);
  const found = await isDirectory(path);
  if (found === false) throw new Error(`${path} exists and is not a directory`);
  if (found) return;
  // Noted afterwards: a crash in between leaves a directory that is kept, never one wrongly removed.
  if (mkdirSync(path, { recursive: true }) === undefined) return;
  directory.log(`created ${path}`);
  await directory.provisionMemo.set([...new Set([...(directory.provisionMemo.get() ?? []), path])]);
}

/** Opens each level without following links: the directory's owner could point one anywhere. */
function prepareInside(root: string, relative: string, prepare: (fd: number) => void): void {
  let fd = openSync(root, constants.O_DIRECTORY);
  try {
    for (const name of relative.split('/').filter((part) => part !== '' && part !== '.')) {
      const path = `/proc/self/fd/${fd}/${name}`;
      if (!lstatSync(path, { throwIfNoEntry: false })) mkdirSync(path);
      const parent = fd;
      fd = openSync(path, constants.O_DIRECTORY | constants.O_NOFOLLOW);
      closeSync(parent);
      prepare(fd);
    }
  } catch (error) {
    throw hasCode(error, 'ENOTDIR', 'ELOOP')
      ? new Error(`${join(root, relative)} leads through a file or a link`)
      : error;
  } finally {
    closeSync(fd);
  }
}

async function setOwnersAndModes({ values, host, signal }: Directory): Promise<void> {
  const uid = values.user ? (await host.accounts.user(values.user, signal)).uid : -1;
  const gid = values.group ? await host.accounts.groupId(values.group, signal) : -1;
  const hasOwner = uid >= 0 || gid >= 0;
  if (hasOwner) await chown(values.path, uid, gid);
  for (const relative of values.directories ?? []) {
    prepareInside(values.path, relative, (fd) => {
      if (hasOwner) fchownSync(fd, uid, gid);
      if (values.dirperm !== undefined) fchmodSync(fd, values.dirperm);
    });
  }
  const mode = values.perm ?? values.dirperm;
  if (mode !== undefined) await chmod(values.path, mode);
}

export const fsDirectory: Driver<typeof keywords, never, Created> = {
  id: 'fs.directory',
  summary:
    'A directory with its owner and mode. It is down if it is missing and otherwise n/a, as stopping leaves it in place.',
  keywords,
  isFoundation: true,
  label: (values) => values.path,
  dataPaths: ({ path }) => (path ? [resolve(path)] : []),

  async status({ values }) {
    return { status: (await isDirectory(values.path)) ? 'n/a' : 'down' };
  },

  provision: create,

  async start(directory) {
    await create(directory);
    await setOwnersAndModes(directory);
  },

  async stop() {
    // The directory is data, so it stays.
  },

  async unprovision(directory) {
    const path = resolve(directory.values.path);
    const created = directory.provisionMemo.get() ?? [];
    if (!(await isDirectory(path))) return;
    if (!created.includes(path)) return directory.log(`kept ${path}, which Kedge did not create`);
    const user = directory
      .pathsOfOthers()
      .find((other) => other.path === path || other.path.startsWith(`${path}/`));
    if (user)
      throw new Error(
        `${user.path} is also used by ${user.owner}; unprovision that first, or set unprovision = false on ${directory.rid}`,
      );
    const real = await realpath(path);
    const mount = (await readMounts()).find(({ point }) => point === real || point.startsWith(`${real}/`));
    if (mount) throw new Error(`${mount.point} is a mount point; unmount it first`);
    await rm(path, { recursive: true });
    directory.log(`removed ${path}`);
  },

  watch: ({ host, values }, onChange) => host.pathWatcher.watch(resolve(values.path), onChange),
};
