import { accessSync, constants, realpathSync, statSync } from 'node:fs';
import { basename, dirname, resolve } from 'node:path';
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

/** BusyBox's versions of these take all that Kedge gives them. Its others have the name, and not the options. */
const GOOD_APPLETS = new Set<string>([
  ...([
    'blockdev',
    'dd',
    'env',
    'find',
    'findfs',
    'flock',
    'fuser',
    'mkdir',
    'mknod',
    'modprobe',
    'nice',
    'nsenter',
    'tail',
    'tee',
  ] satisfies Tool[]),
  'busybox',
]);

const toolFolders = (): string[] => [...SYSTEM_PATH.split(':'), ...(process.env.PATH?.split(':') ?? [])];

/** An applet is a symbolic or a hard link to the one program. */
function isBusyBox(path: string): boolean {
  if (basename(realpathSync(path)).startsWith('busybox')) return true;
  const [own, busybox] = [path, findProgram('busybox', toolFolders().join(':'))].map((file) =>
    file ? statSync(file) : undefined,
  );
  return own?.ino === busybox?.ino && own?.dev === busybox?.dev;
}

const found = new Map<string, string>();

/** A system tool that Kedge itself uses, if it is installed. */
export function findTool(name: string): string | undefined {
  if (found.has(name)) return found.get(name);
  const path = toolFolders()
    .flatMap((folder) => findProgram(name, folder) ?? [])
    .find((candidate) => GOOD_APPLETS.has(name) || !isBusyBox(candidate));
  if (path) found.set(name, path);
  return path;
}

/** What to say after the name of a tool that `findTool` has not found. */
export const describeMissing = (name: string): string =>
  findProgram(name, toolFolders().join(':'))
    ? "is installed only as BusyBox's, and Kedge needs the full program"
    : 'is not installed';

export const requireTool = (tool: Tool): string => requireProgram(tool, PACKAGES[tool]);

/** For a program that the user names. */
export function requireProgram(name: string, packageName: string): string {
  const path = findTool(name);
  if (path) return path;
  throw new KedgeError(
    'precondition',
    `${name} ${describeMissing(name)}; it comes with the ${packageName} package`,
  );
}
