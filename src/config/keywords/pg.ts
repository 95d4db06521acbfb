import { boolean, expected, integer, size } from '../language/converters.js';
import type { Keywords, KeywordType, Values } from '../language/keyword.js';

// The limits that a service, a subset and a resource can each have. docs/limits.md explains them.

/** The most processors that Linux can be built for. It also keeps a range from filling the memory. */
const MOST_IDS = 8192;

/** Processors or memory nodes, in the kernel's list format. */
export const idList: KeywordType<number[]> = {
  name: 'numbers and ranges',
  parse(text) {
    const ids = new Set<number>();
    for (const part of text.split(',', MOST_IDS)) {
      const [, first, last = first] = /^(\d+)(?:-(\d+))?$/.exec(part.trim()) ?? [];
      if (!(Number(first) <= Number(last) && Number(last) < MOST_IDS))
        throw expected(`numbers and ranges below ${MOST_IDS}, such as 0,2 or 0-3`, text);
      for (let id = Number(first); id <= Number(last); id++) ids.add(id);
    }
    return [...ids].sort((a, b) => a - b);
  },
};

export interface CpuQuota {
  percent: number;
  cores: number | 'all';
}

const cpuQuota: KeywordType<CpuQuota> = {
  name: 'percentage',
  parse(text) {
    const [, percent, cores = '1'] = /^(\d{1,6}(?:\.\d{1,6})?)%(?:@(all|[1-9]\d{0,3}))?$/.exec(text) ?? [];
    if (!(Number(percent) > 0)) throw expected('a percentage above 0, such as 50%, 50%@2 or 50%@all', text);
    return { percent: Number(percent), cores: cores === 'all' ? cores : Number(cores) };
  },
};

function sizeWithin(least: number, most: number, what: string): KeywordType<number> {
  return {
    name: size.name,
    parse(text) {
      const value = size.parse(text);
      if (value < least || value > most) throw expected(what, text);
      return value;
    },
  };
}

// A bare 512 is a forgotten unit, and no program could start in so little.
const memorySize = sizeWithin(2 ** 20, 2 ** 52, 'a size from 1m to 4p, such as 512m');

const ownAndLive = { inherit: 'never', live: true } as const;

export const pgKeywords = {
  pg_cpus: {
    ...ownAndLive,
    type: idList,
    example: '0-2',
    text: 'The processors that the processes may run on.',
  },
  pg_mems: {
    ...ownAndLive,
    type: idList,
    example: '0',
    text: 'The NUMA nodes that their memory may come from.',
  },
  pg_cpu_shares: {
    ...ownAndLive,
    type: sizeWithin(2, 262_144, 'a weight from 2 to 262144'),
    example: '512',
    text: 'The weight against its siblings while processors are scarce. Unset, it is 1024.',
  },
  pg_cpu_quota: {
    ...ownAndLive,
    type: cpuQuota,
    example: '50%@all',
    text: 'The most processor time, as a percentage of one core, or of `@N` or `@all` cores.',
  },
  pg_mem_limit: {
    ...ownAndLive,
    type: memorySize,
    example: '512m',
    text: 'The most memory that the processes may use together. Beyond it the kernel kills one.',
  },
  pg_vmem_limit: {
    ...ownAndLive,
    type: memorySize,
    example: '1g',
    text: 'The most memory and swap together. It also caps `pg_mem_limit`.',
  },
  pg_mem_oom_control: {
    ...ownAndLive,
    type: integer(0, 1),
    text: 'With 1, a process that passes the memory limit waits and is not killed. Needs cgroup v1.',
  },
  pg_mem_swappiness: {
    ...ownAndLive,
    type: integer(0, 100),
    example: '40',
    text: 'How readily the memory is swapped out, from 0 to 100. Needs cgroup v1.',
  },
  pg_blkio_weight: {
    ...ownAndLive,
    type: integer(10, 1000),
    example: '50',
    text: 'The weight against its siblings while a disk is busy, from 10 to 1000.',
  },
} as const satisfies Keywords;

export const pgObjectKeywords = {
  create_pg: {
    type: boolean,
    default: 'true',
    text: 'If false, every `pg_*` keyword of the service, its subsets and its resources is ignored.',
  },
  ...pgKeywords,
} as const satisfies Keywords;

export type PgKeyword = keyof typeof pgKeywords;
export type PgLimits = Partial<Values<typeof pgKeywords>>;
