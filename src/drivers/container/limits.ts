import { cpus } from 'node:os';
import type { PgLimits } from '../../config/keywords/pg.js';
import { formatIds, nested } from '../../host/cgroup/settings.js';
import type { Resources } from '../../host/containers/api.js';
import { CPU_PERIOD_US } from './run-args.js';

// The pg_* keywords in the engine's terms. The engine owns the cgroups, so each container is limited by itself.

const LEAST_QUOTA_US = 1000;

/** The keyword behind each field. */
const LIMIT_KEYWORDS: Record<keyof Resources, string> = {
  Memory: 'pg_mem_limit',
  MemorySwap: 'pg_vmem_limit',
  MemorySwappiness: 'pg_mem_swappiness',
  OomKillDisable: 'pg_mem_oom_control',
  CpuShares: 'pg_cpu_shares',
  CpuQuota: 'pg_cpu_quota',
  CpuPeriod: 'pg_cpu_quota',
  CpusetCpus: 'pg_cpus',
  CpusetMems: 'pg_mems',
  BlkioWeight: 'pg_blkio_weight',
};

/** The tightest of the service's, the subset's and the resource's own. For a weight, the nearest. */
export function engineLimits(levels: readonly PgLimits[], cpuCount = cpus().length): Resources {
  const within: PgLimits = {};
  for (const own of levels) Object.assign(within, nested(own, within, cpuCount));
  const least = (...keywords: ('pg_mem_limit' | 'pg_vmem_limit')[]): number | undefined => {
    const sizes = levels.flatMap((level) => keywords.flatMap((keyword) => level[keyword] ?? []));
    return sizes.length > 0 ? Math.min(...sizes) : undefined;
  };
  const { pg_cpu_quota: quota, pg_mem_oom_control: oomControl } = within;
  const cores = quota?.cores === 'all' ? cpuCount : (quota?.cores ?? 1);
  const memory = least('pg_mem_limit', 'pg_vmem_limit');
  const limits: Resources = {
    Memory: memory,
    // Left unset, the engine would allow only as much swap as memory.
    MemorySwap: memory && (least('pg_vmem_limit') ?? -1),
    MemorySwappiness: within.pg_mem_swappiness,
    OomKillDisable: oomControl === undefined ? undefined : oomControl === 1,
    CpuShares: within.pg_cpu_shares,
    CpuQuota: quota && Math.max(LEAST_QUOTA_US, Math.round((quota.percent / 100) * cores * CPU_PERIOD_US)),
    CpuPeriod: quota && CPU_PERIOD_US,
    CpusetCpus: formatIds(within.pg_cpus) || undefined,
    CpusetMems: formatIds(within.pg_mems) || undefined,
    BlkioWeight: within.pg_blkio_weight,
  };
  return Object.fromEntries(Object.entries(limits).filter(([, value]) => value !== undefined));
}

/** The keywords whose change no engine can bring to a running container. */
export function fixedAtStart(before: Resources, now: Resources): string[] {
  const fields = (Object.keys(LIMIT_KEYWORDS) as (keyof Resources)[]).filter(
    (field) =>
      before[field] !== now[field] &&
      (now[field] === undefined || field === 'MemorySwappiness' || field === 'OomKillDisable'),
  );
  const named = fields.filter((field) => field !== 'MemorySwap' || before.MemorySwap !== -1);
  return [...new Set(named.map((field) => LIMIT_KEYWORDS[field]))];
}
