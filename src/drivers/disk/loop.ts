import { resolve } from 'node:path';
import { absolutePath, size } from '../../config/language/converters.js';
import type { Keywords } from '../../config/language/keyword.js';
import { Interrupted } from '../../errors.js';
import { type BlockDevice, blockDevice, isClaimed, sizeOf } from '../../host/storage/block-devices.js';
import {
  attachedDevice,
  backingFile,
  deviceFor,
  type Loop,
  loopAttribute,
  loopsOf,
  noteAttached,
} from '../../host/storage/loops.js';
import { usersOfMount } from '../../host/storage/mount-users.js';
import { ask, awaitEarlierTools, change } from '../../host/storage/tools.js';
import { isOnDevice } from '../../host/storage/unmount.js';
import { readMounts } from '../../host/system/mounts.js';
import { requireTool } from '../../host/system/tools.js';
import { abortable, monotonicNow, sleep } from '../../util/time.js';
import type { Driver, Resource } from '../driver.js';
import { inMebibytes, shrinkNote } from './common.js';
import { createImage, growImage, type MadeImage, removeImage, requireImage } from './image.js';

const keywords = {
  file: {
    type: absolutePath,
    required: true,
    inherit: 'never',
    example: '/srv/images/{fqdn}.img',
    text: 'The image. One that exists is used as it is, and is never removed.',
  },
  size: {
    type: size,
    inherit: 'never',
    live: true,
    example: '10g',
    text: 'The size of the image, which is sparse. Raising it grows the device online; lowering it changes nothing.',
  },
} as const satisfies Keywords;

type LoopDisk = Resource<typeof keywords, Loop, MadeImage>;

const SECTOR = 512;
/** udev and other scanners open a device for a moment. */
const RELEASE_MS = 3000;

const wantedSize = ({ values }: LoopDisk): number | undefined =>
  values.size && Math.ceil(values.size / SECTOR) * SECTOR;

async function mountPointOf(device: BlockDevice | undefined): Promise<string | undefined> {
  return device && (await readMounts()).find((mount) => isOnDevice(mount, device))?.point;
}

/** Two devices on one file have a cache each, and would corrupt it. */
async function assertNotAttachedHere({ host }: LoopDisk, file: string): Promise<void> {
  const other = deviceFor(host.paths, file);
  if (other) throw new Error(`${file} is already attached to ${other.path} by another resource`);
  for (const path of loopsOf(file)) {
    const point = await mountPointOf(blockDevice(path));
    if (point) throw new Error(`${file} is already attached to ${path}, which is mounted on ${point}`);
  }
}

/** The device is chosen and noted before it is attached, so that a crash cannot lose it. */
async function attach(disk: LoopDisk, file: string): Promise<void> {
  await assertNotAttachedHere(disk, file);
  for (;;) {
    const path = await ask(disk, ['losetup', '--find']);
    disk.memo.set({ path, file });
    try {
      await change(disk, ['losetup', path, file]);
      noteAttached(disk.host.paths, { path, file });
      return disk.log(`attached ${file} to ${path}`);
    } catch (error) {
      if (disk.signal.aborted) throw error;
      // No device has this sequence, so whoever was quicker keeps theirs.
      disk.memo.set({ path, file, sequence: 'none' });
      if (!backingFile(path) && !String(error).includes('busy')) throw error;
    }
  }
}

/** Attachments that run together would all choose the same free device. */
let lastAttachment: Promise<unknown> = Promise.resolve();

async function attachInTurn(disk: LoopDisk, file: string): Promise<void> {
  const before = lastAttachment;
  const own = abortable(before, disk.signal).then(() => attach(disk, file));
  lastAttachment = Promise.allSettled([before, own]).then(() => {});
  await own;
}

async function userOf(device: BlockDevice): Promise<string | undefined> {
  const point = await mountPointOf(device);
  if (point) return `it is mounted on ${point}`;
  if (await isClaimed(device)) return 'a mount in another namespace, a volume group or an array holds it';
  const pids = await usersOfMount(device.path);
  return pids.length > 0 ? `process ${pids.join(', ')} has it open` : undefined;
}

