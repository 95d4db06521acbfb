import { rmdir } from 'node:fs/promises';
import { Interrupted } from '../../errors.js';
import { attributeFile } from '../../host/storage/block-devices.js';
import { ask, attemptWithin, change, type ToolCall, toolFailure } from '../../host/storage/tools.js';
import { findMarked, type MountMark, mountsOfDevice, unmount } from '../../host/storage/unmount.js';
import {
  assertVacant,
  canonicalPath,
  MOUNT_TABLE,
  type Mount,
  readMounts,
  unescapeField,
} from '../../host/system/mounts.js';
import { formatDuration } from '../../util/time.js';
import { furnish } from '../contents/furnish.js';
import { contentKeywords } from '../contents/keywords.js';
import { withContents } from '../contents/with-contents.js';
import type { DeviceUser, Driver, Observation, Resource } from '../driver.js';
import type { formatKeywords, remoteKeywords, tmpfsKeywords } from './mount-keywords.js';

// What all mounted filesystems have in common. The daemon goes by the mount table, and leaves
// touching a mount point to child processes, which can be abandoned if it hangs.

export interface Mounted extends MountMark {
  /** The size of its device when the filesystem last filled it. */
  filledSize?: number;
  /** A stop has begun to unmount it, as opposed to finding it gone. */
  isLeaving?: boolean;
}

export interface Made {
  /** Of the filesystem that Kedge created. */
  uuid?: string;
  /** The mount point, if Kedge created it. */
  folder?: string;
}

/** A type that lacks one of these keywords never has a value for it. */
type AnyKeywords = typeof formatKeywords & Pick<typeof tmpfsKeywords, 'size'>;
export type Filesystem = Resource<AnyKeywords, Mounted, Made>;
type Mark = Omit<MountMark, 'point'>;

/** What differs from one sort of filesystem to the next. */
export interface Mounter extends Pick<Driver, 'summary' | 'isOnBlockDevice' | 'dataLocation' | 'validate'> {
  type: string;
  keywords: Pick<typeof remoteKeywords, 'mnt'>;
  /** Beside mount and umount. */
  tools?: Driver['tools'];
  /** How its mount would look. Nothing if its source is not there. It runs no tool. */
  mark(fs: Filesystem, mounts: readonly Mount[]): Promise<Mark | undefined>;
  /** Like `mark`, for a start. It says why the source is not there. */
  markToStart?(fs: Filesystem, mounts: readonly Mount[]): Promise<Mark>;
  /** Makes ready to mount, and gives the arguments that precede the mount point. */
  prepare(fs: Filesystem, mark: MountMark): Promise<string[]>;
  /** Returns whether it did anything. */
  grow?(fs: Filesystem, mount: Mount): Promise<boolean>;
  notes?(fs: Filesystem, mount: Mount): Observation['log'];
  devices?(fs: DeviceUser<AnyKeywords>): Promise<string[]>;
  provision?(fs: Filesystem): Promise<void>;
  unprovision?(fs: Filesystem): Promise<void>;
}

export function mountOptions(...options: (string | undefined)[]): string[] {
  const text = options.filter(Boolean).join(',');
  return text ? ['-o', text] : [];
}

async function markOf(
  fs: Filesystem,
  mounter: Mounter,
  mounts: readonly Mount[],
): Promise<Mounted | undefined> {
  const { mnt, dev } = fs.values;
  if (fs.memo.get() || !mnt || !dev) return fs.memo.get();
  const point = await canonicalPath(mounts, mnt);
  const mark = mounts.some((mount) => mount.point === point) ? await mounter.mark(fs, mounts) : undefined;
  return mark && { ...mark, point };
}

