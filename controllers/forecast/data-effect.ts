import { MISSING, pathOfUse, type ResourceUse, usesReadAtStart } from '../../src/config/data-uses.js';
import type { ContentValues } from '../../src/drivers/contents/keywords.js';
import { own, sameJson } from '../../src/util/records.js';
import type { BoundResource } from '../instance/model/declared.js';
import type { InstanceView } from './instance-view.js';

/** What changed Configs and Secrets mean to a resource that runs. Each list is of their paths. */
export interface DataEffect {
  restartsFor: string[];
  outdatedBy: string[];
  /** It follows these in a way of its own. */
  follows: string[];
  installs: string[];
  signals: NonNullable<ContentValues['signal']>;
}

interface Sides {
  before: InstanceView;
  after: InstanceView;
}

function changedAmong({ before, after }: Sides, pick: (all: ResourceUse[]) => ResourceUse[]) {
  const [old, next] = [before.digestsOf(pick(before.uses)), after.digestsOf(pick(after.uses))];
  const paths = Object.keys(next).filter((path) => (old[path] ?? next[path]) !== next[path]);
  return { paths, isWhole: !Object.values(next).includes(MISSING) };
}

/** The data that its keywords newly have it install, or install elsewhere. */
function newlyInstalled(running: BoundResource, declared: BoundResource): string[] {
  return Object.entries(declared.driver?.keywords ?? {}).flatMap(([name, keyword]) => {
    const [old, next]: unknown[] = [running, declared].map(({ values }) => Reflect.get(values, name));
    if (!keyword.live || !keyword.dataUses || !Array.isArray(next)) return [];
    const added = next.filter((one) => !(Array.isArray(old) && old.some((known) => sameJson(known, one))));
    return keyword.dataUses(added).map(pathOfUse);
  });
}

/** Follows `DataVersions` for a restart, and `furnish` for files. */
export function dataEffectOn(running: BoundResource, declared: BoundResource, sides: Sides): DataEffect {
  const { before, after } = sides;
  const { rid } = declared.config;
  const restarts = declared.values.restart_on_change;
  // A task reads its data anew for each run.
  const read = changedAmong(sides, (all) =>
    declared.driver?.run ? [] : usesReadAtStart(rid, all, restarts),
  );
  const behind = own(before.instance.status?.resources, rid)?.outdated ?? [];
  const hasTurn = before.declared?.object.data_digest !== after.declared?.object.data_digest;
  const kept = changedAmong(sides, (all) => all.filter((use) => use.rid === rid && use.isKeptCurrent));
  const hasFiles = 'install' in (declared.driver?.keywords ?? {});
  const installs =
    hasFiles && kept.isWhole ? [...new Set([...kept.paths, ...newlyInstalled(running, declared)])] : [];
  return {
    restartsFor: restarts && hasTurn && read.isWhole ? [...new Set([...read.paths, ...behind])] : [],
    outdatedBy: [...new Set([...read.paths, ...(kept.isWhole ? [] : kept.paths)])],
    follows: !hasFiles && kept.isWhole ? kept.paths : [],
    installs,
    signals: installs.length > 0 ? ((declared.values as Partial<ContentValues>).signal ?? []) : [],
  };
}