async function detach(disk: LoopDisk): Promise<void> {
  await awaitEarlierTools(disk);
  const giveUpAt = monotonicNow() + RELEASE_MS;
  let isAsked = false;
  for (let device = attachedDevice(disk.memo.get()); device; device = attachedDevice(disk.memo.get())) {
    const user: string | undefined = isAsked ? 'something has it open' : await userOf(device);
    if (user && monotonicNow() > giveUpAt) throw new Error(`${device.path} cannot be detached: ${user}`);
    if (user) await sleep(50, disk.signal);
    else await change(disk, ['losetup', '--detach', device.path]);
    isAsked ||= !user;
  }
}

export const diskLoop: Driver<typeof keywords, Loop, MadeImage> = {
  id: 'disk.loop',
  tools: ['losetup'],
  summary: 'A file as a block device. It exposes the loop device that this node has attached.',
  keywords,
  isFoundation: true,
  isOnBlockDevice: true,
  label: ({ file }) => file,
  dataPaths: ({ file }) => (file ? [resolve(file)] : []),

  async status(disk) {
    const device = attachedDevice(disk.memo.get());
    if (!device) return { status: 'down' };
    const info = { exposed_devs: device.path };
    if (!backingFile(device.path).endsWith(' (deleted)'))
      return { status: 'up', info, log: shrinkNote(wantedSize(disk), sizeOf(device), SECTOR) };
    // A restart would drop the last copy of the data.
    const message = `${disk.values.file} has been removed; copy ${device.path} before stopping it`;
    return { status: 'warn', isBeyondRestart: true, info, log: [{ level: 'error', message }] };
  },

  provision: (disk) => createImage(disk, resolve(disk.values.file), wantedSize(disk)),

  async unprovision(disk) {
    if (disk.values.file) await removeImage(disk, resolve(disk.values.file));
  },

  async start(disk) {
    await awaitEarlierTools(disk);
    try {
      if (!attachedDevice(disk.memo.get())) await attachInTurn(disk, await requireImage(disk.values.file));
      const loop = disk.memo.get();
      const device = attachedDevice(loop);
      if (!loop || !device) throw new Error(`${disk.values.file} was detached again at once`);
      disk.memo.set({ ...loop, sequence: device.sequence });
      noteAttached(disk.host.paths, { ...loop, sequence: device.sequence });
    } catch (error) {
      if (!(error instanceof Interrupted)) await detach({ ...disk, signal: disk.shutdown });
      throw error;
    }
  },

  stop: detach,

  async upkeep(disk) {
    const [loop, wanted] = [disk.memo.get(), wantedSize(disk)];
    const device = attachedDevice(loop);
    if (!loop || !device || !wanted || wanted <= sizeOf(device)) return false;
    if (backingFile(device.path) !== loop.file) throw new Error(`${loop.file} has been moved or removed`);
    await growImage(loop.file, wanted);
    await change(disk, ['losetup', '--set-capacity', device.path]);
    disk.log(`grew ${device.path} to ${inMebibytes(sizeOf(device))}`);
    return true;
  },

  fence({ memo }) {
    const loop = memo.get();
    if (!loop) return [];
    const proof = loop.sequence
      ? [loopAttribute(loop.path, 'diskseq'), loop.sequence]
      : [loopAttribute(loop.path, 'loop/backing_file'), loop.file];
    const ifStillOurs = 'read -r now <"$1" && [ "$now" = "$2" ] && shift 2 && exec "$@"';
    return [
      {
        afterwards: [
          '/bin/sh',
          '-c',
          ifStillOurs,
          'sh',
          ...proof,
          requireTool('losetup'),
          '--detach',
          loop.path,
        ],
      },
    ];
  },

  watch({ host, memo }, onChange) {
    const loop = memo.get();
    return loop ? host.tables.watch(loopAttribute(loop.path, 'loop/backing_file'), onChange) : () => {};
  },
};
