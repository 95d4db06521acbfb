import { closeSync, constants, existsSync, openSync, readdirSync, readFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';

/** Empty if the kernel has no such file. */
export function readControl(folder: string, file: string): string {
  try {
    return readFileSync(join(folder, file), 'utf8').trim();
  } catch {
    return '';
  }
}

/** The newline makes an empty value a write, too. */
export function writeControl(folder: string, file: string, text: string): void {
  const fd = openSync(join(folder, file), constants.O_WRONLY);
  try {
    writeSync(fd, `${text}\n`);
  } finally {
    closeSync(fd);
  }
}

export function pidsIn(folder: string): number[] {
  // A process of another pid namespace shows as 0.
  return readControl(folder, 'cgroup.procs').split('\n').map(Number).filter(Boolean);
}

/** The folders of the groups right below one, which another process may be removing. */
export function childGroups(folder: string): string[] {
  try {
    const entries = readdirSync(folder, { withFileTypes: true });
    return entries.filter((entry) => entry.isDirectory()).map(({ name }) => join(folder, name));
  } catch {
    return [];
  }
}

/** A group and those below it, down to a depth, as paths from `root`. Parents come first. */
export function groupsFrom(root: string, group: string, depth: number): string[] {
  if (!existsSync(join(root, group))) return [];
  const entries = depth > 0 ? readdirSync(join(root, group), { withFileTypes: true }) : [];
  const children = entries.filter((entry) => entry.isDirectory());
  return [group, ...children.flatMap(({ name }) => groupsFrom(root, join(group, name), depth - 1))];
}

/** `a`, `a/b` and `a/b/c` for `a/b/c`. */
export function lineageOf(group: string): string[] {
  const names = group.split('/').filter(Boolean);
  return names.map((_, index) => names.slice(0, index + 1).join('/'));
}
