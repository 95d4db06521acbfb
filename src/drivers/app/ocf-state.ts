import { createHash } from 'node:crypto';
import { chmodSync, chownSync, existsSync, mkdirSync, readdirSync, realpathSync, rmSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { formatPath } from '../../config/language/object-path.js';
import type { RunAs } from '../../host/process/spawn.js';
import { bootFolder, type Paths } from '../../host/system/paths.js';
import type { Resource } from '../driver.js';

// Where an agent keeps its state, and under what name.

export type AgentResource = Pick<Resource, 'host' | 'object' | 'rid'> & { values: { promotable: boolean } };

/**
 * Agents put it in the names of files that the whole host shares, so the hash covers the daemon's root. A promotable
 * one also names the cluster's properties by it, so there the service's id, which all nodes share, takes that place.
 */
export function instanceName({ host, object, rid, values }: AgentResource): string {
  const owner = values.promotable ? object.id : realpathSync(host.paths.var);
  const identity = [owner, formatPath(object), rid].join('\n');
  const readable = `${object.name}_${rid}`.replace(/[^A-Za-z0-9]/g, '_').slice(0, 40);
  return `${readable}_${createHash('sha256').update(identity).digest('hex').slice(0, 12)}`;
}

function makeOpenFolder(path: string): void {
  mkdirSync(path, { recursive: true });
  chmodSync(path, 0o755);
}

/** The folders above it stay the daemon's, and all may pass through those that this creates. */
export function makeFolderFor(path: string, runAs: RunAs | undefined): void {
  if (!existsSync(dirname(path))) makeFolderFor(dirname(path), undefined);
  if (!existsSync(path)) makeOpenFolder(path);
  if (runAs?.uid && process.getuid?.() === 0) chownSync(path, runAs.uid, -1);
}

/** What is kept under this is gone after a reboot. */
export const bootStateFolder = (paths: Paths): string => join(paths.var, 'ocf', basename(bootFolder(paths)));

/**
 * HA_RSCTMP. Like the boot folder it is new after a reboot, but it lies outside the private `run`, as
 * agents and their servers may be other users. Each user has one, so that none can forge another's state.
 */
export function stateFolder(paths: Paths, runAs: RunAs | undefined): string {
  const uid = runAs?.uid ?? process.getuid?.() ?? 0;
  const [allBoots, boot] = [join(paths.var, 'ocf'), basename(bootFolder(paths))];
  const folder = join(allBoots, boot, String(uid));
  if (!existsSync(folder)) {
    for (const path of [allBoots, join(allBoots, boot), folder]) makeOpenFolder(path);
    for (const name of readdirSync(allBoots).filter((other) => other.startsWith('boot-') && other !== boot))
      rmSync(join(allBoots, name), { recursive: true, force: true });
  }
  if (uid !== 0 && process.getuid?.() === 0) chownSync(folder, uid, -1);
  return folder;
}
