import { open } from 'node:fs/promises';
import type { ToolCall } from '../../host/storage/tools.js';

/** What Kedge knows of a filesystem that lives on a block device. */
export interface Format {
  /** The command, up to the user's options. Without it, the filesystem must exist. */
  mkfs?: ToolCall;
  /** The options that give it a chosen UUID. */
  naming?(uuid: string): string[];
  leastSize?: number;
  /** Whether a mkfs was cut short after writing the signature. Most write that last. */
  isUnfinished?(device: string): Promise<boolean>;
  /** Repairs what is safe to repair. Without it, the kernel checks as it mounts. */
  check?: { call: ToolCall; worstCode: number };
  grow?(device: string, point: string): ToolCall;
  /** Its first sector passes for a partition table. */
  hasBootSector?: boolean;
  /** One device is commonly mounted in several places. */
  hasSubvolumes?: boolean;
}

const byOptionU = (uuid: string): string[] => ['-U', uuid];

const ext = (type: 'ext2' | 'ext3' | 'ext4'): Format => ({
  mkfs: [`mkfs.${type}`, '-q'],
  naming: byOptionU,
  check: { call: ['e2fsck', '-p'], worstCode: 3 },
  grow: (device) => ['resize2fs', device],
});

/** The superblock's `sb_inprogress`. The kernel mounts nothing that has it set. */
const XFS_IN_PROGRESS_OFFSET = 126;

async function isUnfinishedXfs(device: string): Promise<boolean> {
  const handle = await open(device, 'r');
  try {
    const { buffer } = await handle.read(Buffer.alloc(1), 0, 1, XFS_IN_PROGRESS_OFFSET);
    return buffer[0] === 1;
  } finally {
    await handle.close();
  }
}

export const FORMATS: Readonly<Record<string, Format>> = {
  ext4: ext('ext4'),
  ext3: ext('ext3'),
  ext2: ext('ext2'),
  xfs: {
    mkfs: ['mkfs.xfs', '-q'],
    naming: (uuid) => ['-m', `uuid=${uuid}`],
    leastSize: 300 * 2 ** 20,
    isUnfinished: isUnfinishedXfs,
    grow: (_, point) => ['xfs_growfs', '-d', point],
  },
  btrfs: {
    mkfs: ['mkfs.btrfs', '-q'],
    naming: byOptionU,
    grow: (_, point) => ['btrfs', 'filesystem', 'resize', 'max', point],
    hasSubvolumes: true,
  },
  vfat: {
    mkfs: ['mkfs.vfat'],
    naming: (uuid) => ['-i', uuid.slice(0, 8)],
    check: { call: ['fsck.vfat', '-a'], worstCode: 1 },
    hasBootSector: true,
  },
  f2fs: { mkfs: ['mkfs.f2fs', '-q'], naming: byOptionU },
  gfs2: { mkfs: ['mkfs.gfs2', '-O'], naming: byOptionU },
  ocfs2: { mkfs: ['mkfs.ocfs2', '-q'], naming: byOptionU },
  erofs: {},
  exfat: { hasBootSector: true },
  hfsplus: {},
  iso9660: { hasBootSector: true },
  jfs: {},
  nilfs2: {},
  ntfs: { hasBootSector: true },
  reiserfs: {},
  squashfs: {},
  udf: {},
  vxfs: {},
};
