import { basename } from 'node:path';
import { groupOf } from '../../../src/config/catalog.js';
import type { PgLimits } from '../../../src/config/keywords/pg.js';
import { hasCode, messageOf } from '../../../src/errors.js';
import type { Cgroups } from '../../../src/host/cgroup/cgroups.js';
import { canJoinBeforeExec } from '../../../src/host/cgroup/entry.js';
import { lineageOf, pidsIn } from '../../../src/host/cgroup/files.js';
import { type CgroupController, CONTROLLERS, keywordsFor } from '../../../src/host/cgroup/settings.js';
import type { CgroupTree, GroupLimits, LimitFault } from '../../../src/host/cgroup/tree.js';
import type { LimitGroups, ProcessFamily } from '../../../src/host/process/family.js';
import { sameJson } from '../../../src/util/records.js';
import type { Declared } from '../model/declared.js';
import type { FamilyNames } from '../model/family-names.js';
import type { ResourceConfig } from '../model/resource-config.js';
import type { Ledger } from '../state/ledger.js';

/** A process may fork while it is being moved, so the move is repeated, but not for ever. */
const MOST_MOVE_ROUNDS = 5;

/** What the limiter needs of its instance. */
export interface Limited {
  names: FamilyNames;
  declared: Declared | undefined;
  ledger: Ledger;
  family(rid: string): ProcessFamily;
  log(rid: string, message: string, severity: 'warning'): void;
}

/** Keeps an instance's processes within their pg_* limits. A limit that fails is a warning, never an error. */
export class Limiter {
  readonly #service: string;
  /** Whether the service may have cgroups. Until it does, nothing is read or written. */
  #hasGroups: boolean;
  #appliedFor: unknown;
  readonly #warnings = new Map<string, string[]>();

  constructor(
    private readonly instance: Limited,
    private readonly cgroups: Cgroups,
  ) {
    this.#service = instance.names.cgroup;
    this.#hasGroups = cgroups.wereLeftFor(this.#service);
  }