/** Why the filesystem does not answer, if it does not. */
async function readFault(fs: Filesystem, point: string): Promise<string | undefined> {
  const { stat_timeout, check_read } = fs.values;
  const calls: ToolCall[] = [['stat', '--file-system', point]];
  if (check_read) calls.push(['find', point, '-mindepth', '1', '-maxdepth', '1', '-quit']);
  for (const call of calls) {
    const result = await attemptWithin(fs, stat_timeout, call);
    if (!result) return `${point} did not answer within ${formatDuration(stat_timeout)}`;
    if (result.code !== 0) return toolFailure(call, result, result.stderr).message;
  }
  return undefined;
}

function coverOf(mounts: readonly Mount[], own: Mount): Mount | undefined {
  return mounts.find(({ parent, point }) => parent === own.id && point === own.point);
}

function tableFault(mounts: readonly Mount[], own: Mount, { isBind }: MountMark): string | undefined {
  const cover = coverOf(mounts, own);
  if (cover) return `${cover.source} is mounted over ${own.point}`;
  const hasGivenUp = own.superOptions.some((option) => ['ro', 'emergency_ro', 'shutdown'].includes(option));
  return hasGivenUp && own.options.includes('rw') && !isBind
    ? `${own.point} can no longer be written`
    : undefined;
}

async function status(fs: Filesystem, mounter: Mounter): Promise<Observation> {
  const mounts = await readMounts();
  const mark = await markOf(fs, mounter, mounts);
  const own = mark && findMarked(mounts, mark);
  if (!own) return { status: 'down', info: fs.values.mnt ? { mnt: fs.values.mnt } : undefined };
  const info = { mnt: fs.values.mnt ?? own.point };
  // A mount that was merely found stays up however it answers, so that a stop takes it down.
  const message =
    fs.memo.get() &&
    (tableFault(mounts, own, mark) ?? (fs.values.check_read ? await readFault(fs, own.point) : undefined));
  if (message) return { status: 'warn', isBeyondRestart: true, info, log: [{ level: 'error', message }] };
  return { status: 'up', info, log: mounter.notes?.(fs, own) };
}

async function createMountPoint(fs: Filesystem, path: string): Promise<string> {
  const isNew = (await ask(fs, ['mkdir', '--parents', '--verbose', path])) !== '';
  const point = await ask(fs, ['realpath', path]);
  if (isNew) await fs.provisionMemo.set({ ...fs.provisionMemo.get(), folder: point });
  return point;
}

async function mount(fs: Filesystem, mounter: Mounter, wanted: MountMark): Promise<Mount> {
  assertVacant(await readMounts(), wanted.point);
  const args = await mounter.prepare(fs, wanted);
  const mark = { ...wanted, point: await createMountPoint(fs, wanted.point) };
  // Again, as a check may have taken long.
  assertVacant(await readMounts(), mark.point);
  fs.memo.set(mark);
  await change(fs, ['mount', ...args, '--target', mark.point]);
  const own = (await readMounts()).find(({ point }) => point === mark.point);
  if (!own) throw new Error(`mount succeeded, but nothing is mounted on ${mark.point}`);
  fs.log(`mounted ${own.source} on ${own.point}`);
  return own;
}

/** The resources whose filesystem has answered this daemon. */
const answered = new WeakSet<object>();

async function assertAnswers(fs: Filesystem, point: string): Promise<void> {
  const fault = await readFault(fs, point);
  if (fault) throw new Error(fault);
  answered.add(fs.processes);
}

async function start(fs: Filesystem, mounter: Mounter): Promise<void> {
  const earlier = fs.memo.get();
  const source = await (mounter.markToStart ?? mounter.mark)(fs, await readMounts());
  const mounts = await readMounts();
  const wanted = { entry: {}, ...source, point: await canonicalPath(mounts, fs.values.mnt) };
  const found = (earlier && findMarked(mounts, earlier)) ?? findMarked(mounts, wanted);
  try {
    const { point, device, root, source: shown } = found ?? (await mount(fs, mounter, wanted));
    fs.memo.set({ ...wanted, point, entry: { device, root, source: shown } });
    await assertAnswers(fs, point);
    await furnish(fs, point, 'start');
  } catch (error) {
    const mark = fs.memo.get();
    // What was mounted before Kedge came is not Kedge's to take away over a failed start.
    if (
      mark &&
      (earlier || !found) &&
      !(error instanceof Interrupted) &&
      findMarked(await readMounts(), mark)
    )
      await unmount({ ...fs, signal: fs.shutdown }, mark);
    throw error;
  }
}

