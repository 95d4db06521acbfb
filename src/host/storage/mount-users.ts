import { readdirSync, readFileSync, readlinkSync } from 'node:fs';
import { monotonicNow, sleep } from '../../util/time.js';
import { isWithin } from '../system/mounts.js';
import {
  isAlive,
  listPids,
  type ProcessIdentity,
  readProcess,
  readProcFile,
  signalProcess,
} from '../system/procfs.js';

const KILL_WAIT_MS = 1000;

function orElse<T>(fallback: T, read: () => T): T {
  try {
    return read();
  } catch {
    return fallback;
  }
}

const linkOf = (pid: number, name: string): string => orElse('', () => readlinkSync(`/proc/${pid}/${name}`));

function pathsUsedBy(pid: number): string[] {
  const descriptors = orElse([], () => readdirSync(`/proc/${pid}/fd`)).map((fd) => `fd/${fd}`);
  const links = ['cwd', 'root', 'exe', ...descriptors].map((name) => linkOf(pid, name));
  // A process that waits for a dead disk may hold the lock that reading its maps needs.
  if (/\) D /.test(readProcFile(pid, 'stat') ?? '')) return links;
  const maps = orElse('', () => readFileSync(`/proc/${pid}/maps`, 'utf8'));
  return [...links, ...(maps.match(/\/.*/g) ?? [])];
}

/** The processes of this mount namespace that use a path or anything below it. Only /proc is touched. */
export async function usersOfMount(path: string): Promise<number[]> {
  const namespace = linkOf(process.pid, 'ns/mnt');
  const holders: number[] = [];
  for (const pid of listPids()) {
    if (linkOf(pid, 'ns/mnt') !== namespace) continue;
    if (pathsUsedBy(pid).some((used) => isWithin(used, path))) holders.push(pid);
    await new Promise(setImmediate);
  }
  return holders;
}

/** SIGTERM, and SIGKILL after `graceMs`. Spares this process and init. Returns the ids that were signalled. */
export async function endProcesses(pids: number[], graceMs: number, signal: AbortSignal): Promise<number[]> {
  const targets: ProcessIdentity[] = pids
    .filter((pid) => pid !== 1 && pid !== process.pid)
    .flatMap((pid) => readProcess(pid) ?? []);
  const send = async (name: NodeJS.Signals, waitMs: number): Promise<void> => {
    for (const target of targets) signalProcess(target, name);
    const giveUpAt = monotonicNow() + waitMs;
    while (targets.some(isAlive) && monotonicNow() < giveUpAt) await sleep(10, signal);
  };
  if (graceMs > 0) await send('SIGTERM', graceMs);
  await send('SIGKILL', KILL_WAIT_MS);
  return targets.map(({ pid }) => pid);
}
