import { accessSync, constants, existsSync, readFileSync, realpathSync, statSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { hasCode, invalid, messageOf } from '../errors.js';
import { sameJson } from '../util/records.js';
import type { FileTree, Found, TreeFile } from './file-tree.js';

/** How far paths and links may lead, and what to call that. */
export interface Boundary {
  folder: string;
  name: string;
}

/** The Git checkout that a folder is in. Outside one, a base may be anywhere. */
export function checkoutAround(folder: string): Boundary {
  let top = realFolder(folder);
  while (top !== '/' && !existsSync(join(top, '.git'))) top = dirname(top);
  return { folder: top, name: 'the repository' };
}

function realFolder(path: string): string {
  if (!existsSync(path)) throw invalid(`there is no folder ${path}`);
  if (!statSync(path).isDirectory())
    throw invalid(`${path} is a file; name the folder that holds kustomization.yaml`);
  return realpathSync(path);
}

/** A folder on this host. It remembers what it was asked for, as that is all that a build depends on. */
export class DiskTree implements FileTree {
  readonly base: string;
  readonly asked = new Map<string, Found | undefined>();
  readonly #top: string;

  constructor(
    private readonly folder: string,
    private readonly boundary: Boundary,
  ) {
    this.base = realFolder(folder);
    this.#top = realFolder(boundary.folder);
  }

  find(path: string): Found | undefined {
    if (!this.asked.has(path)) this.asked.set(path, this.#look(path));
    return this.asked.get(path);
  }

  async read(files: readonly TreeFile[]): Promise<Buffer[]> {
    return files.map(({ path }) => readFileSync(join(this.base, path)));
  }

  /** Whether every answer so far would be the same now. */
  isCurrent(): boolean {
    const now = new DiskTree(this.folder, this.boundary);
    return (
      now.base === this.base && [...this.asked].every(([path, found]) => sameJson(now.find(path), found))
    );
  }

  #look(path: string): Found | undefined {
    const isOutside = (place: string): boolean => relative(this.#top, place).split('/')[0] === '..';
    const outside: Found = { type: 'unusable', why: `leads out of ${this.boundary.name}` };
    // Before looking, so that an error does not tell what exists out there.
    if (isOutside(join(this.base, path))) return outside;
    try {
      const real = realpathSync(join(this.base, path));
      if (isOutside(real)) return outside;
      const [stats, inside] = [statSync(real), relative(this.base, real) || '.'];
      if (stats.isDirectory()) return { type: 'folder', path: inside };
      if (!stats.isFile()) return { type: 'unusable', why: 'is neither a file nor a folder' };
      accessSync(real, constants.R_OK);
      const version = `${stats.ino} ${stats.size} ${stats.mtimeMs} ${stats.ctimeMs}`;
      return { type: 'file', path: inside, version, size: stats.size };
    } catch (error) {
      if (hasCode(error, 'ENOENT', 'ENOTDIR', 'ELOOP')) return undefined;
      return { type: 'unusable', why: `cannot be read: ${messageOf(error)}` };
    }
  }
}
