import { existsSync, mkdirSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { settlesWithin, sleep } from '../../util/time.js';
import { pidsIn, writeControl } from '../cgroup/files.js';
import type { Processes } from '../process/processes.js';
import { replaceFile } from '../system/files.js';
import { type ProcessIdentity, readProcess, readProcFile, signalProcess } from '../system/procfs.js';
import { hasSystemd } from './daemon-unit.js';
import { Systemctl, type Unit } from './systemctl.js';

// What lets a unit be killed, and kept from starting, without a word from systemd.
//
// A drop-in makes an empty file, the unit's permit, one of its environment files. systemd reads those before
// each command that it forks for the unit, and forks nothing if one is missing, whoever asked for the start.
// The assertion only refuses a start sooner and more clearly: newer systemds skip it for `Restart=`.
// Both files are under /run, so a reboot removes them.

const PERMITS = '/run/kedge/units';
const SWEEP_MS = 10;
/** The rest of a fence, such as its unmounts, waits no longer than this for systemd. */
const PATIENCE_MS = 200;

/** systemd would read a backslash in the path as an escape, and no unit's name has a plus. */
export const permitOf = (name: string): string => join(PERMITS, name.replaceAll('\\', '+'));
const dropInOf = (name: string): string => `/run/systemd/system/${name}.d/zz-kedge.conf`;

export const isPermitted = (name: string): boolean => existsSync(permitOf(name));

/** Whether systemd has loaded the drop-in. */
export const needsPermit = ({ Id, EnvironmentFiles }: Unit): boolean =>
  EnvironmentFiles.split('\n').includes(`${permitOf(Id)} (ignore_errors=no)`);

export function grantPermit(name: string): void {
  mkdirSync(PERMITS, { recursive: true });
  writeFileSync(permitOf(name), '');
}

/** Makes systemd ask for the unit's permit, from now until the reboot. */
export async function requirePermit(systemctl: Systemctl, unit: Unit): Promise<void> {
  const [file, permit] = [dropInOf(unit.Id), permitOf(unit.Id)];
  if (needsPermit(unit) && existsSync(file)) return;
  const lines = [
    '# Written by Kedge, which removes the file below to keep this unit down while it fences the node.',
    '[Unit]',
    `AssertPathExists=${permit}`,
    '[Service]',
    `EnvironmentFile=${permit}`,
  ];
  mkdirSync(dirname(file), { recursive: true });
  replaceFile(file, `${lines.join('\n')}\n`, 0o644);
  // A unit that nothing refers to is read afresh each time, which saves the reload.
  if (needsPermit(await systemctl.show(unit.Id))) return;
  await systemctl.reload();
  if (!needsPermit(await systemctl.show(unit.Id)))
    throw new Error(`${unit.Id} cannot be fenced, as another of its drop-ins undoes ${file}`);
}

function subgroupsOf(folder: string): string[] {
  try {
    const entries = readdirSync(folder, { withFileTypes: true });
    return entries.filter((entry) => entry.isDirectory()).map(({ name }) => name);
  } catch {
    // systemd removes a cgroup as soon as it is empty.
    return [];
  }
}

/** The top of systemd's tree. Under cgroup v1 that has a hierarchy of its own. */
function systemdRoot(): string {
  const groups = readProcFile(1, 'cgroup') ?? '';
  const named = /^\d+:name=systemd:(.*)\/init\.scope$/m.exec(groups)?.[1];
  if (named !== undefined && existsSync('/sys/fs/cgroup/systemd')) return `/sys/fs/cgroup/systemd${named}`;
  return `/sys/fs/cgroup${/^0::(.*)\/init\.scope$/m.exec(groups)?.[1] ?? ''}`;
}

/** Looked for among the slices, as systemd names it only once it runs. Some names get a `_` in front. */
function cgroupsOf(name: string, slice = systemdRoot()): string[] {
  return subgroupsOf(slice).flatMap((child) => {
    if (child === name || child === `_${name}`) return join(slice, child);
    return child.endsWith('.slice') ? cgroupsOf(name, join(slice, child)) : [];
  });
}

const pidsBelow = (folder: string): number[] => [
  ...pidsIn(folder),
  ...subgroupsOf(folder).flatMap((child) => pidsBelow(join(folder, child))),
];

/** Every process in the unit's cgroup, and in those below it. */
export const pidsOfUnit = (name: string): number[] => cgroupsOf(name).flatMap(pidsBelow);

export const processesOfUnit = (name: string): ProcessIdentity[] =>
  pidsOfUnit(name).flatMap((pid) => readProcess(pid) ?? []);

/** Returns whether there was anything to kill. */
function killCgroup(name: string): boolean {
  const populated = cgroupsOf(name).filter((folder) => pidsBelow(folder).length > 0);
  for (const folder of populated) {
    try {
      writeControl(folder, 'cgroup.kill', '1');
    } catch {
      // Only cgroup v2 has that, from Linux 5.14. What forks meanwhile is left for the next sweep.
      for (const member of processesOfUnit(name)) signalProcess(member, 'SIGKILL');
    }
  }
  return populated.length > 0;
}

export async function emptyCgroup(name: string, signal: AbortSignal): Promise<void> {
  while (killCgroup(name)) await sleep(SWEEP_MS, signal);
}

/**
 * A command that systemd was forking as the permit went may reach the cgroup after a kill. systemd does one
 * thing at a time, so that is over once it has answered. The stop job also ends `Restart=` and waiting starts.
 */
async function sweepUntilStopIsQueued(name: string, systemctl: Systemctl): Promise<void> {
  const answered = systemctl.run(['stop', '--no-block'], [name]).catch(() => {});
  // With the permit back, the daemon has seen the unit down, and what runs now is wanted.
  for (let isQueued = false; !isQueued && !isPermitted(name); ) {
    killCgroup(name);
    isQueued = await settlesWithin(answered, SWEEP_MS);
  }
  if (!isPermitted(name)) killCgroup(name);
}

/** Resolves once the unit has no process. It cannot start again until its permit is granted. */
export async function fenceUnit(name: string, processes: Processes, signal: AbortSignal): Promise<void> {
  if (!hasSystemd()) return;
  rmSync(permitOf(name), { force: true });
  killCgroup(name);
  // The fork of systemctl blocks, so the other units are killed first.
  await new Promise(setImmediate);
  await settlesWithin(sweepUntilStopIsQueued(name, new Systemctl(processes, signal)), PATIENCE_MS, signal);
  while (!isPermitted(name) && killCgroup(name)) await sleep(SWEEP_MS, signal);
}

export async function fenceUnits(
  names: readonly string[],
  processes: Processes,
  signal: AbortSignal,
): Promise<void> {
  const results = await Promise.allSettled(names.map((name) => fenceUnit(name, processes, signal)));
  for (const result of results) if (result.status === 'rejected') throw result.reason;
}
