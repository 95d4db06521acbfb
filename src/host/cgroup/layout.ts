import { accessSync, constants, existsSync, readFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { type Mount, readMounts, readMountsSync } from '../system/mounts.js';
import { lineageOf, pidsIn, readControl } from './files.js';
import { type CgroupController, type CgroupVersion, CONTROLLERS, unifiedName } from './settings.js';

// Where on this host a daemon's cgroups can go.

export interface Hierarchy {
  controller: CgroupController;
  version: CgroupVersion;
  /** The daemon's own folder, which exists only while it holds a service. */
  root: string;
}

/** The daemon's cgroup as a path from the mount point. v2 is the hierarchy with no controller's name. */
function ownGroup(mount: Mount, controller: string): string {
  const lines = readFileSync('/proc/self/cgroup', 'utf8').matchAll(/^\d+:([^:\n]*):(.*)$/gm);
  const path = [...lines].find(([, names = '']) => names.split(',').includes(controller))?.[2];
  const group = relative(mount.root, path ?? '/');
  return group.startsWith('..') ? '' : group;
}

/** This process's cgroup on v2, or else under v1's freezer, which nothing else on a host rearranges. */
export function ownFolderForContainment(): string | undefined {
  const mounts = readMountsSync().reverse();
  const unified = mounts.filter(({ type }) => type === 'cgroup2');
  const freezers = mounts.filter(
    ({ type, superOptions }) => type === 'cgroup' && superOptions.includes('freezer'),
  );
  return [
    ...unified.map((mount) => join(mount.point, ownGroup(mount, ''))),
    ...freezers.map((mount) => join(mount.point, ownGroup(mount, 'freezer'))),
    // The table also lists mounts that others hide.
  ].find((folder) => existsSync(join(folder, 'cgroup.procs')));
}

export function isWritable(folder: string): boolean {
  try {
    accessSync(folder, constants.W_OK);
    return true;
  } catch {
    return false;
  }
}

/** On v2 only the true root, which has no type, may both hold processes and hand controllers down. */
export function canHandDown(folder: string): boolean {
  return readControl(folder, 'cgroup.type') === '' || pidsIn(folder).length === 0;
}

/** The daemon's own group holds the daemon, so it will not do. The highest outlasts a login session. */
function unifiedBase(mount: Mount): string {
  const candidates = ['', ...lineageOf(ownGroup(mount, ''))].map((group) => join(mount.point, group));
  return candidates.find((folder) => isWritable(folder) && canHandDown(folder)) ?? mount.point;
}

function hierarchyOf(controller: CgroupController, mounts: Mount[], name: string): Hierarchy | undefined {
  const own = mounts.findLast(
    ({ type, superOptions }) => type === 'cgroup' && superOptions.includes(controller),
  );
  if (own) return { controller, version: 1, root: join(own.point, ownGroup(own, controller), name) };
  const unified = mounts.find(
    ({ type, point }) =>
      type === 'cgroup2' &&
      readControl(point, 'cgroup.controllers').split(' ').includes(unifiedName(controller)),
  );
  return unified && { controller, version: 2, root: join(unifiedBase(unified), name) };
}

/** One for each controller that the host has. A host may have some on v1 and others on v2. */
export async function findHierarchies(name: string): Promise<Hierarchy[]> {
  const mounts = await readMounts();
  return CONTROLLERS.flatMap((controller) => hierarchyOf(controller, mounts, name) ?? []);
}
