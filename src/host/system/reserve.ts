import { randomBytes } from 'node:crypto';
import { rmSync, statSync, writeFileSync } from 'node:fs';
import { hasCode } from '../../errors.js';

const RESERVE_BYTES = 256 * 1024;

/** Does a small write that a full disk must not prevent, on the space that the file `reserve` keeps for it. */
export async function writeOnReserve(reserve: string, write: () => Promise<void>): Promise<void> {
  try {
    await write();
  } catch (error) {
    if (!hasCode(error, 'ENOSPC', 'EDQUOT')) throw error;
    rmSync(reserve, { force: true });
    await write();
  }
  try {
    const bytes = statSync(reserve, { throwIfNoEntry: false })?.size ?? 0;
    // Random, as a filesystem that compresses would keep no space for zeros.
    if (bytes < RESERVE_BYTES) writeFileSync(reserve, randomBytes(RESERVE_BYTES - bytes), { flag: 'a' });
  } catch {
    // It has taken what there was, and the next write tries for the rest.
  }
}
