import { existsSync, readFileSync, rmSync, statfsSync, statSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { isV6 } from '../../util/ip/address.js';
import { makePrivateFolder } from '../system/files.js';
import { requireTool } from '../system/tools.js';
import { type Link, parseLinks } from './links.js';
import { readRoutes } from './routes.js';
import { type Caller, runTool } from './tools.js';

// A pin is a file on which a network namespace is mounted. Unlike a pid it cannot come to mean another
// namespace, and it still leads there when the container has died and left its devices behind.

const NSFS_MAGIC = 0x6e736673;

export function isPinned(pin: string): boolean {
  return existsSync(pin) && statfsSync(pin).type === NSFS_MAGIC;
}

export function isSameNamespace(one: string, other: string): boolean {
  const [a, b] = [one, other].map((path) => statSync(path, { throwIfNoEntry: false }));
  return a !== undefined && a.ino === b?.ino && a.dev === b.dev;
}

export async function pinNamespace(caller: Caller, source: string, pin: string): Promise<void> {
  await unpinNamespace(caller, pin);
  makePrivateFolder(dirname(pin));
  writeFileSync(pin, '');
  const argv = [requireTool('mount'), '--no-canonicalize', '--bind', source, pin];
  await runTool(caller, "hold the container's network namespace", { argv });
}

export async function unpinNamespace(caller: Caller, pin: string): Promise<void> {
  if (isPinned(pin))
    await runTool(caller, "let go of the container's network namespace", {
      argv: [requireTool('umount'), '--lazy', pin],
    });
  rmSync(pin, { force: true });
}

/** The words that run a program in the namespace. It does not run if nothing is pinned. */
export const entering = (pin: string): string[] => [requireTool('nsenter'), `--net=${pin}`, '--'];

export async function linksInside(caller: Caller, pin: string): Promise<Link[]> {
  const argv = [...entering(pin), requireTool('ip'), '-json', 'address', 'show'];
  return parseLinks(await runTool(caller, "list the container's devices", { argv }));
}

/** Runs lines of `ip -batch`, up to the first that fails. */
export async function changeInside(
  caller: Caller,
  pin: string,
  purpose: string,
  lines: readonly string[],
): Promise<void> {
  const argv = [...entering(pin), requireTool('ip'), '-batch', '-'];
  await runTool(caller, purpose, { argv, input: `${lines.join('\n')}\n` });
}

/** Docker turns IPv6 off for the devices of a container that has no network of the engine's. */
export async function allowV6Inside(caller: Caller, pin: string, dev: string): Promise<void> {
  const argv = [...entering(pin), requireTool('tee'), `/proc/sys/net/ipv6/conf/${dev}/disable_ipv6`];
  await runTool(caller, `turn IPv6 on for ${dev}`, { argv, input: '0' });
}

/** Whether a process's namespace has the address, and the device is up. It starts no process. */
export function hasAddressInside(pid: number, dev: string, address: string): boolean {
  try {
    // A device that is down has no routes, and an IPv6 address is one of them.
    const routes = readRoutes(pid).filter((route) => route.dev === dev);
    if (isV6(address)) return routes.some(({ subnet }) => subnet === `${address}/128`);
    const [, ...leaves] = readFileSync(`/proc/${pid}/net/fib_trie`, 'latin1').split('|-- ');
    return (
      routes.some(({ subnet }) => !isV6(subnet)) &&
      leaves.some((leaf) => leaf.startsWith(`${address}\n`) && leaf.includes('/32 host LOCAL'))
    );
  } catch {
    // The process has just ended.
    return false;
  }
}
