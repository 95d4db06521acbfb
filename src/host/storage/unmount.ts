import { sleep } from '../../util/time.js';
import { isRemote, type Mount, mountTree, readMounts } from '../system/mounts.js';
import { type BlockDevice, blockDevice, isClaimed, isPresent } from './block-devices.js';
import { endProcesses, usersOfMount } from './mount-users.js';
import { type Asker, ask, attempt, attemptWithin, type ToolCall, toolFailure } from './tools.js';

/** How to know one mount from any other at its point. Plain data, as the guard uses it too. */
export interface MountMark {
  point: string;
  /** The fields that its entry in the mount table has. */
  entry: Partial<Pick<Mount, 'device' | 'root' | 'source' | 'type'>>;
  block?: BlockDevice;
  /** Its device has other mounts of their own right, as with btrfs subvolumes. */
  hasPeers?: boolean;
  isBind?: boolean;
}

export interface Unmounter extends Asker {
  log(message: string): void;
}

interface Patience {
  rounds: number;
  graceMs: number;
  /** For a tool that may hang on a server that has gone. */
  answerMs: number;
}

const STOPPING: Patience = { rounds: 10, graceMs: 5000, answerMs: 10_000 };
const FENCING: Patience = { rounds: 3, graceMs: 0, answerMs: 500 };
const SEARCH_MS = 5000;

/** btrfs shows a made-up number, so there the source tells. */
export function isOnDevice({ device, type, source }: Mount, { number }: BlockDevice): boolean {
  return device === number || (type === 'btrfs' && blockDevice(source)?.number === number);
}

const plain = (text: string): string => text.replace(/(?<=[^:])\/+$/, '').replace(/^nfs4$/, 'nfs');

export function findMarked(mounts: readonly Mount[], { point, entry, block }: MountMark): Mount | undefined {
  const fields = Object.entries(entry) as [keyof MountMark['entry'], string][];
  return mounts.find(
    (mount) =>
      mount.point === point &&
      fields.every(([name, value]) => plain(mount[name]) === plain(value)) &&
      (!block || entry.device !== undefined || isOnDevice(mount, block)),
  );
}

/** Without these options umount looks at the mount point, which may hang. */
const umount = ({ point }: Mount, ...options: string[]): ToolCall => [
  'umount',
  '--no-canonicalize',
  '--internal-only',
  ...options,
  point,
];

async function end(by: Unmounter, pids: number[], what: string, { graceMs }: Patience): Promise<void> {
  const ended = await endProcesses(pids, graceMs, by.signal);
  if (ended.length > 0) by.log(`ended process ${ended.join(', ')}, which held ${what}`);
}

async function unmountOne(by: Unmounter, mount: Mount, patience: Patience): Promise<void> {
  const isGone = async (): Promise<boolean> =>
    !(await readMounts()).some(({ id, point }) => id === mount.id && point === mount.point);
  // A local filesystem takes as long as its unwritten data needs.
  const limitMs = isRemote(mount) ? patience.answerMs : Number.POSITIVE_INFINITY;
  for (let round = 1; !(await isGone()); round++) {
    const result = await attemptWithin(by, limitMs, umount(mount));
    if (await isGone()) return;
    await end(by, await usersOfMount(mount.point), mount.point, patience);
    if (result && round < patience.rounds) await sleep(20 * round * (round - 1), by.signal);
    else if (result && !isRemote(mount)) throw toolFailure(umount(mount), result, result.stderr);
    else {
      by.log(`detaching ${mount.point} by force`);
      await attemptWithin(by, limitMs, umount(mount, '--force', '--lazy'));
      if (!(await isGone())) throw new Error(`${mount.point} cannot be unmounted, even by force`);
    }
  }
}

async function unmountTree(by: Unmounter, mark: MountMark, patience: Patience): Promise<void> {
  const mounts = await readMounts();
  const own = findMarked(mounts, mark);
  if (!own) return;
  const tree = mountTree(mounts, own);
  // An unmount below a bind mount would otherwise spread to the same place below its source.
  if (mark.isBind && tree.length > 1)
    await ask(by, ['mount', '--no-canonicalize', '--make-rslave', own.point]);
  for (const mount of tree) {
    await unmountOne(by, mount, patience);
    by.log(`unmounted ${mount.point}`);
  }
  if (findMarked(await readMounts(), mark)) throw new Error(`${mark.point} is still mounted`);
}

/** Where the marked mount's device is mounted in this namespace. */
export async function mountsOfDevice({ block }: MountMark): Promise<Mount[]> {
  return block && isPresent(block) ? (await readMounts()).filter((mount) => isOnDevice(mount, block)) : [];
}

/** A filesystem lives on after a lazy unmount, and in other namespaces, until its last user has gone. */
async function releaseDevice(by: Unmounter, mark: MountMark, patience: Patience): Promise<void> {
  const { block } = mark;
  if (!block || (await mountsOfDevice(mark)).length > 0) return;
  for (let round = 1; isPresent(block) && (await isClaimed(block)); round++) {
    if (round > patience.rounds)
      throw new Error(`${block.path} is still in use, after a lazy unmount or in another mount namespace`);
    const users = await attemptWithin(by, SEARCH_MS, ['fuser', '-m', block.path]);
    await end(by, (users?.stdout.match(/\d+/g) ?? []).map(Number), block.path, patience);
    await sleep(20 * round * round, by.signal);
  }
}

/** Ends what holds a mount, unmounts it with all that is below it, and waits for its device to be free. */
export async function unmount(by: Unmounter, mark: MountMark): Promise<void> {
  await unmountTree(by, mark, STOPPING);
  await releaseDevice(by, mark, STOPPING);
}

/** Makes every later write fail, through whatever mount or open file it comes. */
async function stopWrites(by: Unmounter, { point, superOptions }: Mount): Promise<void> {
  if (superOptions.includes('ro')) return;
  // ext4 and f2fs take the same request as xfs. xfs_io exits with 0 after some failures.
  const result = await attempt(by, ['xfs_io', '-x', '-c', 'shutdown -f', point]).catch(() => undefined);
  const hasWorked = result?.code === 0 && result.stderr === '';
  if (hasWorked || result?.stderr.includes('Input/output error')) return;
  await ask(by, ['mount', '--no-canonicalize', '-o', 'remount,ro', point]);
}

/** For a fence. What cannot be unmounted is detached, but only once it cannot be written any more. */
export async function unmountByForce(asker: Asker, mark: MountMark): Promise<void> {
  const by = { ...asker, log: (): void => {} };
  // What is left over is dealt with below.
  await unmountTree(by, mark, FENCING).catch(() => by.signal.throwIfAborted());
  const own = findMarked(await readMounts(), mark);
  const [left] = mark.hasPeers ? [] : await mountsOfDevice(mark);
  const devicePeers = (await mountsOfDevice(mark)).filter(({ id }) => id !== own?.id);
  if (left) await stopWrites(by, left);
  else if (own && mark.block && devicePeers.length === 0) await stopWrites(by, own);
  else if (own) await ask(by, ['mount', '--no-canonicalize', '-o', 'remount,bind,ro', own.point]);
  if (own) await ask(by, umount(own, '--lazy'));
  else await releaseDevice(by, mark, FENCING);
}
