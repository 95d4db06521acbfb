import { randomUUID } from 'node:crypto';
import { groupOf } from '../../config/catalog.js';
import { formatPath } from '../../config/language/object-path.js';
import {
  type BlockDevice,
  blockDevice,
  describeSignatures,
  isClaimed,
  type Signature,
  signaturesOf,
  sizeOf,
  withUnderlying,
} from '../../host/storage/block-devices.js';
import { backingFile, deviceFor, requireDevice } from '../../host/storage/loops.js';
import { ask, attempt, awaitEarlierTools, change } from '../../host/storage/tools.js';
import { isOnDevice, type MountMark } from '../../host/storage/unmount.js';
import { type Mount, readMounts } from '../../host/system/mounts.js';
import { assertNoOtherUser, inMebibytes } from '../disk/common.js';
import { assertNoBareUser } from '../disk/members.js';
import type { DataPath } from '../driver.js';
import { FORMATS, type Format } from './formats.js';
import { blockKeywords, formatKeywords } from './mount-keywords.js';
import { type Filesystem, type Mounter, mountDriver, mountOptions } from './mounting.js';

/** Without running a tool, so `UUID=` and the like need udev's links. */
function knownDevice({ host, values: { dev } }: Filesystem): BlockDevice | undefined {
  const [, tag, value] = /^([A-Z]+)=(.*)/.exec(dev) ?? [];
  return tag ? blockDevice(`/dev/disk/by-${tag.toLowerCase()}/${value}`) : deviceFor(host.paths, dev);
}

async function deviceToUse(fs: Filesystem): Promise<BlockDevice> {
  const { dev, promote_rw } = fs.values;
  const device = requireDevice(fs.host.paths, dev.startsWith('/') ? dev : await ask(fs, ['findfs', dev]));
  for (const { path } of promote_rw ? withUnderlying(device) : [])
    await change(fs, ['blockdev', '--setrw', path]);
  return device;
}

function isMadeHere(fs: Filesystem, { uuid }: Signature): boolean {
  const [made, found] = [fs.provisionMemo.get()?.uuid, uuid].map((text) =>
    text?.replaceAll('-', '').toLowerCase(),
  );
  // The id of a FAT filesystem is the beginning of a UUID.
  return Boolean(found && made?.startsWith(found));
}

/** Whoever else names the device, or its image. The object's own disks only provide it. */
function otherUsers(fs: Filesystem, device: BlockDevice): DataPath[] {
  const isOwnDisk = (owner: string): boolean =>
    groupOf(owner) === 'disk' && owner.endsWith(` of ${formatPath(fs.object)}`);
  const names = [fs.values.dev, backingFile(device.path)];
  const isSame = (path: string): boolean =>
    names.includes(path) || (path.startsWith('/dev/') && blockDevice(path)?.number === device.number);
  return fs.pathsOfOthers().filter(({ path, owner }) => isSame(path) && !isOwnDisk(owner));
}

class BlockMounter implements Mounter {
  readonly isOnBlockDevice = true;
  readonly summary: string;
  readonly keywords: Mounter['keywords'];
  readonly tools: Mounter['tools'];

  constructor(
    readonly type: string,
    private readonly format: Format,
  ) {
    const origin = format.mkfs ? 'Provisioning formats the device if it is blank' : 'It must exist already';
    this.summary = `A mounted ${type} filesystem. ${origin}${format.grow ? ', and it grows with the device' : ''}.`;
    this.keywords = format.mkfs ? formatKeywords : blockKeywords;
    this.tools = [format.mkfs, format.check?.call].flatMap((call) => call?.[0] ?? []);
  }

  readonly devices: Mounter['devices'] = async (fs) => {
    const { dev } = fs.values;
    return [dev.startsWith('/') ? dev : await ask(fs, ['findfs', dev])];
  };

  async mark(fs: Filesystem, mounts: readonly Mount[]): Promise<Omit<MountMark, 'point'> | undefined> {
    const block = knownDevice(fs);
    return block && this.#markFor(fs, block, mounts);
  }

  readonly markToStart = async (
    fs: Filesystem,
    mounts: readonly Mount[],
  ): Promise<Omit<MountMark, 'point'>> => {
    // The mount helper of ntfs stays for as long as it is mounted.
    if (this.type !== 'ntfs') await awaitEarlierTools(fs);
    const block = await deviceToUse(fs);
    await this.#requireFilesystem(fs, block);
    return this.#markFor(fs, block, mounts);
  };

  async prepare(fs: Filesystem, { block }: MountMark): Promise<string[]> {
    const device = block ?? (await deviceToUse(fs));
    const { mnt_opt } = fs.values;
    const { check } = this.format;
    const isMounted = (await readMounts()).some((mount) => isOnDevice(mount, device));
    if (!isMounted && (await isClaimed(device)))
      throw new Error(`${device.path} is in use, by a mount that is not visible here or by another device`);
    if (check && !isMounted && !mnt_opt?.split(',').includes('ro'))
      await change(fs, [...check.call, device.path], check.worstCode);
    return ['-t', this.type, ...mountOptions(mnt_opt), '--source', device.path];
  }

