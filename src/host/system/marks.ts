import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { readProcFile } from './procfs.js';

// Every process that Kedge starts carries a mark, which all its descendants inherit. That is how a
// tree is found without root or cgroups, even after a daemon has left its session and its parent.
//
// The mark is carried twice. The soft limit on file locks, which Linux has not enforced since 2.4,
// survives `env -i` and the programs that overwrite their environment to set a title (nginx, Redis,
// PostgreSQL). The environment variable covers hosts without prlimit. PAM resets the limit, so where
// Kedge may make cgroups it relies on those as well (containment.ts).

export const MARK_VARIABLE = 'KEDGE_MARK';

/** Sixteen digits, far above any limit that a person would set. */
export function markFor(owner: string): string {
  const hash = createHash('sha256').update(owner).digest().readBigUInt64BE();
  return String(10n ** 15n + (hash % (8n * 10n ** 15n)));
}

/** How many branches a family can tell apart. */
export const BRANCHES = 1000;

/** The mark of a part of a family: three more digits, which still fit the limit's 63 bits. */
export const branchMark = (mark: string, branch: number): string => mark + String(branch).padStart(3, '0');

/** The mark of the whole family. */
export const familyMark = (mark: string | undefined): string | undefined => mark?.slice(0, 16);

export function markLimitOption(mark: string): string {
  return `--locks=${mark}:`;
}

export function readMark(pid: number): string | undefined {
  try {
    const environment = `\0${readFileSync(`/proc/${pid}/environ`, 'latin1')}`;
    const mark = new RegExp(`\0${MARK_VARIABLE}=(\\d{16}|\\d{19})\0`).exec(environment)?.[1];
    if (mark) return mark;
  } catch {
    // Another user's process, or a kernel thread. Its limits can still be read.
  }
  return /^Max file locks +(\d{16}|\d{19}) /m.exec(readProcFile(pid, 'limits') ?? '')?.[1];
}
