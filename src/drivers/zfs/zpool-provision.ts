import { statSync } from 'node:fs';
import { formatPath } from '../../config/language/object-path.js';
import {
  blockDevice,
  isPartitionTable,
  partitionsOf,
  type Signature,
  signaturesOf,
} from '../../host/storage/block-devices.js';
import { awaitEarlierTools, change } from '../../host/storage/tools.js';
import { guidOf } from '../../host/storage/zpool.js';
import { assertBlank, assertSoleHolder, assertUnclaimed, draftName, type Member } from '../disk/members.js';
import { Zfs } from './zfs.js';
import { findExported, importPool, type PoolDisk, pathsOf, release, vdevOf } from './zpool-import.js';
import { poolOptions } from './zpool-keywords.js';

// Creates and destroys the pool of a disk.zpool.

function memberAt(path: string): Member | undefined {
  return blockDevice(path) ?? (statSync(path, { throwIfNoEntry: false })?.isFile() ? { path } : undefined);
}

type LabelTest = (label: Signature) => boolean;

/**
 * Wipes a member if it holds labels of the pool and nothing else. OpenZFS gives a whole disk the partitions 1 and 9
 * before it writes a label, so where Kedge is known to have been at work, such a table goes even with none.
 */
async function wipeMember(
  disk: PoolDisk,
  member: Member,
  isOfPool: LabelTest,
  wasAtWork: boolean,
): Promise<void> {
  const partitions = member.number === undefined ? new Map<string, Member>() : partitionsOf(member);
  const isAsZfsMakesIt = [...partitions.keys()].join() === '1,9';
  if (partitions.size > 0 && !isAsZfsMakesIt) return;
  const parts = [...partitions.values(), member];
  const signatures: Signature[] = [];
  for (const part of parts) signatures.push(...(await signaturesOf(disk, part)));
  const labels = signatures.filter((one) => !(isAsZfsMakesIt && isPartitionTable(one)));
  if (!labels.every((one) => one.type === 'zfs_member' && isOfPool(one))) return;
  if (labels.length === 0 && !(wasAtWork && isAsZfsMakesIt)) return;
  for (const part of parts) await assertUnclaimed(part);
  for (const part of parts) await change(disk, ['wipefs', '--all', '--force', '--quiet', part.path]);
  // Without this the kernel keeps the partitions of a table that has gone.
  if (isAsZfsMakesIt) await change(disk, ['blockdev', '--rereadpt', member.path], 1);
}

async function wipeLabels(disk: PoolDisk, isOfPool: LabelTest, wasAtWork: boolean): Promise<void> {
  for (const member of pathsOf(disk).flatMap((path) => memberAt(path) ?? []))
    await wipeMember(disk, member, isOfPool, wasAtWork);
}

async function removeDraft(disk: PoolDisk): Promise<void> {
  const [draft, made] = [draftName(disk), disk.provisionMemo.get()];
  // wipefs does not see the labels of a pool this young. One that lacks a part cannot be imported.
  for (const guid of await findExported(disk, draft))
    await importPool(disk, guid, { name: draft, byForce: true }).catch(() => disk.signal.throwIfAborted());
  await release(disk, 'destroy', draft);
  await wipeLabels(disk, ({ label }) => label === draft, made !== undefined && !made.guid);
}

export async function provision(disk: PoolDisk): Promise<void> {
  const [{ name, create_options }, draft] = [disk.values, draftName(disk)];
  await awaitEarlierTools(disk);
  if ((await guidOf(disk, name)) || (await findExported(disk, name)).length > 0) return;
  const options = poolOptions.checked(create_options);
  const members = pathsOf(disk).map((path) => {
    const member = memberAt(path);
    if (!member) throw new Error(`${path} is not a block device or a file`);
    return member;
  });
  if (members.length === 0)
    throw new Error(`the pool ${name} is not found, and there is no vdev to create it on`);
  assertSoleHolder(disk);
  await removeDraft(disk);
  await assertBlank(disk, members);
  await disk.provisionMemo.set({});
  const overDraft = (await findExported(disk, draft)).length > 0 ? ['-f'] : [];
  await change(disk, [
    'zpool',
    'create',
    ...overDraft,
    '-m',
    'legacy',
    '-o',
    'cachefile=none',
    ...options,
    draft,
    ...vdevOf(disk),
  ]);
  const guid = await guidOf(disk, draft);
  if (!guid) throw new Error(`the new pool ${draft} has gone`);
  await disk.provisionMemo.set({ guid });
  await release(disk, 'export', draft);
  await importPool(disk, guid);
  await release(disk, 'export', name);
  disk.log(`created ${name}`);
}

/** The object's own datasets are still there if the pool was exported when their turn came. */
async function foreignDataIn({ signal, values, object }: PoolDisk): Promise<string | undefined> {
  const tree = await new Zfs(signal).tree(values.name);
  return tree.flatMap(({ name, owner, snapshots }) =>
    name === values.name || owner === formatPath(object)
      ? snapshots.filter(({ mark }) => !mark).map((one) => `${name}@${one.name}`)
      : name,
  )[0];
}

async function destroy(disk: PoolDisk, guid: string): Promise<void> {
  const { name } = disk.values;
  const foreign = await foreignDataIn(disk);
  if (foreign)
    throw new Error(
      `${name} holds ${foreign}, which is not this object's; destroy that first, or set unprovision = false on ${disk.rid}`,
    );
  const [user] = disk.othersOnTop();
  if (user)
    throw new Error(
      `${name} is also used by ${user.owner}; purge that first, or set unprovision = false on ${disk.rid}`,
    );
  await disk.provisionMemo.set({ guid, isDoomed: true });
  await release(disk, 'destroy', name);
  disk.log(`destroyed ${name}`);
}

export async function unprovision(disk: PoolDisk): Promise<void> {
  const { name } = disk.values;
  if (!name) return;
  if (!disk.provisionMemo.get()) return disk.log(`kept ${name}, which Kedge did not create`);
  await awaitEarlierTools(disk);
  await removeDraft(disk);
  const guid = disk.provisionMemo.get()?.guid;
  if (!guid) return;
  const imported = await guidOf(disk, name);
  if (imported && imported !== guid) return disk.log(`kept ${name}, which Kedge did not create`);
  if (imported) await destroy(disk, guid);
  else if ((await findExported(disk, name)).includes(guid)) {
    await importPool(disk, guid);
    await destroy(disk, guid).catch(async (error: unknown) => {
      if (!disk.shutdown.aborted) await release({ ...disk, signal: disk.shutdown }, 'export', name);
      throw error;
    });
  }
  if (disk.provisionMemo.get()?.isDoomed) await wipeLabels(disk, ({ uuid }) => uuid === guid, true);
  else disk.log(`the pool ${name} that Kedge created is not visible on this node, so nothing was destroyed`);
}
