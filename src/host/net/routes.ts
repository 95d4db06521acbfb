import { existsSync, readFileSync } from 'node:fs';
import { endianness } from 'node:os';
import { join } from 'node:path';
import { messageOf } from '../../errors.js';
import { addressAt } from '../../util/ip/range.js';
import { sameJson } from '../../util/records.js';
import type { Processes } from '../process/processes.js';
import { replaceFile } from '../system/files.js';
import { bootFolder, type Paths } from '../system/paths.js';
import { requireTool } from '../system/tools.js';
import { runTool, tryTool } from './tools.js';

export interface KernelRoute {
  subnet: string;
  via: string;
  dev: string;
}

/** The way to another node's subnet of a network. */
export interface Route {
  network: string;
  subnet: string;
  via: string;
}

function rowsOf(file: string): string[][] {
  const lines = existsSync(file) ? readFileSync(file, 'latin1').split('\n') : [];
  return lines.filter(Boolean).map((line) => line.trim().split(/\s+/));
}

/** The routes of a process's network namespace. It starts no process. */
export function readRoutes(pid: number | 'self'): KernelRoute[] {
  const v4 = (hex = ''): number => Buffer.from(hex, 'hex')[`readUInt32${endianness()}`]();
  const dotted = (hex?: string): string => addressAt(BigInt(v4(hex)), 32);
  const v6 = (hex = ''): string => addressAt(BigInt(`0x${hex}`), 128);
  return [
    ...rowsOf(`/proc/${pid}/net/route`)
      .slice(1)
      .map((row) => ({
        subnet: `${dotted(row[1])}/${Math.clz32(~v4(row[7]))}`,
        via: dotted(row[2]),
        dev: row[0] ?? '',
      })),
    ...rowsOf(`/proc/${pid}/net/ipv6_route`).map((row) => ({
      subnet: `${v6(row[0])}/${Number.parseInt(row[1] ?? '', 16)}`,
      via: v6(row[4]),
      dev: row[9] ?? '',
    })),
  ];
}

const isSame = (a: Omit<Route, 'network'>, b: Omit<Route, 'network'>): boolean =>
  a.subnet === b.subnet && a.via === b.via;

/** Adds the routes that are missing, and removes those of an earlier call alone. Returns what failed, and why. */
export async function keepRoutes(
  host: { paths: Paths; processes: Processes },
  wanted: readonly Route[],
  signal: AbortSignal,
): Promise<Map<Route, string>> {
  const file = join(bootFolder(host.paths), 'routes.json');
  const earlier: Route[] = existsSync(file) ? JSON.parse(readFileSync(file, 'utf8')) : [];
  const failures = new Map<Route, string>();
  if (earlier.length === 0 && wanted.length === 0) return failures;
  const present = readRoutes('self');
  const isPresent = (route: Route): boolean => present.some((other) => isSame(other, route));
  const command = (verb: string, { subnet, via }: Route) => ({
    argv: [requireTool('ip'), 'route', verb, subnet, 'via', via],
  });

  for (const route of earlier.filter((old) => !wanted.some((other) => isSame(other, old))))
    if (isPresent(route)) await tryTool({ host, signal }, command('del', route));
  if (!sameJson(earlier, wanted)) replaceFile(file, JSON.stringify(wanted));
  for (const route of wanted.filter((other) => !isPresent(other))) {
    try {
      await runTool({ host, signal }, `route ${route.subnet} through ${route.via}`, command('add', route));
    } catch (error) {
      signal.throwIfAborted();
      const remedy = /exists/.test(messageOf(error))
        ? 'remove the other route to it'
        : 'the daemon must be root, and addr@NODE an address on a link that the nodes share';
      failures.set(route, `${messageOf(error)}; ${remedy}`);
    }
  }
  return failures;
}
