import { accessSync, constants, statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { KedgeError } from '../../errors.js';
import { PACKAGES, type Tool } from '../../util/packages.js';

export const SYSTEM_PATH = '/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin';

function isExecutable(path: string): boolean {
  try {
    if (!statSync(path, { throwIfNoEntry: false })?.isFile()) return false;
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}

/** Where `execvp` would find the program. */
export function findProgram(name: string, searchPath: string, cwd = '/'): string | undefined {
  const folders = name.includes('/') ? ['.'] : searchPath.split(':');
  return folders.map((folder) => resolve(cwd, folder, name)).find(isExecutable);
}

let lastFolder = '';

/** Whether `execvp` would find it anywhere. Programs tend to share a folder, so that of the last is tried first. */
export function isRunnable(name: string, searchPath: string, cwd: string): boolean {
  if (searchPath.split(':').includes(lastFolder) && findProgram(name, lastFolder, cwd)) return true;
  const path = findProgram(name, searchPath, cwd);
  if (path) lastFolder = dirname(path);
  return path !== undefined;
}

const found = new Map<string, string>();

/** A system tool that Kedge itself uses, if it is installed. */
export function findTool(name: string): string | undefined {
  const path = found.get(name) ?? findProgram(name, `${SYSTEM_PATH}:${process.env.PATH ?? ''}`);
  if (path) found.set(name, path);
  return path;
}

export const requireTool = (tool: Tool): string => requireProgram(tool, PACKAGES[tool]);

/** For a program that the user names. */
export function requireProgram(name: string, packageName: string): string {
  const path = findTool(name);
  if (!path)
    throw new KedgeError(
      'precondition',
      `${name} is not installed; it comes with the ${packageName} package`,
    );
  return path;
}
