import { existsSync, mkdirSync, rmdirSync } from 'node:fs';
import { cpus } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { idList, type PgKeyword, type PgLimits } from '../../config/keywords/pg.js';
import { hasCode, messageOf } from '../../errors.js';
import { groupsFrom, lineageOf, pidsIn, readControl, writeControl } from './files.js';
import { canHandDown, type Hierarchy } from './layout.js';
import { formatIds, keywordsFor, nested, type Setting, settingsFor, unifiedName } from './settings.js';

/** The levels below a service: its subsets, and their resources. */
const DEPTH = 2;

/** The limits of each group, by a path such as `SERVICE/SUBSET/RESOURCE`. */
export type GroupLimits = ReadonlyMap<string, PgLimits>;

/** A keyword that does not have its effect. */
export interface LimitFault {
  group: string;
  keyword: PgKeyword;
  why: string;
}

/** One service's groups under one controller. */
export class CgroupTree {
  constructor(
    readonly hierarchy: Hierarchy,
    private readonly service: string,
  ) {}

  folder(group: string): string {
    return join(this.hierarchy.root, group);
  }

  /** Those that exist, parents first. */
  groups(): string[] {
    return groupsFrom(this.hierarchy.root, this.service, DEPTH);
  }

  /** A resource's groups, under whichever subset: it may have been put in another while it ran. */
  groupsLike(leaf: string): string[] {
    return this.groups().filter((group) => basename(group) === basename(leaf));
  }

  holds(leaf: string): boolean {
    return this.groupsLike(leaf).length > 0;
  }

  /** On v2 the controllers share their folders, and each is enabled only once a limit needs it. */
  create(leaf: string, needsController: boolean): void {
    for (const folder of ['', ...lineageOf(leaf)].map((group) => this.folder(group))) {
      if (this.hierarchy.version === 2 && needsController) this.#handDown(dirname(folder));
      if (!existsSync(folder)) mkdirSync(folder);
    }
  }

  /** Gives every group that exists its limits, and the kernel's defaults for the rest. */
  apply(limits: GroupLimits): LimitFault[] {
    const groups = this.groups();
    if (groups.length === 0) return [];
    const { controller, version } = this.hierarchy;
    const cpuCount = cpus().length;
    const granted = new Map<string, PgLimits>([['.', version === 1 ? this.#limitsOfBase() : {}]]);
    const plans = ['.', ...groups].map((group) => {
      const own = limits.get(group) ?? {};
      const within = nested(own, granted.get(dirname(group)) ?? {}, cpuCount);
      granted.set(group, within);
      const settings = settingsFor(controller, version, version === 1 ? within : own, cpuCount).filter(
        ({ file }) => existsSync(join(this.folder(group), file)),
      );
      return { group, own, within, settings };
    });
    for (const { group, settings } of plans) for (const setting of settings) this.#widen(group, setting);
    return plans.reverse().flatMap(({ group, own, within, settings }) => [
      ...settings.flatMap((setting) => this.#write(group, setting)),
      ...keywordsFor(controller, own).flatMap((keyword) => {
        const why = this.#lack(keyword, settings) ?? narrowing(keyword, own, within);
        return why ? { group, keyword, why } : [];
      }),
    ]);
  }

  admit(leaf: string, pid: number): void {
    try {
      writeControl(this.folder(leaf), 'cgroup.procs', String(pid));
    } catch (error) {
      if (!hasCode(error, 'ESRCH')) throw error;
    }
  }

  /** Removes the groups that hold no process, and the daemon's folder with the last of them. */
  prune(): void {
    for (const group of ['', ...this.groups()].reverse()) {
      try {
        if (pidsIn(this.folder(group)).length === 0) rmdirSync(this.folder(group));
      } catch {
        // A group below it is in use, or it is gone already.
      }
    }
  }

  #handDown(folder: string): void {
    const name = unifiedName(this.hierarchy.controller);
    if (readControl(folder, 'cgroup.subtree_control').split(' ').includes(name)) return;
    if (!canHandDown(folder))
      throw new Error(`${folder} holds processes, so cgroup v2 allows no limits below it`);
    writeControl(folder, 'cgroup.subtree_control', `+${name}`);
  }

  /** What a v1 group has when nothing is set, where that is not a constant. */
  #limitsOfBase(): PgLimits {
    const read = <T>(file: string, parse: (text: string) => T): T | undefined => {
      const text = readControl(dirname(this.hierarchy.root), file);
      return text ? parse(text) : undefined;
    };
    return {
      pg_cpus: read('cpuset.cpus', idList.parse),
      pg_mems: read('cpuset.mems', idList.parse),
      pg_mem_swappiness: read('memory.swappiness', Number),
    };
  }

  #widen(group: string, setting: Setting): void {
    const present = readControl(this.folder(group), setting.file);
    // If this fails, so does the write of the real value, which is the one to report.
    if (setting.widened && present !== setting.text)
      this.#write(group, { ...setting, text: setting.widened(present) });
  }

  #write(group: string, { keyword, file, text }: Setting): LimitFault[] {
    try {
      if (readControl(this.folder(group), file) !== text) writeControl(this.folder(group), file, text);
      return [];
    } catch (error) {
      return [{ group, keyword, why: `the kernel refused "${text}" for ${file} (${messageOf(error)})` }];
    }
  }

  #lack(keyword: PgKeyword, settings: Setting[]): string | undefined {
    const { version } = this.hierarchy;
    const has = (part: string): boolean => settings.some(({ file }) => file.includes(part));
    let isThere = settings.some((setting) => setting.keyword === keyword);
    // These two share a file, which says nothing of whether swap is accounted.
    if (keyword === 'pg_mem_limit') isThere = settings.length > 0;
    if (keyword === 'pg_vmem_limit') isThere = has('memsw') || has('swap.max');
    return isThere ? undefined : `cgroup v${version} has no such control on this kernel`;
  }
}

function narrowing(keyword: PgKeyword, own: PgLimits, within: PgLimits): string | undefined {
  if (keyword !== 'pg_cpus' && keyword !== 'pg_mems') return undefined;
  const [asked, given] = [formatIds(own[keyword]), formatIds(within[keyword])];
  return asked === given ? undefined : `not all of ${asked} is available to its parent, so it has ${given}`;
}
