import { existsSync } from 'node:fs';
import { statfs } from 'node:fs/promises';
import { dirname } from 'node:path';
import { absolutePath } from '../../config/language/converters.js';
import type { Keyword } from '../../config/language/keyword.js';
import { abortable } from '../../util/time.js';
import type { PoolDriver, PoolUsage } from '../pool-driver.js';
import { blockKeywords, FOLLOWING_SIZE, mountPointOf, onDisk, section } from './block.js';

// The pools that need nothing but a folder, or memory.

export const ALL_ACCESS = ['rox', 'rwx', 'roo', 'rwo'];

export const pathKeyword = (type: string, text: string) =>
  ({ type: absolutePath, default: `{var}/pool/${type}`, text }) as const satisfies Keyword;

/** A folder that is yet to be made will be on the filesystem of the nearest one above it. */
export async function usageAt(path: string, signal: AbortSignal): Promise<PoolUsage> {
  if (!existsSync(path)) return usageAt(dirname(path), signal);
  const { bsize, blocks, bfree, bavail } = await abortable(statfs(path), signal);
  return { size: blocks * bsize, used: (blocks - bfree) * bsize, free: bavail * bsize };
}

const directoryKeywords = {
  path: pathKeyword('directory', 'The folder that holds its volumes, on each node.'),
};

export const directoryPool: PoolDriver<typeof directoryKeywords> = {
  types: ['directory'],
  summary: 'Each volume is a directory on the node. Its size is not enforced.',
  keywords: directoryKeywords,
  capabilities: () => ALL_ACCESS,
  head: ({ path }) => path,
  usage: ({ values, signal }) => usageAt(values.path, signal),
  layout({ path }, { fqdn, mnt }) {
    // If the pool's filesystem is not mounted, nothing must start on an empty directory in its place.
    const directory = {
      'fs#0': { type: 'flag' },
      'fs#1': { type: 'directory', path: `${path}/${fqdn}`, must_exist: true },
    };
    return mnt ? { ...directory, 'fs#2': { type: 'bind', dev: `${path}/${fqdn}`, mnt } } : directory;
  },
};

const shareKeywords = {
  path: pathKeyword('share', 'A folder that is the same on all nodes, such as an NFS mount.'),
};

export const sharePool: PoolDriver<typeof shareKeywords> = {
  ...directoryPool,
  types: ['share'],
  summary:
    'Each volume is a directory on a filesystem that all nodes have mounted. Its size is not enforced.',
  keywords: shareKeywords,
  capabilities: () => [...ALL_ACCESS, 'shared'],
};

const loopKeywords = {
  path: pathKeyword('loop', 'The folder that holds its image files, on each node.'),
  ...blockKeywords,
};

export const loopPool: PoolDriver<typeof loopKeywords> = {
  types: ['loop'],
  summary: 'Each volume is an image file behind a loop device.',
  keywords: loopKeywords,
  capabilities: () => [...ALL_ACCESS, 'blk'],
  head: ({ path }) => path,
  usage: ({ values, signal }) => usageAt(values.path, signal),
  layout: (written, request) =>
    onDisk(
      { type: 'loop', file: `${written.path}/${request.fqdn}.img`, size: FOLLOWING_SIZE },
      written,
      request,
    ),
};

const shmKeywords = { mnt_opt: blockKeywords.mnt_opt };

export const shmPool: PoolDriver<typeof shmKeywords> = {
  types: ['shm'],
  summary: 'Each volume is a tmpfs, which is empty at every start. Only a volume that asks for it gets one.',
  keywords: shmKeywords,
  capabilities: () => [...ALL_ACCESS, 'volatile'],
  head: () => '/dev/shm',
  usage: ({ signal }) => usageAt('/dev/shm', signal),
  layout: ({ mnt_opt }, request) => ({
    'fs#1': section({
      type: 'tmpfs',
      mnt: mountPointOf(request),
      size: FOLLOWING_SIZE,
      mnt_opt: mnt_opt || 'mode=700',
    }),
  }),
};
