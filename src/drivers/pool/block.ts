import type { Section } from '../../../crds/keywords.js';
import { string } from '../../config/language/converters.js';
import type { Keywords, KeywordTexts } from '../../config/language/keyword.js';
import type { LayoutRequest } from '../pool-driver.js';

// What the pools of block devices have in common.

export const FOLLOWING_SIZE = '{DEFAULT.size}';

export const blockKeywords = {
  fs_type: { type: string, default: 'xfs', text: 'The filesystem of its volumes.' },
  mkfs_opt: { type: string, example: '-n ftype=1', text: 'More options for mkfs.' },
  mnt_opt: { type: string, example: 'noatime', text: 'The mount options.' },
} as const satisfies Keywords;

export const mountPointOf = ({ mnt, fqdn }: LayoutRequest): string => mnt ?? `/srv/${fqdn}`;

/** Leaves out the keywords that are not set. */
export function section(keywords: Record<string, string | boolean | undefined>): Section {
  return Object.fromEntries(
    Object.entries(keywords).filter(([, value]) => value !== undefined && value !== ''),
  ) as Section;
}

/** The disk, and a filesystem on it unless the request is for the bare device. */
export function onDisk(
  disk: Section,
  written: KeywordTexts,
  request: LayoutRequest,
): Record<string, Section> {
  if (!request.format) return { 'disk#1': disk };
  const filesystem = section({
    type: request.fs_type ?? written.fs_type,
    dev: '{disk#1.exposed_devs[0]}',
    mnt: mountPointOf(request),
    mkfs_opt: request.mkfs_opt ?? written.mkfs_opt,
    mnt_opt: written.mnt_opt,
  });
  return { 'disk#1': disk, 'fs#1': filesystem };
}
