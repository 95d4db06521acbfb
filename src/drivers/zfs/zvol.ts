import { realpathSync } from 'node:fs';
import { dirname } from 'node:path';
import { expected, size } from '../../config/language/converters.js';
import type { Keywords, KeywordType } from '../../config/language/keyword.js';
import { formatPath } from '../../config/language/object-path.js';
import { messageOf } from '../../errors.js';
import {
  attributeFile,
  type BlockDevice,
  blockDevice,
  isClaimed,
  namesIn,
  partitionsOf,
  sizeOf,
} from '../../host/storage/block-devices.js';
import { awaitEarlierTools, change } from '../../host/storage/tools.js';
import { monotonicNow, sleep } from '../../util/time.js';
import { assertNoOtherUser, inMebibytes, optionsWithout, shrinkNote } from '../disk/common.js';
import type { Driver, Resource } from '../driver.js';
import { unlock } from './encryption.js';
import { type Dataset, datasetName, OWNER, Zfs } from './zfs.js';

/** sysfs sends no event when a device goes. */
const POLL_MS = 2000;
const LINK_MS = 30_000;
const BUSY_MS = 5000;
const RETRY_MS = 100;

const volumeName: KeywordType<string> = {
  name: 'dataset',
  parse(text) {
    if (!text.includes('/')) throw expected('a pool and a name in it, such as tank/data', text);
    return datasetName.parse(text);
  },
};

const blockSize: KeywordType<number> = {
  ...size,
  parse(text) {
    const bytes = size.parse(text);
    if (bytes < 512 || bytes > 2 ** 24 || !Number.isInteger(Math.log2(bytes)))
      throw expected('a power of two from 512 to 16m', text);
    return bytes;
  },
};

/** A dry run, a second size, and Kedge's own marks. */
const createOptions = optionsWithout(/^-[psvP]*[nV]|^(-o)?(volsize=|kedge:)/);

const keywords = {
  name: {
    type: volumeName,
    required: true,
    inherit: 'never',
    example: 'tank/{fqdn}',
    text: 'The volume, with its pool.',
  },
  size: {
    type: size,
    inherit: 'never',
    live: true,
    example: '10g',
    text: 'Its size, which is rounded up to whole blocks. Raising it grows the volume online, or at the next start if a filesystem is mounted right on it.',
  },
  blocksize: {
    type: blockSize,
    inherit: 'never',
    live: true,
    example: '64k',
    text: 'The `volblocksize` of a new volume. Unset, ZFS chooses.',
  },
  create_options: {
    type: createOptions,
    inherit: 'never',
    live: true,
    example: '-s -o compression=on',
    text: 'More options for `zfs create`.',
  },
} as const satisfies Keywords;

interface Started {
  blockSize: number;
}

type Volume = Resource<typeof keywords, Started>;

/** udev spells a space as a plus. */
const linkOf = (name: string): string => `/dev/zvol/${name.replaceAll(' ', '+')}`;

function deviceOf({ values }: Volume): BlockDevice | undefined {
  const device = blockDevice(linkOf(values.name));
  return device && sizeOf(device) > 0 ? device : undefined;
}

export async function assertHasVolumes(zfs: Zfs, dataset: string): Promise<void> {
  if (!(await zfs.isOpenZfs(dataset)))
    throw new Error('zfs-fuse has no volumes; install OpenZFS, which comes with zfsutils-linux and zfs-dkms');
}

/** Nothing if it does not exist, or its pool is not imported. */
async function find(zfs: Zfs, name: string) {
  await assertHasVolumes(zfs, name);
  const rows = await zfs.get(name, 'type,volsize,volblocksize,volmode');
  if (rows.length === 0) return undefined;
  const [type, bytes, blockSize, mode] = rows.map(({ value }) => value);
  if (type !== 'volume') throw new Error(`${name} is a ${type}, and not a volume`);
  return { bytes: Number(bytes), blockSize: Number(blockSize), isHidden: mode === 'none' };
}

