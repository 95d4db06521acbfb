import { existsSync, statfsSync } from 'node:fs';
import { dirname } from 'node:path';
import { findHierarchies, isWritable, ownFolderForContainment } from '../host/cgroup/layout.js';
import { CONTROLLERS } from '../host/cgroup/settings.js';
import type { Paths } from '../host/system/paths.js';
import { hasSystemd, installedUnit, systemctlWords, unitState } from '../host/systemd/daemon-unit.js';
import { formatSize } from '../util/text.js';
import { error, type Finding, note, ok, warning } from './finding.js';

// What is read off this host.

/** etcd's log alone grows to about 450 MB. */
const LOW_BYTES = 2 ** 30;
const FULL_BYTES = 64 * 2 ** 20;

export function checkDisk(paths: Paths): Finding[] {
  let folder = paths.var;
  while (!existsSync(folder)) folder = dirname(folder);
  const { bavail, bsize } = statfsSync(folder);
  const free = bavail * bsize;
  const message = `${paths.var} has ${formatSize(free)} free.`;
  if (free >= LOW_BYTES) return [ok('disk', message)];
  const remedy = 'Free some space there: on a full disk the store takes no change, and etcd ends.';
  return [(free < FULL_BYTES ? error : warning)('disk', message, remedy)];
}

function checkContainment(): Finding[] {
  const folder = ownFolderForContainment();
  if (folder && isWritable(folder)) return [];
  const message =
    'Kedge cannot make cgroups here, so it finds processes by their marks alone, which `su` can shed.';
  return [
    note(
      'cgroups',
      message,
      'Run the daemon as root or under systemd, or give such apps a `stop` and a `check`.',
    ),
  ];
}

export const checkCgroups = async (): Promise<Finding[]> => [
  ...checkContainment(),
  ...(await checkControllers()),
];

async function checkControllers(): Promise<Finding[]> {
  const usable = (await findHierarchies('kedge')).filter(({ root }) => isWritable(dirname(root)));
  const lacking = CONTROLLERS.filter((name) => !usable.some(({ controller }) => controller === name));
  const versions = [...new Set(usable.map(({ version }) => `v${version}`))].join(' and ');
  if (lacking.length === 0) return [ok('cgroups', `All controllers can be used, on ${versions}.`)];
  const remedy =
    process.getuid?.() === 0
      ? 'Mount them writable under /sys/fs/cgroup, if you use those keywords.'
      : 'Run the daemon as root, or have systemd delegate them to you, if you use those keywords.';
  return [note('cgroups', `The pg_* limits cannot use ${lacking.join(', ')}.`, remedy)];
}

/** `daemonPid` is that of the daemon which runs, if any does. */
export async function checkUnit(paths: Paths, daemonPid: number | undefined): Promise<Finding[]> {
  if (!hasSystemd()) return [];
  const unit = installedUnit(paths);
  const enabling = (name: string): string => `Run \`${systemctlWords('enable', '--now', name).join(' ')}\`.`;
  if (!unit) {
    const message = 'No unit starts the daemon at boot, or hands its services over at a shutdown.';
    return [note('daemon', message, 'Run `kedge daemon install`.')];
  }
  const { isEnabled, mainPid } = await unitState(unit);
  if (!isEnabled) return [warning('daemon', `${unit.name} does not start at boot.`, enabling(unit.name))];
  if (daemonPid === undefined || mainPid === daemonPid)
    return [ok('daemon', `${unit.name} starts it at boot.`)];
  const message = `The daemon runs outside ${unit.name}, so a shutdown of the host hands nothing over.`;
  return [warning('daemon', message, enabling(unit.name))];
}
