import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import type { ObjectFormat } from './git-refs.js';

// The files of a bare repository, as gitrepository-layout(5) describes them. `git init` would not mend
// a bad HEAD or config, and takes its formats from the environment and from Git's version.

export const removeAll = (path: string): void => rmSync(path, { recursive: true, force: true });

function configOf(format: ObjectFormat): string {
  const lines = [
    '[core]',
    `repositoryformatversion = ${format === 'sha1' ? 0 : 1}`,
    'bare = true',
    // Git does not sync loose objects by default, so a power cut leaves them empty.
    'fsync = committed',
    // With these, a commit is read by its id whatever has become of the refs and the caches.
    'warnAmbiguousRefs = false',
    'commitGraph = false',
    ...(format === 'sha1' ? [] : ['[extensions]', `objectformat = ${format}`]),
  ];
  return `${lines.join('\n')}\n`;
}

/** Makes a repository, or puts right all of one but its objects and refs. */
export function ensureRepository(folder: string, format: ObjectFormat): void {
  for (const path of [folder, join(folder, 'objects'), join(folder, 'refs')]) {
    if (statSync(path, { throwIfNoEntry: false })?.isDirectory()) continue;
    removeAll(path);
    mkdirSync(path, { mode: 0o700 });
  }
  for (const [name, text] of Object.entries({ HEAD: 'ref: refs/heads/main\n', config: configOf(format) })) {
    const path = join(folder, name);
    if (statSync(path, { throwIfNoEntry: false })?.isFile() && readFileSync(path, 'utf8') === text) continue;
    removeAll(path);
    writeFileSync(path, text);
  }
}

/** What a Git that was killed has left. No Git may be running there. */
export function removeLocks(folder: string): void {
  for (const name of readdirSync(folder, { recursive: true, encoding: 'utf8' }))
    if (/\.lock$|\/tmp_pack_/.test(name)) removeAll(join(folder, name));
}

export function removeRefs(folder: string): void {
  for (const name of ['refs', 'packed-refs']) removeAll(join(folder, name));
}

/** The first release had one repository, in the source's folder itself. */
export function moveFirstReleaseCopy(folder: string, to: string): void {
  if (!existsSync(join(folder, 'objects'))) return;
  mkdirSync(to, { recursive: true, mode: 0o700 });
  for (const name of ['HEAD', 'config', 'packed-refs', 'refs', 'objects']) {
    if (!existsSync(join(folder, name))) continue;
    removeAll(join(to, name));
    renameSync(join(folder, name), join(to, name));
  }
}
