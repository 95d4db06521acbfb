import { dirname } from 'node:path';
import { LogFile } from './logs/log-file.js';
import { describeExit, spawnCommand } from './process/spawn.js';
import { makePrivateFolder } from './system/files.js';

/** What a process in the background tells its starter, once. */
interface Readiness {
  error?: string;
}

/** Starts a Node program apart from the terminal, and resolves with its pid once it reports ready. */
export async function startInBackground(
  argv: readonly string[],
  logPath: string,
  env: Record<string, string>,
): Promise<number> {
  makePrivateFolder(dirname(logPath));
  const log = new LogFile(logPath).openForChild();
  const { child, exited } = spawnCommand({ argv: [process.execPath, ...argv], env }, [
    'ignore',
    log,
    log,
    'ipc',
  ]);
  const { error } = await Promise.race([
    new Promise<Readiness>((resolve) => child.once('message', resolve)),
    exited.then((exit): Readiness => ({ error: `the daemon ${describeExit(exit)}; see ${logPath}` })),
  ]);
  if (child.connected) child.disconnect();
  child.unref();
  if (error !== undefined) throw new Error(error);
  return child.pid ?? 0;
}

export function isInBackground(): boolean {
  return process.send !== undefined;
}

/** The other half of `startInBackground`. It does nothing in a process that was started otherwise. */
export function reportReadiness(readiness: Readiness): Promise<void> {
  return new Promise((resolve) => {
    if (process.connected) process.send?.(readiness, () => resolve());
    else resolve();
  });
}