  warnings(rid: string): { level: 'warn'; message: string }[] {
    return (this.#warnings.get(rid) ?? []).map((message) => ({ level: 'warn', message }));
  }

  /** Makes the groups for a process that is about to be launched. */
  async prepareLimits(rid: string): Promise<LimitGroups | undefined> {
    const config = this.#configs().find((other) => other.rid === rid);
    if (!config?.limits) return undefined;
    const { trees, faults } = this.#prepare(config, await this.cgroups.treesOf(this.#service));
    if (!canJoinBeforeExec()) {
      const why = 'it begins just after the program does, as `env` is not that of coreutils 8.30 or later';
      faults.push(...trees.flatMap(({ hierarchy }) => this.#faultsOf(config, hierarchy.controller, why)));
    }
    return {
      folders: [...new Set(trees.map((tree) => tree.folder(this.#leafOf(config))))],
      admit: (pid) => this.#warn(config, [...faults, ...this.#admit(config, trees, [pid])]),
    };
  }

  /** Brings changed limits to what runs, and removes the groups that have emptied. */
  async settle(): Promise<void> {
    const configs = this.#configs();
    if (!this.#hasGroups && !configs.some(({ limits }) => limits)) return this.#warnings.clear();
    const trees = await this.cgroups.treesOf(this.#service);
    const wanted = configs.map((config) => [this.#leafOf(config), config.limits ?? []]);
    if (!sameJson(wanted, this.#appliedFor)) {
      for (const config of configs) await this.#update(config, trees);
      this.#appliedFor = wanted;
    }
    for (const tree of trees) tree.prune();
    this.#hasGroups = trees.some((tree) => tree.groups().length > 0);
    for (const rid of this.#warnings.keys()) if (!this.#isStarted(rid)) this.#warnings.delete(rid);
  }

  /** As declared, followed by those that only still run. */
  #configs(): ResourceConfig[] {
    const { declared, ledger } = this.instance;
    const undeclared = Object.values(ledger.started).filter(
      ({ config }) => !declared?.resources.has(config.rid),
    );
    return [...(declared?.resources.values() ?? []), ...undeclared].map(({ config }) => config);
  }

  #isStarted(rid: string): boolean {
    const { started, taskRuns } = this.instance.ledger;
    return started[rid] !== undefined || Object.values(taskRuns).some((run) => run.rid === rid);
  }

  async #update(config: ResourceConfig, all: CgroupTree[]): Promise<void> {
    const leaf = this.#leafOf(config);
    const isHeld = all.some((tree) => tree.holds(leaf));
    const family = this.instance.family(config.rid);
    const needsGroups = config.limits && this.#isStarted(config.rid);
    if (!isHeld && !(needsGroups && (await family.members()).length > 0)) return this.#warn(config, []);

    const { trees, faults } = this.#prepare(config, all);
    const moved = new Set<number>();
    for (let round = 0; round < MOST_MOVE_ROUNDS; round++) {
      const members = (await family.members()).map(({ pid }) => pid);
      // A group also knows the processes that have shed their mark.
      const pids = [...members, ...pidsHeld(leaf, all)].filter((pid) => !moved.has(pid));
      if (pids.length === 0) break;
      for (const pid of pids) moved.add(pid);
      faults.push(...this.#admit(config, trees, pids));
    }
    this.#warn(config, faults);
  }

  /** Returns the trees in which the resource now has a group, with its limits set. */
  #prepare(config: ResourceConfig, all: CgroupTree[]): { trees: CgroupTree[]; faults: LimitFault[] } {
    const leaf = this.#leafOf(config);
    const limits = this.#groupLimits();
    const trees: CgroupTree[] = [];
    const faults: LimitFault[] = [];
    for (const controller of CONTROLLERS) {
      const tree = all.find(({ hierarchy }) => hierarchy.controller === controller);
      const isNeeded = config.limits?.some((level) => keywordsFor(controller, level).length > 0);
      if (!isNeeded && !tree?.holds(leaf)) continue;
      try {
        if (!tree) throw new Error(`this host has no ${controller} cgroup controller`);
        this.#hasGroups = true;
        tree.create(leaf, Boolean(isNeeded));
        faults.push(...tree.apply(limits));
        trees.push(tree);
      } catch (error) {
        faults.push(...this.#faultsOf(config, controller, explain(error)));
      }
    }
    return { trees, faults };
  }

  #admit(config: ResourceConfig, trees: CgroupTree[], pids: number[]): LimitFault[] {
    const leaf = this.#leafOf(config);
    return trees.flatMap((tree) => {
      try {
        const inside = new Set(pidsIn(tree.folder(leaf)));
        for (const pid of new Set(pids)) if (!inside.has(pid)) tree.admit(leaf, pid);
        return [];
      } catch (error) {
        return this.#faultsOf(config, tree.hierarchy.controller, explain(error));
      }
    });
  }

  #leafOf({ rid, texts }: ResourceConfig): string {
    const subset = texts.subset ? `:${encodeURIComponent(texts.subset)}` : '';
    return `${this.#service}/subset#${groupOf(rid)}${subset}/${rid}`;
  }

  /** Where a declared resource and one that only still runs disagree about a parent, the first counts. */
  #groupLimits(): GroupLimits {
    const limits = new Map<string, PgLimits>();
    for (const config of this.#configs()) {
      for (const [level, group] of lineageOf(this.#leafOf(config)).entries()) {
        if (!limits.has(group)) limits.set(group, config.limits?.[level] ?? {});
      }
    }
    return limits;
  }

  #faultsOf(config: ResourceConfig, controller: CgroupController, why: string): LimitFault[] {
    return lineageOf(this.#leafOf(config)).flatMap((group, level) =>
      keywordsFor(controller, config.limits?.[level] ?? {}).map((keyword) => ({ group, keyword, why })),
    );
  }

  #warn(config: ResourceConfig, faults: LimitFault[]): void {
    const lineage = lineageOf(this.#leafOf(config));
    const messages = faults.flatMap(({ group, keyword, why }) => {
      const owner = [' of the service', ` of ${basename(group)}`, ''][lineage.indexOf(group)];
      return owner === undefined ? [] : `${keyword}${owner} is not applied as written: ${why}`;
    });
    const [before, now] = [this.#warnings.get(config.rid), [...new Set(messages)]];
    for (const message of now)
      if (!before?.includes(message)) this.instance.log(config.rid, `warning: ${message}`, 'warning');
    this.#warnings.set(config.rid, now);
  }
}

function pidsHeld(leaf: string, trees: CgroupTree[]): number[] {
  return trees.flatMap((tree) => tree.groupsLike(leaf).flatMap((group) => pidsIn(tree.folder(group))));
}

function explain(error: unknown): string {
  if (!hasCode(error, 'EACCES', 'EPERM', 'EROFS')) return messageOf(error);
  return `the daemon may not write to the cgroups, which usually needs root (${messageOf(error)})`;
}
