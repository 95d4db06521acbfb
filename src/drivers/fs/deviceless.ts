import { change } from '../../host/storage/tools.js';
import type { Mount } from '../../host/system/mounts.js';
import { requireTool } from '../../host/system/tools.js';
import type { Tool } from '../../util/packages.js';
import { inMebibytes, shrinkNote } from '../disk/common.js';
import { memoryKeywords, remoteKeywords, tmpfsKeywords } from './mount-keywords.js';
import { type Mounter, mountDriver, mountOptions } from './mounting.js';

// The filesystems that have no block device: those of a server, and those in memory.

/** The largest page size, to which tmpfs rounds. */
const PAGE = 64 * 1024;

function named(type: string, helper?: Tool): Pick<Mounter, 'type' | 'isOnBlockDevice' | 'mark' | 'prepare'> {
  const shown = type === 'glusterfs' ? 'fuse.glusterfs' : type;
  return {
    type,
    isOnBlockDevice: false,
    mark: async ({ values }) => ({ entry: { type: shown, source: values.dev } }),
    async prepare({ values: { dev, mnt_opt, size } }) {
      if (helper) requireTool(helper);
      return ['-t', type, ...mountOptions(mnt_opt, size ? `size=${size}` : undefined), '--source', dev];
    },
  };
}

function remote(type: string, helper?: Tool): Mounter {
  return {
    ...named(type, helper),
    tools: helper && [helper],
    dataLocation: 'server',
    summary: `A mounted ${type} filesystem of a server.`,
    keywords: remoteKeywords,
  };
}

/** Nothing for the default, which is half of the memory, and for no limit. */
function tmpfsSize({ superOptions }: Mount): number | undefined {
  return Number(/\bsize=(\d+)k/.exec(superOptions.join())?.[1]) * 1024 || undefined;
}

const tmpfs: Mounter = {
  ...named('tmpfs'),
  summary: 'A filesystem in memory. A stop loses what it holds.',
  keywords: tmpfsKeywords,
  dataLocation: 'memory',
  validate: ({ size, mnt_opt = '' }) =>
    size && /(^|,)size=/.test(mnt_opt)
      ? [{ keyword: 'size', message: 'is also set in mnt_opt; keep one' }]
      : [],
  notes: ({ values }, mount) => shrinkNote(values.size, tmpfsSize(mount) ?? 0, PAGE),

  async grow(fs, mount) {
    const [{ size }, present] = [fs.values, tmpfsSize(mount)];
    if (!size || !present || size <= present) return false;
    await change(fs, ['mount', '-o', `remount,size=${size}`, mount.point]);
    fs.log(`grew to ${inMebibytes(size)}`);
    return true;
  },
};

export const DEVICELESS_FILESYSTEMS = [
  tmpfs,
  ...['ramfs', 'hugetlbfs', 'overlay'].map((type) => ({
    ...named(type),
    summary: `A mounted ${type} filesystem, which \`mnt_opt\` describes.`,
    keywords: memoryKeywords,
  })),
  remote('nfs', 'mount.nfs'),
  remote('nfs4', 'mount.nfs'),
  remote('cifs', 'mount.cifs'),
  remote('ceph', 'mount.ceph'),
  remote('glusterfs', 'mount.glusterfs'),
  // Two nodes may see different data under one name, unless the user says `shared`.
  ...['lustre', '9p', 'virtiofs'].map((type) => ({ ...remote(type), dataLocation: undefined })),
].map(mountDriver);
