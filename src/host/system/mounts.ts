import { readFileSync } from 'node:fs';
import { readFile, readlink } from 'node:fs/promises';
import { join, relative, resolve } from 'node:path';

export const MOUNT_TABLE = '/proc/self/mountinfo';
const MOST_LINKS = 40;

export interface Mount {
  id: string;
  parent: string;
  /** `major:minor`. */
  device: string;
  point: string;
  type: string;
  source: string;
  /** The part of the filesystem that is mounted. */
  root: string;
  options: string[];
  superOptions: string[];
}

export const unescapeField = (field = ''): string =>
  field.replace(/\\([0-7]{3})/g, (_, code: string) => String.fromCharCode(Number.parseInt(code, 8)));

function parseMounts(table: string): Mount[] {
  return table
    .trim()
    .split('\n')
    .map((line) => {
      const [mount = [], filesystem = []] = line.split(' - ').map((half) => half.split(' '));
      const [id = '', parent = '', device = '', root, point, options = ''] = mount;
      const [type = '', source, superOptions = ''] = filesystem;
      return {
        id,
        parent,
        device,
        root: unescapeField(root).replace(/\/\/deleted$/, ''),
        point: unescapeField(point),
        type,
        source: unescapeField(source),
        options: options.split(','),
        superOptions: superOptions.split(','),
      };
    });
}

/** The mount table. Reading it touches no mounted filesystem, so a dead one cannot block it. */
export async function readMounts(): Promise<Mount[]> {
  return parseMounts(await readFile(MOUNT_TABLE, 'utf8'));
}

export const readMountsSync = (): Mount[] => parseMounts(readFileSync(MOUNT_TABLE, 'utf8'));

export function isWithin(path: string, folder: string): boolean {
  return path === folder || path.startsWith(folder === '/' ? '/' : `${folder}/`);
}

/** Whether a server or a process answers for it, and so may never answer. */
export function isRemote({ type }: Pick<Mount, 'type'>): boolean {
  return /^(nfs4?|cifs|smb3|ceph|glusterfs|lustre|9p|virtiofs|fuse(\..*)?)$/.test(type);
}

/** The mount that a path without links lies in. */
export function mountHolding(mounts: readonly Mount[], path: string): Mount | undefined {
  return mounts
    .filter(({ point }) => isWithin(path, point))
    .sort((a, b) => a.point.length - b.point.length)
    .at(-1);
}

/** A mount with all that is mounted on it, in an order in which they can be unmounted. */
export function mountTree(mounts: readonly Mount[], top: Mount): Mount[] {
  const children = mounts.filter(({ id, parent }) => parent === top.id && id !== top.id).reverse();
  return [...children.flatMap((child) => mountTree(mounts, child)), top];
}

/** Follows links, but touches no mount point and nothing on a remote filesystem. The path need not exist. */
export async function canonicalPath(mounts: readonly Mount[], path: string): Promise<string> {
  let [done, left, links] = ['/', resolve(path).split('/'), 0];
  while (left.length > 0) {
    const next = join(done, left.shift() ?? '');
    const holder = mountHolding(mounts, next);
    const isOpaque = holder && (holder.point === next || isRemote(holder));
    const target = isOpaque ? undefined : await readlink(next).catch(() => undefined);
    if (target === undefined) done = next;
    else if (++links > MOST_LINKS) throw new Error(`${path} leads through too many links`);
    else [done, left] = ['/', [...resolve(done, target).split('/'), ...left]];
  }
  return done;
}

/** The path as written, without its links, and under every other mount of the same directory. */
export async function aliasesOf(mounts: readonly Mount[], path: string): Promise<string[]> {
  const canonical = await canonicalPath(mounts, path).catch(() => path);
  const holder = mountHolding(mounts, canonical);
  const inFilesystem = holder ? join(holder.root, relative(holder.point, canonical)) : canonical;
  const elsewhere = mounts
    .filter(({ device, root }) => device === holder?.device && isWithin(inFilesystem, root))
    .map(({ point, root }) => join(point, relative(root, inFilesystem)));
  return [...new Set([path, canonical, ...elsewhere])];
}

export function assertVacant(mounts: readonly Mount[], point: string): void {
  const other = mounts.find((mount) => mount.point === point);
  if (other) throw new Error(`${point} already has ${other.source} (${other.type}) mounted on it`);
  const below = mounts.find((mount) => isWithin(mount.point, point));
  if (below) throw new Error(`a mount on ${point} would hide the one on ${below.point}`);
}
