import { randomBytes } from 'node:crypto';
import type { BlockDevice } from '../../host/storage/block-devices.js';
import { requireDevice } from '../../host/storage/loops.js';
import { arrayWithUuid } from '../../host/storage/md.js';
import { needingModules } from '../../host/storage/modules.js';
import { awaitEarlierTools, change } from '../../host/storage/tools.js';
import { assertNoOtherUser } from './common.js';
import {
  assemble,
  linkOf,
  type MdDisk,
  nameOf,
  type Superblock,
  stopArray,
  superblocksOf,
  uuidAmong,
} from './md-array.js';
import { arrayName, BITMAPS, MODULES } from './md-keywords.js';
import { assertBlank, assertSoleHolder, assertUnclaimed, assertUnnamed, draftName } from './members.js';

// Creates and destroys the array of a disk.md.

async function erase(disk: MdDisk, superblocks: readonly Superblock[]): Promise<void> {
  for (const { uuid } of superblocks) await stopArray(disk, arrayWithUuid(uuid));
  for (const { member } of superblocks) await assertUnclaimed(member);
  for (const { member } of superblocks) await change(disk, ['mdadm', '--zero-superblock', member.path]);
}

function geometryOf({ values: { level, spares, chunk, layout, bitmap } }: MdDisk, count: number): string[] {
  if (!level) throw new Error('the array does not exist, and there is no level to create it with');
  if (!Object.hasOwn(MODULES, level)) throw new Error(`the level ${level} is not supported`);
  if (bitmap && !BITMAPS.includes(bitmap)) throw new Error(`the bitmap ${bitmap} is not supported`);
  if (count - spares < 2) throw new Error(`devs must list at least 2 devices besides its ${spares} spares`);
  const options = {
    level,
    'raid-devices': count - spares,
    'spare-devices': spares,
    chunk: chunk && Math.ceil(chunk / 4096) * 4,
    layout,
    bitmap,
  };
  return Object.entries(options).flatMap(([name, value]) => (value ? `--${name}=${value}` : []));
}

async function create(disk: MdDisk, members: readonly BlockDevice[]): Promise<void> {
  const [draft, uuid] = [draftName(disk), randomBytes(16).toString('hex')];
  const paths = members.map(({ path }) => path);
  const geometry = geometryOf(disk, members.length);
  await assertBlank(disk, members);
  await disk.provisionMemo.set({ uuid });
  // With no home host, no node takes it for its own and assembles it at boot.
  const identity = ['--metadata=1.2', '--homehost=<none>', `--name=${draft}`, `--uuid=${uuid}`];
  const call = ['mdadm', '--create', linkOf(draft), '--run', ...identity, ...geometry, ...paths] as const;
  try {
    await needingModules(disk, ['md_mod', MODULES[disk.values.level ?? ''] ?? 'md_mod'], change(disk, call));
    // What an earlier array held lies at the same place, and would be adopted.
    await change(disk, ['wipefs', '--all', '--force', '--quiet', linkOf(draft)]);
    await stopArray(disk, arrayWithUuid(uuid));
    await assemble(disk, uuid, true);
  } finally {
    if (!disk.shutdown.aborted) await stopArray({ ...disk, signal: disk.shutdown }, arrayWithUuid(uuid));
  }
  disk.log(`created ${nameOf(disk)} on ${paths.join(', ')}`);
}

export async function provision(disk: MdDisk): Promise<void> {
  const { values, host } = disk;
  if (values.uuid) return;
  await awaitEarlierTools(disk);
  const superblocks = await superblocksOf(disk);
  if (uuidAmong(disk, superblocks)) return;
  if (!values.devs?.length)
    throw new Error('there is no uuid to find the array by, and no devs to create it on');
  arrayName.parse(nameOf(disk));
  assertSoleHolder(disk);
  const members = values.devs.map((path) => requireDevice(host.paths, path));
  await erase(disk, superblocks);
  await create(disk, members);
}

export async function unprovision(disk: MdDisk): Promise<void> {
  const name = nameOf(disk);
  await awaitEarlierTools(disk);
  const superblocks = await superblocksOf(disk);
  const isOwn = (one: Superblock): boolean =>
    one.uuid === disk.provisionMemo.get()?.uuid || one.name === draftName(disk);
  const own = superblocks.filter(isOwn);
  if (own.length === 0)
    return disk.log(
      superblocks.length > 0 || disk.values.uuid
        ? `kept ${name}, which Kedge did not create`
        : `${name} is not visible on this node, so it was not removed`,
    );
  assertNoOtherUser(disk, [linkOf(name)]);
  for (const { member } of own) assertUnnamed(disk, member);
  await erase(disk, own);
  disk.log(`removed ${name} from ${own.map(({ member }) => member.path).join(', ')}`);
}
