import { createHash } from 'node:crypto';
import { posix } from 'node:path';
import type { FolderSpec } from '../../crds/source.js';
import type { Decoded } from '../manifest/document.js';
import { buildOverlay } from '../overlays/build.js';
import { DiskTree } from '../overlays/disk-tree.js';
import type { FileTree, Found } from '../overlays/file-tree.js';
import { sleep } from '../util/time.js';
import { QUIET_MS } from './folder.js';
import type { GitCopy } from './git-copy.js';
import type { GitTree } from './git-tree.js';
import type { Snapshot } from './snapshot.js';

// The snapshots of sources that set `kustomize`. They list no files, as the kustomization says what is read.

export const buildForSource = (tree: FileTree): Promise<Decoded> =>
  buildOverlay(tree, { concealsSecrets: true });

export function overlaySnapshot(revision: string, base: string, overlay: Snapshot['overlay']): Snapshot {
  return { revision, base, overlay, files: [], passedOver: [], read: async () => [] };
}

/** `base` is the folder's path in the commit, with no link in it. */
export function commitOverlay(commit: string, base: string, tree: GitTree, copy: GitCopy): Snapshot {
  const find = (wanted: string): Found | undefined => {
    const entry = tree.resolve(posix.join(base, wanted));
    if (entry === 'outside') return { type: 'unusable', why: 'leads out of the repository' };
    if (entry?.type === 'submodule') return { type: 'unusable', why: 'is a submodule, which is not fetched' };
    if (!entry) return undefined;
    const path = posix.relative(`/${base}`, `/${entry.path}`) || '.';
    return entry.type === 'folder'
      ? { type: 'folder', path }
      : { type: 'file', path, version: entry.id, size: entry.size };
  };
  return overlaySnapshot(commit, base, {
    build(signal) {
      const read: FileTree['read'] = (files) =>
        copy.blobs(
          files.map(({ version }) => version),
          signal,
        );
      return buildForSource({ base, find, read });
    },
  });
}

/** Once its files have stopped changing. The revision stands for all that the build has looked at or for. */
export async function folderOverlay(
  { path, top }: FolderSpec,
  known: Snapshot | undefined,
  signal: AbortSignal,
): Promise<Snapshot> {
  if (known?.overlay?.isCurrent?.()) return known;
  const name = top ? "the source's top" : "the source's path; to allow that, set its top";
  for (;;) {
    const tree = new DiskTree(path, { folder: top ?? path, name });
    const built = await buildForSource(tree);
    await sleep(QUIET_MS, signal);
    if (!tree.isCurrent()) continue;
    const revision = createHash('sha256')
      .update(JSON.stringify([...tree.asked]))
      .digest('hex')
      .slice(0, 40);
    return overlaySnapshot(revision, tree.base, {
      build: async () => built,
      isCurrent: () => tree.isCurrent(),
    });
  }
}