async function stop(fs: Filesystem, mounter: Mounter): Promise<void> {
  const noted = fs.memo.get();
  // A mount that an interrupted start left under way. Once mounted, a process may be what serves it.
  if (noted?.block && !findMarked(await readMounts(), noted)) await fs.processes.terminate(0, fs.signal);
  const mounts = await readMounts();
  const mark = await markOf(fs, mounter, mounts);
  if (!mark) return;
  const isMounted = findMarked(mounts, mark) !== undefined;
  if (!isMounted && !fs.memo.get()) return;
  const isLeaving = mark.isLeaving || isMounted;
  fs.memo.set({ ...mark, isLeaving });
  await unmount(fs, mark);
  const [other] = isLeaving && !mark.hasPeers ? await mountsOfDevice(mark) : [];
  if (other) throw new Error(`${mark.block?.path} is still mounted on ${other.point}`);
}

async function upkeep(fs: Filesystem, mounter: Mounter): Promise<boolean> {
  const [mark, mounts] = [fs.memo.get(), await readMounts()];
  const own = mark && findMarked(mounts, mark);
  // Otherwise files would go into the directory beneath it, or into the mount over it.
  if (!own || coverOf(mounts, own)) return false;
  const hasGrown = await mounter.grow?.(fs, own);
  const hasContents = Object.keys(contentKeywords).some((name) => name in fs.values);
  if (hasContents && !answered.has(fs.processes)) await assertAnswers(fs, own.point);
  await furnish(fs, own.point, 'upkeep');
  return hasGrown ?? false;
}

function watch({ host, memo }: Filesystem, onChange: () => void): () => void {
  const mark = memo.get();
  if (!mark) return () => {};
  const ownLines = (table: string): string =>
    table
      .split('\n')
      .filter((line) => unescapeField(line.split(' ', 5)[4]) === mark.point)
      .join('\n');
  const stops = [host.tables.watch(MOUNT_TABLE, onChange, ownLines)];
  if (mark.block) stops.push(host.tables.watch(attributeFile(mark.block, 'size'), onChange));
  return () => {
    for (const one of stops) one();
  };
}

export function mountDriver(mounter: Mounter): Driver<AnyKeywords, Mounted, Made> {
  return withContents({
    id: `fs.${mounter.type}`,
    summary: mounter.summary,
    tools: ['mount', 'umount', ...(mounter.tools ?? [])],
    keywords: mounter.keywords as AnyKeywords,
    validate: mounter.validate,
    isFoundation: true,
    isOnBlockDevice: mounter.isOnBlockDevice,
    dataLocation: mounter.dataLocation,
    label: ({ dev, mnt }) => (dev ? `${dev}@${mnt}` : mnt),
    dataPaths: ({ dev, mnt }) => [dev, mnt].filter((path) => path?.startsWith('/')),
    status: (fs) => status(fs, mounter),
    start: (fs) => start(fs, mounter),
    stop: (fs) => stop(fs, mounter),
    upkeep: (fs) => upkeep(fs, mounter),
    devices: mounter.devices,
    provision: mounter.provision,
    watch,

    async unprovision(fs) {
      await mounter.unprovision?.(fs);
      const folder = fs.provisionMemo.get()?.folder;
      // It stays if anything is in it or mounted on it.
      if (folder) await rmdir(folder).catch(() => {});
    },

    fence({ memo }) {
      const mark = memo.get();
      return mark ? [{ afterwards: mark }] : [];
    },
  });
}
