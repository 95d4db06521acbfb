import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { KedgeError } from '../../errors.js';
import { oneLine } from '../../util/text.js';
import { spawnCommand } from '../process/spawn.js';
import { makePrivateFolder, replaceFile } from '../system/files.js';
import type { Paths } from '../system/paths.js';
import { readState, serializeState } from '../system/state-file.js';
import { requireTool } from '../system/tools.js';

/** The unit that `daemon install` wrote for a root. */
export interface InstalledUnit {
  /** Such as `kedge.service`. */
  name: string;
  file: string;
  flags: string[];
}

const recordOf = (paths: Paths): string => join(paths.var, 'systemd', 'unit.json');

export const isUserManager = (): boolean => process.getuid?.() !== 0;
export const hasSystemd = (): boolean => existsSync('/run/systemd/system');

/** How the user would type it. */
export const systemctlWords = (...args: string[]): string[] => [
  'systemctl',
  ...(isUserManager() ? ['--user'] : []),
  ...args,
];

export function noteUnit(paths: Paths, unit: InstalledUnit): void {
  makePrivateFolder(join(paths.var, 'systemd'));
  replaceFile(recordOf(paths), serializeState(unit));
}

/** Nothing once its file has been removed. */
export function installedUnit(paths: Paths): InstalledUnit | undefined {
  const unit = readState<InstalledUnit>(recordOf(paths));
  return unit && existsSync(unit.file) ? unit : undefined;
}

async function systemctl(...args: string[]): Promise<{ isOk: boolean; said: string }> {
  const argv = [requireTool('systemctl'), ...systemctlWords(...args).slice(1)];
  const { child, exited } = spawnCommand({ argv }, ['ignore', 'pipe', 'pipe']);
  const outputs = [child.stdout, child.stderr].map((stream) => (stream ? text(stream) : ''));
  const [{ code }, ...said] = await Promise.all([exited, ...outputs]);
  return { isOk: code === 0, said: oneLine(said.join(' ')).trim() };
}

export async function startUnit({ name }: InstalledUnit): Promise<void> {
  const { isOk, said } = await systemctl('start', name);
  if (!isOk) throw new KedgeError('precondition', `systemd could not start ${name}: ${said}`);
}

export async function isGoingDown(): Promise<boolean> {
  return (await systemctl('is-system-running')).said === 'stopping';
}

export async function unitState({ name }: InstalledUnit): Promise<{ isEnabled: boolean; mainPid: number }> {
  const { said } = await systemctl('show', '--property=UnitFileState,MainPID', name);
  return {
    isEnabled: /UnitFileState=enabled\b/.test(said),
    mainPid: Number(/MainPID=(\d+)/.exec(said)?.[1]),
  };
}
