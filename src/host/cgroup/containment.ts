import { spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, rmdirSync } from 'node:fs';
import { join } from 'node:path';
import { hasCode } from '../../errors.js';
import { replaceFile } from '../system/files.js';
import { bootFolder, type Paths } from '../system/paths.js';
import type { Cgroups } from './cgroups.js';
import { canJoinBeforeExec } from './entry.js';
import { childGroups, lineageOf, pidsIn, writeControl } from './files.js';
import { ownFolderForContainment } from './layout.js';

/**
 * The cgroups that hold what Kedge starts for a service, so that no process can leave its family by
 * forking, changing user or shedding its mark. A group is a path such as `SERVICE/RID`.
 *
 * They lie below the daemon's own cgroup, which systemd delegates to it, and have no controllers, so they
 * limit nothing. Each daemon may have started in another cgroup, so the roots are recorded for the boot.
 */
export class Containment {
  readonly #file: string;
  readonly #name: string;
  /** Those that this daemon or an earlier one has used. */
  readonly #roots: Set<string>;
  /** Where new groups go, once that has been found out. */
  #own: { root: string | undefined } | undefined;

  constructor(
    paths: Paths,
    private readonly limits: Cgroups,
  ) {
    this.#file = join(bootFolder(paths), 'containment.json');
    this.#name = `${limits.name}.services`;
    this.#roots = new Set(readRoots(this.#file));
  }

  /** For a daemon that one of its own services has started, and which would otherwise be stopped with it. */
  leave(): void {
    const [outside, inside] = ownFolderForContainment()?.split(`/${this.#name}/`) ?? [];
    if (outside && inside) writeControl(outside, 'cgroup.procs', String(process.pid));
  }

  /** Makes the group, and gives the folder that a new process joins. Nothing if this daemon may make no cgroups. */
  open(group: string): string | undefined {
    const root = this.#ownRoot();
    if (!root) return undefined;
    mkdirSync(join(root, group), { recursive: true });
    return join(root, group);
  }

  exists(group: string): boolean {
    return this.#foldersOf(group).length > 0;
  }

  /** The processes in the group and in those below it. */
  pidsIn(group: string): number[] {
    return this.#foldersOf(group).flatMap(subtree).flatMap(pidsIn);
  }

  /** Kills all its processes in one step, which no fork can outrun. Needs Linux 5.14 and cgroup v2. */
  kill(group: string): void {
    for (const folder of this.#foldersOf(group)) {
      try {
        writeControl(folder, 'cgroup.kill', '1');
      } catch {
        // The caller also signals each process.
      }
    }
  }

  /**
   * Removes the group, and its parents as they empty. Returns false if it still holds a process, which only
   * the kernel can say for certain. A process that had yet to join then fails to start.
   */
  remove(group: string): boolean {
    let isGone = true;
    for (const root of this.#roots) {
      if (!existsSync(join(root, group))) continue;
      for (const folder of subtree(join(root, group)).reverse()) isGone = removeIfEmpty(folder) && isGone;
      ['', ...lineageOf(group)].reverse().every((parent) => removeIfEmpty(join(root, parent)));
    }
    return isGone;
  }

  #foldersOf(group: string): string[] {
    const own = [...this.#roots].map((root) => join(root, group));
    return [...own, ...this.#limitedFoldersOf(group)].filter((folder) => existsSync(folder));
  }

  /** On v2 a process is in one cgroup only, so a resource with pg_* limits is held by the group of those. */
  #limitedFoldersOf(group: string): string[] {
    const root = this.limits.unifiedRoot;
    const [service = '', rid, below] = group.split('/');
    if (!root || !rid || below) return [];
    return childGroups(join(root, service)).map((subset) => join(subset, rid));
  }

  #ownRoot(): string | undefined {
    this.#own ??= { root: findRoot(this.#name) };
    const { root } = this.#own;
    if (!root || this.#roots.has(root)) return root;
    try {
      replaceFile(this.#file, JSON.stringify([...this.#roots, root]));
    } catch {
      // The guard could not find groups that are not on record. The next launch tries again.
      return undefined;
    }
    this.#roots.add(root);
    return root;
  }
}

function findRoot(name: string): string | undefined {
  const base = ownFolderForContainment();
  const root = base && join(base, name);
  return root && canJoinBeforeExec() && canJoinBelow(root) ? root : undefined;
}

function readRoots(file: string): string[] {
  try {
    return JSON.parse(readFileSync(file, 'utf8'));
  } catch {
    return [];
  }
}

/** Parents come first. */
const subtree = (folder: string): string[] => [folder, ...childGroups(folder).flatMap(subtree)];

function removeIfEmpty(folder: string): boolean {
  try {
    rmdirSync(folder);
    return true;
  } catch (error) {
    return hasCode(error, 'ENOENT');
  }
}

/** Permissions, namespaces and the type of the parent all have a say, so a process tries it. */
function canJoinBelow(root: string): boolean {
  const trial = join(root, `trial-${process.pid}`);
  try {
    mkdirSync(trial, { recursive: true });
    const words = ['-c', 'echo $$ >"$0/cgroup.procs"', trial];
    return spawnSync('/bin/sh', words, { stdio: 'ignore' }).status === 0;
  } catch {
    return false;
  } finally {
    for (const folder of [trial, root]) removeIfEmpty(folder);
  }
}