async function requireVolume(zfs: Zfs, name: string) {
  const found = await find(zfs, name);
  if (!found) throw new Error(`the volume ${name} does not exist; is its pool imported?`);
  return found;
}

/** udev makes the link a moment after a creation, an import or the loading of a key. */
async function awaitDevice(volume: Volume): Promise<void> {
  const giveUpAt = monotonicNow() + LINK_MS;
  while (!deviceOf(volume)) {
    if (monotonicNow() > giveUpAt)
      throw new Error(
        `${linkOf(volume.values.name)} has not appeared; is udev running, with the rules of zfsutils-linux?`,
      );
    await sleep(RETRY_MS, volume.signal);
  }
}

async function assertUnheld(device: BlockDevice | undefined): Promise<void> {
  if (device && (await isClaimed(device)))
    throw new Error(`${device.path} is still mounted, or held by another device`);
}

/** Whether a filesystem, in any namespace, may be what holds it. DRBD, LVM and RAID name themselves as holders. */
async function mayBeMounted(device: BlockDevice): Promise<boolean> {
  return namesIn(attributeFile(device, 'holders')).length === 0 && (await isClaimed(device));
}

async function grow(volume: Volume): Promise<boolean> {
  const [device, { name, size }] = [deviceOf(volume), volume.values];
  if (!device || size === undefined || size <= sizeOf(device)) return false;
  // OpenZFS reports a new size as a change of media, on which Linux drops the filesystem's dirty files or shuts it down.
  if (await mayBeMounted(device))
    throw new Error(
      `${name} is mounted, and OpenZFS could lose its unwritten files by growing it; restart the service to grow it`,
    );
  // ZFS shrinks a volume without a word, so its own figure decides, and not the device's.
  const { bytes, blockSize } = await requireVolume(new Zfs(volume.signal), name);
  if (size <= bytes) return false;
  const wanted = Math.ceil(size / blockSize) * blockSize;
  await change(volume, ['zfs', 'set', `volsize=${wanted}`, name]);
  volume.log(`grew ${name} to ${inMebibytes(wanted)}`);
  return true;
}

/** The names by which another resource may know the volume, or a partition of it. */
function pathsOf(volume: Volume): string[] {
  const [link, device] = [linkOf(volume.values.name), deviceOf(volume)];
  if (!device) return [link];
  const partitions = [...partitionsOf(device)].flatMap(([index, { path }]) => [`${link}-part${index}`, path]);
  return [link, realpathSync(link), ...partitions];
}

/** The snapshots that Kedge's own syncs took may go along, unless one has been cloned. */
async function assertNoDependents(zfs: Zfs, { name, snapshots }: Dataset, rid: string): Promise<void> {
  if (snapshots.length === 0) return;
  const remedy = `destroy that first, or set unprovision = false on ${rid}`;
  const cloned = (await zfs.get(name, 'clones', '-r')).find(({ value }) => !['', '-'].includes(value));
  if (cloned) throw new Error(`${cloned.name} has the clone ${cloned.value.split(',')[0]}; ${remedy}`);
  const foreign = snapshots.find(({ mark }) => !mark);
  if (foreign) throw new Error(`Kedge did not create ${name}@${foreign.name}; ${remedy}`);
}

/** udev opens a device after each writer has closed it, and ZFS refuses to destroy it meanwhile. */
async function destroy(volume: Volume, { name, snapshots }: Dataset): Promise<void> {
  const giveUpAt = monotonicNow() + BUSY_MS;
  for (;;) {
    try {
      return await change(volume, ['zfs', 'destroy', ...(snapshots.length > 0 ? ['-r'] : []), name]);
    } catch (error) {
      if (!/is busy/.test(messageOf(error)) || monotonicNow() > giveUpAt) throw error;
      await sleep(RETRY_MS * 5, volume.signal);
    }
  }
}

