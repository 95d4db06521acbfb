import type { CpuQuota, PgKeyword, PgLimits } from '../../config/keywords/pg.js';

// What the pg_* keywords come to in the files of each cgroup version. Touches nothing.

export type CgroupVersion = 1 | 2;

/** By their v1 names. */
export const CONTROLLERS = ['cpuset', 'cpu', 'memory', 'blkio'] as const;
export type CgroupController = (typeof CONTROLLERS)[number];

const CONTROLLER_OF: Record<PgKeyword, CgroupController> = {
  pg_cpus: 'cpuset',
  pg_mems: 'cpuset',
  pg_cpu_shares: 'cpu',
  pg_cpu_quota: 'cpu',
  pg_mem_limit: 'memory',
  pg_vmem_limit: 'memory',
  pg_mem_oom_control: 'memory',
  pg_mem_swappiness: 'memory',
  pg_blkio_weight: 'blkio',
};

export interface Setting {
  keyword: PgKeyword;
  file: string;
  /** The kernel's default, if the keyword is unset. */
  text: string;
  /** v1 refuses a value at odds with a parent's or a child's, so a change goes by way of a wider one. */
  widened?(present: string): string;
}

/** The kernel's default period, which is left as it is. */
const PERIOD_US = 100_000;
const LEAST_QUOTA_US = 1000;
const DEFAULT_SHARES = 1024;
const DEFAULT_WEIGHT = 100;

export function keywordsFor(controller: CgroupController, limits: PgLimits): PgKeyword[] {
  const all = Object.keys(CONTROLLER_OF) as PgKeyword[];
  return all.filter((keyword) => CONTROLLER_OF[keyword] === controller && limits[keyword] !== undefined);
}

export function unifiedName(controller: CgroupController): string {
  return controller === 'blkio' ? 'io' : controller;
}

function quotaMicroseconds({ percent, cores }: CpuQuota, cpuCount: number): number {
  const share = (percent / 100) * (cores === 'all' ? cpuCount : cores);
  return Math.max(LEAST_QUOTA_US, Math.round(share * PERIOD_US));
}

/** In proportion, so that the ratios between siblings, and to the default, are the same on both versions. */
function weightOfShares(shares: number): number {
  return Math.min(10_000, Math.max(1, Math.round((shares * DEFAULT_WEIGHT) / DEFAULT_SHARES)));
}

/** Short, as the kernel bounds the length of what it reads. */
export function formatIds(ids: readonly number[] = []): string {
  const starts = ids.filter((id, index) => ids[index - 1] !== id - 1);
  const ends = ids.filter((id, index) => ids[index + 1] !== id + 1);
  return starts.map((start, index) => (start === ends[index] ? start : `${start}-${ends[index]}`)).join(',');
}

function idsWithin(own: number[] | undefined, parent: number[] | undefined): number[] | undefined {
  const shared = parent ? own?.filter((id) => parent.includes(id)) : own;
  return shared?.length ? shared : parent;
}

/** What a group gets below its parent. v2 works this out itself, but v1 must be told. */
export function nested(own: PgLimits, parent: PgLimits, cpuCount: number): PgLimits {
  const [lowestQuota] = [own.pg_cpu_quota, parent.pg_cpu_quota]
    .filter((quota) => quota !== undefined)
    .sort((a, b) => quotaMicroseconds(a, cpuCount) - quotaMicroseconds(b, cpuCount));
  return {
    ...own,
    pg_cpus: idsWithin(own.pg_cpus, parent.pg_cpus),
    pg_mems: idsWithin(own.pg_mems, parent.pg_mems),
    pg_cpu_quota: lowestQuota,
    pg_mem_oom_control: own.pg_mem_oom_control ?? parent.pg_mem_oom_control,
    pg_mem_swappiness: own.pg_mem_swappiness ?? parent.pg_mem_swappiness,
  };
}

function setting(keyword: PgKeyword, file: string, value: string | number): Setting {
  return { keyword, file, text: String(value) };
}

function cpusetSettings(version: CgroupVersion, { pg_cpus, pg_mems }: PgLimits): Setting[] {
  const settings = [
    setting('pg_cpus', 'cpuset.cpus', formatIds(pg_cpus)),
    setting('pg_mems', 'cpuset.mems', formatIds(pg_mems)),
  ];
  if (version === 2) return settings;
  return settings.map((one) => ({
    ...one,
    widened: (present) => (present ? `${present},${one.text}` : one.text),
  }));
}

function cpuSettings(version: CgroupVersion, limits: PgLimits, cpuCount: number): Setting[] {
  const shares = limits.pg_cpu_shares ?? DEFAULT_SHARES;
  const quota = limits.pg_cpu_quota && quotaMicroseconds(limits.pg_cpu_quota, cpuCount);
  if (version === 2) {
    return [
      setting('pg_cpu_shares', 'cpu.weight', weightOfShares(shares)),
      setting('pg_cpu_quota', 'cpu.max', `${quota ?? 'max'} ${PERIOD_US}`),
    ];
  }
  return [
    setting('pg_cpu_shares', 'cpu.shares', shares),
    { ...setting('pg_cpu_quota', 'cpu.cfs_quota_us', quota ?? -1), widened: () => '-1' },
  ];
}

function memorySettings(version: CgroupVersion, limits: PgLimits): Setting[] {
  const { pg_mem_limit: own, pg_vmem_limit: total, pg_mem_swappiness: swappiness } = limits;
  const memory = total === undefined ? own : Math.min(own ?? total, total);
  const keyword = memory === own ? 'pg_mem_limit' : 'pg_vmem_limit';
  if (version === 2) {
    // v2 limits swap by itself, where v1 limits the sum.
    const swap = total === undefined ? 'max' : total - (memory ?? total);
    return [
      setting(keyword, 'memory.max', memory ?? 'max'),
      setting('pg_vmem_limit', 'memory.swap.max', swap),
    ];
  }
  return [
    setting(keyword, 'memory.limit_in_bytes', memory ?? -1),
    { ...setting('pg_vmem_limit', 'memory.memsw.limit_in_bytes', total ?? -1), widened: () => '-1' },
    setting('pg_mem_oom_control', 'memory.oom_control', limits.pg_mem_oom_control ?? 0),
    ...(swappiness === undefined ? [] : [setting('pg_mem_swappiness', 'memory.swappiness', swappiness)]),
  ];
}

/** Each I/O scheduler has a file of its own, and a kernel may have either. */
function blkioSettings(version: CgroupVersion, { pg_blkio_weight: weight }: PgLimits): Setting[] {
  const defaults =
    version === 2
      ? { 'io.weight': 100, 'io.bfq.weight': 100 }
      : { 'blkio.weight': 500, 'blkio.bfq.weight': 100 };
  return Object.entries(defaults).map(([file, fallback]) =>
    setting('pg_blkio_weight', file, weight ?? fallback),
  );
}

const SETTINGS = { cpuset: cpusetSettings, cpu: cpuSettings, memory: memorySettings, blkio: blkioSettings };

/** Every file of a controller, in the order to write them. */
export function settingsFor(
  controller: CgroupController,
  version: CgroupVersion,
  limits: PgLimits,
  cpuCount: number,
): Setting[] {
  return SETTINGS[controller](version, limits, cpuCount);
}
