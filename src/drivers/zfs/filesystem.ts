import { realpathSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { absolutePath, expected, shellWords, size, string } from '../../config/language/converters.js';
import type { Keywords, KeywordType, Values } from '../../config/language/keyword.js';
import { formatPath } from '../../config/language/object-path.js';
import { unmount } from '../../host/storage/unmount.js';
import { assertVacant, canonicalPath, readMounts } from '../../host/system/mounts.js';
import { findTool } from '../../host/system/tools.js';
import { sameJson } from '../../util/records.js';
import { furnish } from '../contents/furnish.js';
import { contentKeywords } from '../contents/keywords.js';
import { withContents } from '../contents/with-contents.js';
import { assertNoOtherUser } from '../disk/common.js';
import type { Driver, Resource } from '../driver.js';
import { isWithin } from '../replication.js';
import { filesIn, isBlank, renewBlank } from './blank.js';
import { unlock } from './encryption.js';
import { ASIDE, BLANK, datasetName, mountsBelow, OWNER, Zfs } from './zfs.js';

const POLL_MS = 2000;

const amount: KeywordType<{ bytes: number } | { times: number }> = {
  name: 'size, none or xFACTOR',
  parse(text) {
    if (!text.startsWith('x')) return { bytes: text === 'none' ? 0 : size.parse(text) };
    if (!/^x\d+(\.\d+)?$/.test(text)) throw expected('a factor of `size`, such as x1.5', text);
    return { times: Number(text.slice(1)) };
  },
};

const limit = (what: string) =>
  ({
    type: amount,
    inherit: 'never',
    live: true,
    example: 'x2',
    text: `${what} \`x2\` is twice \`size\`.`,
  }) as const;

const keywords = {
  dev: { type: datasetName, required: true, inherit: 'never', example: 'tank/{fqdn}', text: 'The dataset.' },
  mnt: {
    type: absolutePath,
    required: true,
    inherit: 'never',
    example: '/srv/{fqdn}',
    text: 'Where to mount it.',
  },
  mnt_opt: { type: string, inherit: 'never', example: 'nosuid,nodev', text: 'Options for `zfs mount -o`.' },
  mkfs_opt: {
    type: shellWords,
    inherit: 'never',
    live: true,
    example: '-o recordsize=16k',
    text: 'Options for `zfs create`. Unless they set `atime`, it is off, so that reading does not make a copy diverge.',
  },
  size: {
    type: size,
    inherit: 'never',
    live: true,
    example: '10g',
    text: 'The `refquota`, unless that is set.',
  },
  quota: limit('The most that it may use, with its snapshots and descendants.'),
  refquota: limit('The most that its own files may use.'),
  reservation: limit('The space set aside for it, with its snapshots and descendants.'),
  refreservation: limit('The space set aside for its own files.'),
  ...contentKeywords,
} as const satisfies Keywords;

const LIMITS = ['quota', 'refquota', 'reservation', 'refreservation'] as const;

interface Memo {
  /** Those that are in effect. */
  limits?: Record<string, string>;
  /** The descendants that were mounted along with it. */
  children?: string[];
  /** What was in it after furnishing, if it was blank before. */
  blankFiles?: string;
}
type Filesystem = Resource<typeof keywords, Memo>;

function limitsOf(values: Values<typeof keywords>): Record<string, string> {
  const limits: Record<string, string> = {};
  for (const name of LIMITS) {
    const value = values[name] ?? (name === 'refquota' && values.size ? { times: 1 } : undefined);
    if (value)
      limits[name] = String(
        Math.round('bytes' in value ? value.bytes : value.times * (values.size ?? 0)) || 'none',
      );
  }
  return limits;
}

/** As the mount table would spell it. The mount point itself is not touched, as a dead one would block. */
function pointOf(mnt: string): string {
  const [path, parent] = [resolve(mnt), dirname(resolve(mnt))];
  try {
    return resolve(realpathSync(parent), `./${path.slice(parent.length)}`);
  } catch {
    return path;
  }
}

async function isMounted(dataset: string, mnt?: string): Promise<boolean> {
  return (await mountsBelow(dataset)).some(
    ({ source, point }) => source === dataset && (!mnt || point === resolve(mnt) || point === pointOf(mnt)),
  );
}

async function assertUnmounted(dataset: string): Promise<void> {
  const left = (await mountsBelow(dataset)).find(({ source }) => source === dataset);
  if (left) throw new Error(`${dataset} is still mounted on ${left.point}`);
}

/** Sets those that differ. */
async function settle(zfs: Zfs, dataset: string, wanted: Record<string, string>): Promise<void> {
  const names = Object.keys(wanted);
  for (const { property, value } of names.length > 0 ? await zfs.get(dataset, names.join()) : []) {
    const next = wanted[property] ?? value;
    if (next !== value && !(next === 'none' && value === '0')) await zfs.set(dataset, { [property]: next });
  }
}

/** The descendants that have no mount point of their own, and so are part of this filesystem's tree. */
async function childrenOf(zfs: Zfs, dataset: string): Promise<string[]> {
  const rows = await zfs.get(dataset, 'mountpoint,canmount', '-r');
  const off = rows.filter(({ property, value }) => property === 'canmount' && value === 'off');
  return rows
    .filter(({ property, source }) => property === 'mountpoint' && source === `inherited from ${dataset}`)
    .map(({ name }) => name)
    .filter(
      (name) =>
        !name.includes('@') &&
        !ASIDE.test(name.slice(dataset.length)) &&
        !off.some((row) => row.name === name),
    )
    .sort();
}

async function mount(fs: Filesystem, zfs: Zfs): Promise<void> {
  const { dev, mnt, mnt_opt } = fs.values;
  const [dataset] = await zfs.tree(dev);
  if (!dataset) throw new Error(`the dataset ${dev} does not exist; is its pool imported?`);
  const wasMounted = await isMounted(dev, mnt);
  if (!wasMounted && (await isMounted(dev))) await zfs.unmountAll(dev);
  if (!wasMounted) assertVacant(await readMounts(), pointOf(mnt));
  const wasBlank = !wasMounted && (await isBlank(zfs, dataset));
  const limits = limitsOf(fs.values);
  await settle(zfs, dev, { canmount: 'noauto' });
  await settle(zfs, dev, { ...(!wasMounted && { mountpoint: resolve(mnt) }), ...limits });
  const children = await childrenOf(zfs, dev);
  fs.memo.set({ limits, children });
  for (const name of [dev, ...children]) {
    if (await isMounted(name)) continue;
    await unlock(zfs, name);
    await zfs.run('mount', ...(mnt_opt ? ['-o', mnt_opt] : []), name);
  }
  if (!(await isMounted(dev, mnt)))
    throw new Error(`${dev} is not mounted on ${mnt}, which may be a symbolic link`);
  await furnish(fs, mnt, 'start');
  if (wasBlank) fs.memo.set({ limits, children, blankFiles: await filesIn(mnt) });
}

export const fsZfs: Driver<typeof keywords, Memo> = withContents({
  id: 'fs.zfs',
  tools: ['zfs'],
  summary:
    'A ZFS dataset, mounted only where the service runs, along with the descendants that inherit its mount point.',
  keywords,
  isFoundation: true,
  isOnBlockDevice: true,
  label: ({ dev, mnt }) => `${dev}@${mnt}`,
  dataPaths: ({ mnt }) => (mnt ? [resolve(mnt)] : []),
  // A mount point comes before those inside it.
  startRank: ({ mnt }) => mnt,
  validate: (texts) =>
    LIMITS.filter((name) => texts[name]?.startsWith('x') && !texts.size).map((keyword) => ({
      keyword,
      message: 'a factor needs `size`',
    })),

  async status({ values: { dev, mnt } }) {
    return { status: (await isMounted(dev, mnt)) ? 'up' : 'down', info: { mnt: resolve(mnt), dataset: dev } };
  },
  pollMs: () => POLL_MS,

  async provision({ values, signal, object, log }) {
    const { dev, mnt, mkfs_opt = [] } = values;
    const zfs = new Zfs(signal);
    if ((await zfs.tree(dev)).length > 0) return;
    // One command, so that no crash can leave a dataset of Kedge's without the mark.
    const properties = { atime: 'off', ...limitsOf(values), mountpoint: resolve(mnt), canmount: 'noauto' };
    const options = Object.entries({ ...properties, [OWNER]: formatPath(object) })
      .filter(([name]) => !mkfs_opt.some((word) => word.replace(/^-o/, '').startsWith(`${name}=`)))
      .flatMap(([name, value]) => ['-o', `${name}=${value}`]);
    await zfs.run('create', '-p', ...options, ...mkfs_opt, dev);
    await zfs.snapshot(`${dev}@${BLANK}`, BLANK);
    log(`created ${dev}`);
  },

  async start(fs) {
    const wasMounted = await isMounted(fs.values.dev);
    try {
      await mount(fs, new Zfs(fs.signal));
    } catch (error) {
      if (!wasMounted) await new Zfs(fs.shutdown).unmountAll(fs.values.dev).catch(() => {});
      throw error;
    }
  },

  async upkeep(fs) {
    const [limits, memo] = [limitsOf(fs.values), fs.memo.get()];
    if (!sameJson(limits, memo?.limits)) {
      const lifted = Object.fromEntries(Object.keys(memo?.limits ?? {}).map((name) => [name, 'none']));
      await settle(new Zfs(fs.signal), fs.values.dev, { ...lifted, ...limits });
      fs.memo.set({ ...memo, limits });
      fs.log(`set the limits of ${fs.values.dev}`);
    }
    await furnish(fs, fs.values.mnt, 'upkeep');
  },

  async stop(fs) {
    const {
      values: { dev, mnt },
      signal,
      memo,
    } = fs;
    if (!dev || !mnt) return;
    const mounts = (await mountsBelow(dev)).filter(({ point }) => isWithin(point, pointOf(mnt)));
    if (mounts.length === 0) return memo.get() && assertUnmounted(dev);
    const zfs = new Zfs(signal);
    const { blankFiles } = memo.get() ?? {};
    const isStillBlank =
      blankFiles !== undefined && blankFiles === (await filesIn(mnt).catch(() => undefined));
    for (const { source, point } of mounts.reverse()) {
      // ZFS is asked first, so that it knows. What holds the mount is then dealt with as for any filesystem.
      await zfs.run('unmount', source).catch(() => signal.throwIfAborted());
      await unmount(fs, { point, entry: { source } });
      // A descendant that was created meanwhile would otherwise be mounted at the next boot.
      if (source !== dev) await settle(zfs, source, { canmount: 'noauto' });
    }
    await assertUnmounted(dev);
    const [dataset] = await zfs.tree(dev);
    if (dataset) await renewBlank(zfs, dataset, isStillBlank);
  },

  // The guard takes these in reverse, so descendants go first.
  fence: ({ values: { dev }, memo }) =>
    (dev ? [dev, ...(memo.get()?.children ?? [])] : []).map((name) => ({
      afterwards: [findTool('zfs') ?? 'zfs', 'unmount', '-f', name],
    })),

  async unprovision({ values: { dev, mnt }, signal, object, rid, log, pathsOfOthers }) {
    const zfs = new Zfs(signal);
    const tree = dev ? await zfs.tree(dev) : [];
    if (tree.length === 0) return;
    const owner = formatPath(object);
    if (tree[0]?.owner !== owner) return log(`kept ${dev}, which Kedge did not create for ${owner}`);
    const remedy = `or set unprovision = false on ${rid}`;
    assertNoOtherUser({ rid, pathsOfOthers }, [resolve(mnt), await canonicalPath(await readMounts(), mnt)]);
    const [foreign] = tree.flatMap(({ name, owner: its, snapshots }) =>
      its === owner ? snapshots.filter(({ mark }) => !mark).map((one) => `${name}@${one.name}`) : name,
    );
    if (foreign) throw new Error(`Kedge did not create ${foreign}; destroy that first, ${remedy}`);
    await zfs.run('destroy', '-r', dev);
    log(`destroyed ${dev}`);
  },
});
