import { randomUUID } from 'node:crypto';
import { link, lstat, mkdir, open, realpath, rm, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { hasCode } from '../../errors.js';
import { loopsOf } from '../../host/storage/loops.js';
import type { Resource } from '../driver.js';
import { assertNoOtherUser, inMebibytes } from './common.js';

// The file behind a loop device.

export interface MadeImage {
  /** The name that it has until it is complete. */
  draft: string;
  /** Tells it from any other file that is later put in its place. */
  identity?: string;
}

type Owner = Pick<Resource<never, unknown, MadeImage>, 'rid' | 'log' | 'provisionMemo' | 'pathsOfOthers'>;

async function identityOf(file: string): Promise<string | undefined> {
  try {
    const { ino, birthtimeNs } = await lstat(file, { bigint: true });
    return `${ino}/${birthtimeNs}`;
  } catch (error) {
    if (hasCode(error, 'ENOENT')) return undefined;
    throw error;
  }
}

async function flushed(path: string, flags: string, size?: number): Promise<void> {
  const handle = await open(path, flags, 0o600);
  try {
    if (size !== undefined && size > (await handle.stat()).size) await handle.truncate(size);
    await handle.sync();
  } finally {
    await handle.close();
  }
}

export const growImage = (file: string, size: number): Promise<void> => flushed(file, 'r+', size);

/** The file gets its name only when it is whole and on record, and never replaces another. */
export async function createImage(owner: Owner, file: string, size: number | undefined): Promise<void> {
  const earlier = owner.provisionMemo.get();
  if (earlier) await rm(earlier.draft, { force: true });
  if (await identityOf(file)) return;
  if (!size) throw new Error(`${file} does not exist, and there is no size to create it with`);
  const draft = join(dirname(file), `.kedge-${randomUUID()}`);
  await mkdir(dirname(file), { recursive: true });
  await owner.provisionMemo.set({ draft });
  try {
    await flushed(draft, 'wx', size);
    await owner.provisionMemo.set({ draft, identity: await identityOf(draft) });
    await link(draft, file);
    owner.log(`created ${file} with ${inMebibytes(size)}`);
  } catch (error) {
    // Another node that sees this folder was first.
    if (!hasCode(error, 'EEXIST')) throw error;
    await owner.provisionMemo.set({ draft });
  } finally {
    await rm(draft, { force: true });
  }
  await flushed(dirname(file), 'r');
}

export async function removeImage(owner: Owner, file: string): Promise<void> {
  const made = owner.provisionMemo.get();
  if (made) await rm(made.draft, { force: true });
  const identity = await identityOf(file);
  if (!identity) return;
  if (identity !== made?.identity) return owner.log(`kept ${file}, which Kedge did not create`);
  const real = await realpath(file);
  assertNoOtherUser(owner, [file, real]);
  const [loop] = loopsOf(real);
  if (loop) throw new Error(`${file} is still attached to ${loop}`);
  await rm(file);
  owner.log(`removed ${file}`);
}

/** The path without links. A missing image is never made again by a start, as its data may only be out of reach. */
export async function requireImage(file: string): Promise<string> {
  if (!(await identityOf(file)))
    throw new Error(
      `${file} does not exist; restore it. If the path is new, \`provision\` creates it, and otherwise \`unprovision\` begins afresh`,
    );
  if (!(await stat(file)).isFile()) throw new Error(`${file} is not a regular file`);
  return realpath(file);
}
