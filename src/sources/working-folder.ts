import { createHash } from 'node:crypto';
import { SkipCause, type WorkingFile, type WorkingFolder } from '../gen/kedge/v1/source_service.js';
import { FILE_TOO_LARGE, LIMITS } from '../limits.js';
import { buildOverlay } from '../overlays/build.js';
import type { DiskTree } from '../overlays/disk-tree.js';
import type { FileTree } from '../overlays/file-tree.js';
import { buildForSource, overlaySnapshot } from './overlay-snapshot.js';
import type { PassedOver, Snapshot } from './snapshot.js';

// A snapshot of a folder on the caller's host, on its way to the daemon.

const CAUSES: Record<PassedOver['why'], SkipCause> = {
  excluded: SkipCause.EXCLUDED,
  'a submodule': SkipCause.SUBMODULE,
  'a link that cannot be followed': SkipCause.BROKEN_LINK,
  'the scripts of a .conf file': SkipCause.SCRIPTS,
};
const WHYS = new Map(Object.entries(CAUSES).map(([why, cause]) => [cause, why as PassedOver['why']]));

export async function packFolder(snapshot: Snapshot, signal: AbortSignal): Promise<WorkingFolder> {
  const readable = snapshot.files.filter(({ fault }) => !fault);
  const contents = await snapshot.read(readable, signal);
  const contentOf = new Map(readable.map(({ path }, index) => [path, contents[index]]));
  return {
    files: snapshot.files.map(({ path, fault = '' }) => ({
      path,
      fault,
      realPath: '',
      isFolder: false,
      content: contentOf.get(path) ?? Buffer.alloc(0),
    })),
    skipped: snapshot.passedOver.map(({ path, why }) => ({ path, cause: CAUSES[why] })),
  };
}

/** Builds the overlay only to learn which files it takes. The daemon builds it again, and says what is wrong. */
export async function packOverlay(tree: DiskTree): Promise<WorkingFolder> {
  const contentOf = new Map<string, Buffer | undefined>();
  await buildOverlay({
    base: tree.base,
    find: (path) => tree.find(path),
    async read(wanted) {
      const contents = await tree.read(wanted);
      for (const [index, { path }] of wanted.entries()) contentOf.set(path, contents[index]);
      return contents;
    },
  });
  const files = [...tree.asked].flatMap(([path, found]): WorkingFile[] => {
    if (!found) return [];
    const blank = { path, content: Buffer.alloc(0), fault: '', realPath: '', isFolder: false };
    if (found.type === 'unusable') return [{ ...blank, fault: found.why }];
    if (found.type === 'folder') return [{ ...blank, realPath: found.path, isFolder: true }];
    if (found.size > LIMITS.fileBytes) return [{ ...blank, fault: `cannot be read: ${FILE_TOO_LARGE}` }];
    return [{ ...blank, realPath: found.path, content: contentOf.get(found.path) ?? blank.content }];
  });
  return { files, skipped: [] };
}

function digestOf(files: readonly WorkingFile[]): string {
  const hash = createHash('sha256');
  for (const { path, content } of files) hash.update(`${path}\0${content.length}\0`).update(content);
  return hash.digest('hex').slice(0, 40);
}

export function unpackOverlay({ files }: WorkingFolder, base: string): Snapshot {
  const byPath = new Map(files.map((file) => [file.path, file]));
  const tree: FileTree = {
    base,
    find(wanted) {
      const file = byPath.get(wanted);
      if (!file || file.fault) return file && { type: 'unusable', why: file.fault };
      const path = file.realPath || wanted;
      return file.isFolder
        ? { type: 'folder', path }
        : { type: 'file', path, version: wanted, size: file.content.length };
    },
    read: async (wanted) => wanted.map(({ version }) => byPath.get(version)?.content ?? Buffer.alloc(0)),
  };
  return overlaySnapshot(digestOf(files), base, { build: () => buildForSource(tree) });
}

/** `base` is where the source would find these files. */
export function unpackFolder({ files, skipped }: WorkingFolder, base: string): Snapshot {
  const contentOf = new Map(files.map(({ path, content }) => [path, content]));
  const revision = digestOf(files);
  return {
    revision,
    base,
    files: files.map(({ path, fault }) => ({ path, version: revision, fault: fault || undefined })),
    passedOver: skipped.map(({ path, cause }) => ({ path, why: WHYS.get(cause) ?? 'excluded' })),
    read: async (wanted) => wanted.map(({ path }) => contentOf.get(path) ?? Buffer.alloc(0)),
  };
}