  async grow(fs: Filesystem, { point, options }: Mount): Promise<boolean> {
    const mark = fs.memo.get();
    const size = mark?.block ? sizeOf(mark.block) : 0;
    if (!mark?.block || size <= (mark.filledSize ?? 0) || options.includes('ro')) return false;
    // Also once after each start, as the device may have grown while it was not mounted.
    if (this.format.grow) await change(fs, this.format.grow(mark.block.path, point));
    if (mark.filledSize)
      fs.log(
        this.format.grow
          ? `grew to ${inMebibytes(size)}`
          : `its device has grown, but Kedge cannot grow ${this.type}`,
      );
    fs.memo.set({ ...mark, filledSize: size });
    return false;
  }

  readonly provision = async (fs: Filesystem): Promise<void> => {
    const { mkfs, naming, leastSize = 0, isUnfinished } = this.format;
    if (!mkfs) return;
    await awaitEarlierTools(fs);
    const device = await deviceToUse(fs);
    const found = await this.#filesystemOn(fs, device);
    if (found && !(isMadeHere(fs, found) && (await isUnfinished?.(device.path)))) return;
    if (await isClaimed(device)) throw new Error(`${device.path} is in use, so it is not formatted`);
    assertNoBareUser(fs, device);
    if (sizeOf(device) < leastSize)
      throw new Error(
        `${this.type} needs at least ${inMebibytes(leastSize)}, and ${device.path} has ${inMebibytes(sizeOf(device))}; raise the size, or use ext4`,
      );
    if (found) await change(fs, ['wipefs', '--all', '--quiet', device.path]);
    const options = fs.values.mkfs_opt ?? [];
    const chosen = /\b[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}\b/i.exec(options.join(' '))?.[0];
    const uuid = chosen ?? randomUUID();
    await fs.provisionMemo.set({ ...fs.provisionMemo.get(), uuid });
    await change(fs, [...mkfs, ...(chosen ? [] : (naming?.(uuid) ?? [])), ...options, device.path]);
    const made = await this.#requireFilesystem(fs, device);
    if (made.uuid && !isMadeHere(fs, made))
      await fs.provisionMemo.set({ ...fs.provisionMemo.get(), uuid: made.uuid });
    fs.log(`formatted ${device.path} as ${this.type}`);
  };

  readonly unprovision = async (fs: Filesystem): Promise<void> => {
    const { dev } = fs.values;
    await awaitEarlierTools(fs);
    const path = !dev || dev.startsWith('/') ? dev : (await attempt(fs, ['findfs', dev])).stdout.trim();
    const device = path ? deviceFor(fs.host.paths, path) : undefined;
    if (!device || sizeOf(device) === 0) return fs.log('its device is not there, so nothing was wiped');
    const own = (await signaturesOf(fs, device)).find(({ type }) => type === this.type);
    if (!own) return;
    if (!isMadeHere(fs, own))
      return fs.log(`kept the filesystem on ${device.path}, which Kedge did not create`);
    if (otherUsers(fs, device).some(({ owner }) => /^disk#\S+ of (\S+\/)?vol\//.test(owner)))
      return fs.log(`kept the filesystem on ${device.path}, which is a volume's data`);
    assertNoOtherUser({ rid: fs.rid, pathsOfOthers: () => otherUsers(fs, device) }, ['/']);
    if (await isClaimed(device)) throw new Error(`${device.path} is still in use, so it is not wiped`);
    await change(fs, ['wipefs', '--all', '--quiet', device.path]);
    fs.log(`wiped the filesystem on ${device.path}`);
  };

  #markFor(fs: Filesystem, block: BlockDevice, mounts: readonly Mount[]): Omit<MountMark, 'point'> {
    const whole = mounts.filter((mount) => isOnDevice(mount, block) && mount.root === '/');
    const isElsewhere = whole.length > 0 && !whole.some(({ point }) => point === fs.values.mnt);
    return { entry: {}, block, hasPeers: this.format.hasSubvolumes || isElsewhere };
  }

  /** Nothing if the device is blank. Throws if it holds anything but this type. */
  async #filesystemOn(fs: Filesystem, device: BlockDevice): Promise<Signature | undefined> {
    const signatures = await signaturesOf(fs, device);
    const own = signatures.find(({ type }) => type === this.type);
    const isPartOfOwn = ({ type }: Signature): boolean =>
      type === this.type || Boolean(own && this.format.hasBootSector && /^(dos|gpt|PMBR)$/.test(type));
    const others = signatures.filter((signature) => !isPartOfOwn(signature));
    if (others.length === 0) return own;
    throw new Error(
      `${device.path} holds ${describeSignatures(others)}, ${own ? 'as well as' : 'not'} ${this.type}; Kedge formats only a blank device`,
    );
  }

  async #requireFilesystem(fs: Filesystem, device: BlockDevice): Promise<Signature> {
    const found = await this.#filesystemOn(fs, device);
    if (!found)
      throw new Error(`${device.path} holds no ${this.type} filesystem, and only provisioning makes one`);
    return found;
  }
}

export const BLOCK_FILESYSTEMS = Object.entries(FORMATS).map(([type, format]) =>
  mountDriver(new BlockMounter(type, format)),
);
