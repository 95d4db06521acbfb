import { createHash } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { replaceFile } from '../system/files.js';
import { bootFolder, type Paths } from '../system/paths.js';
import { findHierarchies, type Hierarchy } from './layout.js';
import { CgroupTree } from './tree.js';

/** The cgroups of one daemon root. Their place is recorded, as the next daemon may start in another group. */
export class Cgroups {
  /** Of the daemon's folder in each hierarchy. */
  readonly name: string;
  /** That folder on v2, if a limit has needed it. */
  unifiedRoot: string | undefined;
  readonly #file: string;
  readonly #recorded: Hierarchy[];
  #hierarchies: Promise<Hierarchy[]> | undefined;

  /** `realm` keeps this daemon's groups apart from those of other daemons on the host. */
  constructor(paths: Paths, realm: string) {
    this.#file = join(bootFolder(paths), 'cgroups.json');
    this.name = `kedge-${createHash('sha256').update(realm).digest('hex').slice(0, 12)}`;
    this.#recorded = readRecord(this.#file).filter(({ root }) => existsSync(root));
    this.unifiedRoot = unifiedRootAmong(this.#recorded);
  }

  /** Whether an earlier daemon left groups of this service. */
  wereLeftFor(service: string): boolean {
    return this.#recorded.some(({ root }) => existsSync(join(root, service)));
  }

  async treesOf(service: string): Promise<CgroupTree[]> {
    this.#hierarchies ??= this.#settleHierarchies();
    return (await this.#hierarchies).map((hierarchy) => new CgroupTree(hierarchy, service));
  }

  async #settleHierarchies(): Promise<Hierarchy[]> {
    const hierarchies = (await findHierarchies(this.name)).map(
      (found) => this.#recorded.find(({ controller }) => controller === found.controller) ?? found,
    );
    this.unifiedRoot = unifiedRootAmong(hierarchies);
    try {
      replaceFile(this.#file, JSON.stringify(hierarchies));
    } catch {
      // A full disk must not keep a resource down. The next daemon then moves the processes to its groups.
    }
    return hierarchies;
  }
}

const unifiedRootAmong = (hierarchies: readonly Hierarchy[]): string | undefined =>
  hierarchies.find(({ version }) => version === 2)?.root;

function readRecord(file: string): Hierarchy[] {
  try {
    return JSON.parse(readFileSync(file, 'utf8'));
  } catch {
    return [];
  }
}
