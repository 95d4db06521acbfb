import { mkdirSync } from 'node:fs';
import { realpath, rm, stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import { absolutePath, boolean, fileMode, string } from '../../config/language/converters.js';
import type { Keywords } from '../../config/language/keyword.js';
import { hasCode } from '../../errors.js';
import { readMounts } from '../../host/system/mounts.js';
import { furnish } from '../contents/furnish.js';
import { installKeywords, subdirectories } from '../contents/keywords.js';
import { withContents } from '../contents/with-contents.js';
import { assertNoOtherUser } from '../disk/common.js';
import type { Driver, Resource } from '../driver.js';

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
  must_exist: {
    type: boolean,
    default: 'false',
    inherit: 'never',
    live: true,
    text: 'Only a provision creates the directory, and a start fails without it. For one on a filesystem that might not be mounted.',
  },
  ...installKeywords,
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

/** Here `perm` is the mode of the directory itself. */
function furnishDirectory(directory: Directory, occasion: 'start' | 'upkeep'): Promise<void> {
  const { values } = directory;
  return furnish(
    { ...directory, values: { ...values, perm: undefined } },
    values.path,
    occasion,
    values.perm ?? values.dirperm,
  );
}

export const fsDirectory: Driver<typeof keywords, never, Created> = withContents({
  id: 'fs.directory',
  summary:
    'A directory with its owner and mode. It is down if it is missing and otherwise n/a, as stopping leaves it in place.',
  keywords,
  isFoundation: true,
  isOnBlockDevice: false,
  sparesNestedData: true,
  label: (values) => values.path,
  dataPaths: ({ path }) => (path ? [resolve(path)] : []),

  async status({ values }) {
    return (await isDirectory(values.path))
      ? { status: 'n/a', info: { mnt: resolve(values.path) } }
      : { status: 'down' };
  },

  provision: create,

  async start(directory) {
    const { path, must_exist } = directory.values;
    if (must_exist && !(await isDirectory(path)))
      throw new Error(
        `${path} is missing; is its filesystem mounted on this node? If it is gone for good, \`unprovision --local\` begins afresh`,
      );
    await create(directory);
    await furnishDirectory(directory, 'start');
  },

  async upkeep(directory) {
    await furnishDirectory(directory, 'upkeep');
  },

  async stop() {
    // The directory is data, so it stays.
  },

  async unprovision(directory) {
    const path = resolve(directory.values.path);
    const created = directory.provisionMemo.get() ?? [];
    if (!(await isDirectory(path))) return;
    if (!created.includes(path)) return directory.log(`kept ${path}, which Kedge did not create`);
    const real = await realpath(path);
    assertNoOtherUser(directory, [path, real]);
    const mount = (await readMounts()).find(({ point }) => point === real || point.startsWith(`${real}/`));
    if (mount) throw new Error(`${mount.point} is a mount point; unmount it first`);
    await rm(path, { recursive: true });
    directory.log(`removed ${path}`);
  },

  watch: ({ host, values }, onChange) => host.pathWatcher.watch(resolve(values.path), onChange),
});