export const diskZvol: Driver<typeof keywords, Started> = {
  id: 'disk.zvol',
  feature: 'disks',
  tools: ['zfs'],
  summary: 'A ZFS volume. It is up while it is started, and exposes /dev/zvol/NAME.',
  keywords,
  isFoundation: true,
  isOnBlockDevice: true,
  label: ({ name }) => name,
  dataPaths: ({ name }) => (name ? [linkOf(name)] : []),
  validate: ({ blocksize, create_options = '' }) =>
    blocksize && /(^|\s)(-[psvP]*b|(-o)?volblock(size)?=)/.test(create_options)
      ? [{ keyword: 'blocksize', message: 'create_options sets the block size too; keep one of them' }]
      : [],

  /** The device is there wherever the pool is imported, so only a start makes it this service's. */
  async status(volume) {
    const [started, { name, size }] = [volume.memo.get(), volume.values];
    if (!started) return { status: 'down' };
    const device = deviceOf(volume);
    if (!device) return { status: 'down', log: [{ level: 'error', message: `${linkOf(name)} has gone` }] };
    const log = shrinkNote(size, sizeOf(device), started.blockSize);
    return { status: 'up', info: { exposed_devs: device.path }, log };
  },
  pollMs: () => POLL_MS,

  async provision(volume) {
    const { name, size, blocksize, create_options } = volume.values;
    const zfs = new Zfs(volume.signal);
    await awaitEarlierTools(volume);
    if (await find(zfs, name)) return;
    const [pool = name] = name.split('/');
    if ((await zfs.get(pool, 'type')).length === 0) throw new Error(`the pool ${pool} is not imported`);
    if (!size) throw new Error(`${name} does not exist, and there is no size to create it with`);
    await unlock(zfs, dirname(name));
    // One command, so that no crash can leave a volume of Kedge's without the mark.
    await change(volume, [
      'zfs',
      'create',
      ...['-V', String(size), '-o', `${OWNER}=${formatPath(volume.object)}`],
      ...(blocksize ? ['-o', `volblocksize=${blocksize}`] : []),
      ...createOptions.checked(create_options),
      name,
    ]);
    volume.log(`created ${name}`);
  },

  async unprovision(volume) {
    const [{ name }, owner] = [volume.values, formatPath(volume.object)];
    if (!name) return;
    const zfs = new Zfs(volume.signal);
    await awaitEarlierTools(volume);
    const [dataset] = await zfs.tree(name);
    if (!dataset) return volume.log(`${name} is not visible on this node, so nothing was destroyed`);
    if (!dataset.isVolume || dataset.owner !== owner)
      return volume.log(`kept ${name}, which Kedge did not create for ${owner}`);
    assertNoOtherUser(volume, pathsOf(volume));
    await assertNoDependents(zfs, dataset, volume.rid);
    await assertUnheld(deviceOf(volume));
    await destroy(volume, dataset);
    volume.log(`destroyed ${name}`);
  },

  async start(volume) {
    const { name } = volume.values;
    const zfs = new Zfs(volume.signal);
    await awaitEarlierTools(volume);
    const { blockSize, isHidden } = await requireVolume(zfs, name);
    if (isHidden)
      throw new Error(`${name} has no device, as its volmode is none; run zfs set volmode=dev ${name}`);
    await unlock(zfs, name);
    await awaitDevice(volume);
    // Nothing is mounted on it yet. A pool that is too full must not keep the service down.
    await grow(volume).catch((error: unknown) => {
      volume.signal.throwIfAborted();
      volume.log(`cannot grow: ${messageOf(error)}`);
    });
    volume.memo.set({ blockSize });
  },

  async stop(volume) {
    await awaitEarlierTools(volume);
    if (volume.memo.get()) await assertUnheld(deviceOf(volume));
  },

  upkeep: grow,

  watch(volume, onChange) {
    const device = deviceOf(volume);
    return device ? volume.host.tables.watch(attributeFile(device, 'size'), onChange) : () => {};
  },
};
