import { mkdirSync, rmSync, symlinkSync } from 'node:fs';
import { ROOT_NAMESPACE } from '../../../crds/meta.js';
import { messageOf } from '../../errors.js';
import { type BlockDevice, blockDevice, signaturesOf } from '../../host/storage/block-devices.js';
import { deviceFor } from '../../host/storage/loops.js';
import { arrayWithUuid, isAssembled, plainUuid, stateOf } from '../../host/storage/md.js';
import { needingModules } from '../../host/storage/modules.js';
import { type Asker, attempt, change } from '../../host/storage/tools.js';
import type { Resource } from '../driver.js';
import type { mdKeywords } from './md-keywords.js';
import { assertUnclaimed, draftName } from './members.js';

// Finds, assembles and stops the array of a disk.md.

/** Both are noted before mdadm is run. */
export type MdDisk = Resource<typeof mdKeywords, { uuid: string }, { uuid: string }>;

export interface Superblock {
  member: BlockDevice;
  uuid: string;
  name: string;
}

export function nameOf({ values, object: { namespace, name }, rid }: MdDisk): string {
  const parts = [
    ...(namespace === ROOT_NAMESPACE ? [] : [namespace]),
    name.split('.')[0],
    rid.replace('#', '.'),
  ];
  return values.name ?? parts.join('.');
}

export const linkOf = (name: string): string => `/dev/md/${name}`;

export const presentMembers = ({ values, host }: MdDisk): BlockDevice[] =>
  (values.devs ?? []).flatMap((path) => deviceFor(host.paths, path) ?? []);

/** A member that cannot be read is left out, as it must not keep the others from being used. */
export async function superblocksOf(disk: MdDisk, members = presentMembers(disk)): Promise<Superblock[]> {
  const found: Superblock[] = [];
  for (const member of members) {
    const signatures = await signaturesOf(disk, member).catch((error: unknown) => {
      disk.signal.throwIfAborted();
      disk.log(messageOf(error));
      return [];
    });
    const { uuid, label } = signatures.find(({ type }) => type === 'linux_raid_member') ?? {};
    if (uuid) found.push({ member, uuid: plainUuid(uuid), name: label?.replace(/^.*:/, '') ?? '' });
  }
  return found;
}

/** The UUID of the finished array that `devs` hold under the resource's name, if they hold one. */
export function uuidAmong(disk: MdDisk, superblocks: readonly Superblock[]): string | undefined {
  const name = nameOf(disk);
  const uuids = new Set(superblocks.flatMap((one) => (one.name === name ? one.uuid : [])));
  if (uuids.size > 1)
    throw new Error(
      `devs hold ${uuids.size} arrays named ${name}; set uuid to one of ${[...uuids].join(', ')}`,
    );
  const other = superblocks.find((one) => one.name !== draftName(disk));
  if (uuids.size === 0 && other)
    throw new Error(
      `${other.member.path} belongs to the array "${other.name}", and not to ${name}; to use that array, set uuid = ${other.uuid}`,
    );
  return [...uuids][0];
}

/** Without udev, nothing else removes the link of an array that has stopped. */
export function removeStaleLink(name: string): void {
  const target = blockDevice(linkOf(name));
  if (!target || !isAssembled(target)) rmSync(linkOf(name), { force: true });
}

export async function stopArray(disk: MdDisk, array: BlockDevice | undefined): Promise<void> {
  if (array) {
    await assertUnclaimed(array);
    await change(disk, ['mdadm', '--stop', array.path]);
  }
  for (const name of [nameOf(disk), draftName(disk)]) removeStaleLink(name);
}

/** Never by force. Gives the members the resource's name if `isDraft`. */
export async function assemble(disk: MdDisk, uuid: string, isDraft: boolean): Promise<void> {
  const name = nameOf(disk);
  let array = arrayWithUuid(uuid);
  // udev may have assembled it: under the draft's name, or with too few members to run.
  const isRunning = !isDraft && array !== undefined && stateOf(array).isActive;
  await stopArray(disk, isRunning ? undefined : array);
  const holder = blockDevice(linkOf(name));
  if (holder && holder.number !== array?.number) throw new Error(`${linkOf(name)} is another array`);
  if (!isRunning)
    await run(disk, uuid, isDraft ? ['--update=name', `--name=${name}`, '--homehost=<none>'] : []);
  array = arrayWithUuid(uuid);
  if (!array) throw new Error(`sysfs does not show the array ${uuid}; disk.md needs Linux 5.10 or later`);
  if (blockDevice(linkOf(name))) return;
  mkdirSync('/dev/md', { recursive: true });
  symlinkSync(array.path, linkOf(name));
}

/** All devices are searched, as a member may have been replaced by one that `devs` does not list. */
export async function findMembers(disk: Asker, uuid: string): Promise<string[]> {
  const { stdout } = await attempt(disk, [
    'mdadm',
    '--examine',
    '--scan',
    '--verbose',
    '--config=partitions',
  ]);
  return stdout
    .split(/^ARRAY /m)
    .filter((entry) => plainUuid(/\bUUID=(\S+)/.exec(entry)?.[1] ?? '') === uuid)
    .flatMap((entry) => /\sdevices=(\S+)/.exec(entry)?.[1]?.split(',') ?? []);
}

async function run(disk: MdDisk, uuid: string, options: string[]): Promise<void> {
  const members = await findMembers(disk, uuid);
  if (members.length === 0) throw new Error(`no device of this node belongs to the array ${uuid}`);
  // Given its members and no --run, mdadm insists on all those that the array last had.
  const choice = ['--config=none', `--uuid=${uuid}`, ...(disk.values.start_degraded ? ['--run'] : [])];
  const call = ['mdadm', '--assemble', linkOf(nameOf(disk)), ...choice, ...options, ...members] as const;
  try {
    await needingModules(disk, ['md_mod'], change(disk, call));
  } catch (cause) {
    if (disk.signal.aborted) throw cause;
    const hint = /--run\b/.test(messageOf(cause))
      ? '; if the members that are left have the newest data, set start_degraded = true'
      : '';
    throw new Error(`cannot assemble the array ${uuid}: ${messageOf(cause).replace(/\.$/, '')}${hint}`, {
      cause,
    });
  }
}
