import { closeSync, openSync } from 'node:fs';
import { requireTool } from '../system/tools.js';
import { spawnCommand } from './spawn.js';

/**
 * Takes the file's lock and returns the way to release it, or nothing if another process holds it.
 * Node has no flock, so flock(1) locks our open file and exits. The lock stays with the open file,
 * and the kernel releases it however this process ends.
 */
export async function tryLock(path: string): Promise<(() => void) | undefined> {
  const fd = openSync(path, 'a', 0o600);
  const argv = [requireTool('flock'), '-n', '3'];
  const { code } = await spawnCommand({ argv }, ['ignore', 'ignore', 'inherit', fd]).exited;
  if (code === 0) return () => closeSync(fd);
  closeSync(fd);
  if (code === 1) return undefined;
  throw new Error(`cannot lock ${path}: flock exited with code ${code}`);
}
