import { randomBytes } from 'node:crypto';
import { open, realpath, rename, rm, stat } from 'node:fs/promises';
import { dirname } from 'node:path';

/** Writes a file for its owner alone, whole or not at all, in a folder that others may write to as well. */
export async function writePrivateFile(given: string, content: Buffer): Promise<void> {
  const found = await stat(given).catch(() => undefined);
  // A rename would put the file in the place of a device or a pipe.
  if (found && !found.isFile()) throw new Error('it is not a regular file');
  const path = found ? await realpath(given) : given;
  const draft = `${path}.${randomBytes(6).toString('hex')}.part`;
  const handle = await open(draft, 'wx', 0o600);
  try {
    await handle.writeFile(content);
    await handle.sync();
    await rename(draft, path);
  } catch (error) {
    await rm(draft, { force: true });
    throw error;
  } finally {
    await handle.close();
  }
  const folder = await open(dirname(path), 'r');
  await folder.sync().finally(() => folder.close());
}
