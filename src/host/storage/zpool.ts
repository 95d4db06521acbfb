import { existsSync } from 'node:fs';
import { readTable } from '../system/table-watcher.js';
import { type Asker, attempt, type ToolCall, toolFailure } from './tools.js';

// What ZFS says of a pool. Only what both OpenZFS and zfs-fuse have is used.

const KSTATS = '/proc/spl/kstat/zfs';

/** OpenZFS has this for each imported pool, and answers even while the pool hangs. */
export const stateFile = (pool: string): string => `${KSTATS}/${pool}/state`;

export interface PoolState {
  /** Such as ONLINE or DEGRADED. */
  health: string;
  /** The devices that are not online, each with its state. */
  troubled: string[];
  scan?: { action: string; percent: number };
  /** What is said of lost data. */
  errors?: string;
}

export function parseStatus(text: string): PoolState {
  const [, action] = /^\s*(?:scan|scrub): +(resilver|scrub)\b.* in progress/m.exec(text) ?? [];
  const [, percent = 0] = /([\d.]+)% done/.exec(text) ?? [];
  const [, errors] = /^errors: (\d+ data errors|Permanent errors)/m.exec(text) ?? [];
  const rows = [...text.matchAll(/^\t( +)(\S+) +(DEGRADED|FAULTED|OFFLINE|REMOVED|UNAVAIL)\b/gm)];
  return {
    health: /^\s*state: (\w+)/m.exec(text)?.[1] ?? 'UNKNOWN',
    troubled: rows
      .filter(([, , name = '']) => !/^(mirror|d?raidz?\d?\S*|replacing|spare)-\d+$/.test(name))
      .map(([, , name, state = '']) => `${name} is ${state.toLowerCase()}`),
    scan: action ? { action, percent: Math.floor(Number(percent)) } : undefined,
    errors: errors?.toLowerCase(),
  };
}

/** Nothing if the tool says that there is no such pool. */
async function query(asker: Asker, call: ToolCall): Promise<string | undefined> {
  const result = await attempt(asker, call);
  if (result.code === 0) return result.stdout;
  // zfs-fuse says nothing if it finds none to import.
  if (result.code === 1 && /no such pool|no pools available|^$/.test(result.stderr)) return undefined;
  if (/modules (are not|cannot be auto-) ?loaded|Failed to initialize the libzfs/.test(result.stderr))
    throw new Error('the kernel module zfs is not loaded; it comes with the zfs-dkms package');
  throw toolFailure(call, result, result.stderr || result.stdout);
}

/** Nothing unless it is imported. The kernel's own word does not tell of a resilver, or of lost data. */
export async function stateOfPool(asker: Asker, pool: string): Promise<PoolState | undefined> {
  if (existsSync(KSTATS) && !existsSync(`${KSTATS}/${pool}`)) return undefined;
  if (readTable(stateFile(pool)) === 'SUSPENDED') return { health: 'SUSPENDED', troubled: [] };
  const text = await query(asker, ['zpool', 'status', pool]);
  return text === undefined ? undefined : parseStatus(text);
}

/** Nothing unless it is imported. */
export async function guidOf(asker: Asker, pool: string): Promise<string | undefined> {
  return (await query(asker, ['zpool', 'list', '-H', '-o', 'guid', pool]))?.trim();
}

/** The GUIDs of the pools of that name that `zpool import` finds with these options. */
export async function importable(asker: Asker, pool: string, search: readonly string[]): Promise<string[]> {
  const text = (await query(asker, ['zpool', 'import', ...search])) ?? '';
  return [...text.matchAll(/^ *pool: (.+)\n *id: (\d+)/gm)].flatMap(([, name, guid = '']) =>
    name === pool ? guid : [],
  );
}

/** The host that a refusal to import names as the last to have had the pool, without exporting it. */
export const lastHostIn = (refusal: string): string | undefined =>
  /last accessed by (\S+) \(hostid/i.exec(refusal)?.[1];

/** What ZFS prints of the pool's devices, whether or not it is imported. */
export async function listingOf(asker: Asker, pool: string, search: readonly string[]): Promise<string> {
  const imported = await query(asker, ['zpool', 'status', pool]);
  const found = imported ?? (await query(asker, ['zpool', 'import', ...search])) ?? '';
  return found
    .split(/^(?= *pool: )/m)
    .filter((text) => text.trimStart().startsWith(`pool: ${pool}\n`))
    .join('');
}
