import { chmodSync, chownSync, closeSync, lstatSync, mkdirSync, openSync, rmSync } from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { absolutePath, expected, fileMode, listOf, string } from '../../config/language/converters.js';
import type { Keywords } from '../../config/language/keyword.js';
import { hasCode, Interrupted } from '../../errors.js';
import { type BlockDevice, blockDevice, isPresent, namesIn } from '../../host/storage/block-devices.js';
import { requireDevice } from '../../host/storage/loops.js';
import { awaitEarlierTools, change } from '../../host/storage/tools.js';
import { globMatcher, hasGlob } from '../../util/glob.js';
import type { Driver, Resource } from '../driver.js';
import { onlyFalse, zoneKeyword } from './common.js';
import { failed } from './redundancy.js';

/** sysfs sends no event when a device goes. */
const POLL_MS = 2000;

const pairs = listOf('DEVICE or DEVICE:NODE words', (word) => {
  // The names in /dev/disk/by-path have colons of their own.
  const [source = '', node, more] = word.split(/:(?=\/)/);
  if (more !== undefined) throw expected('DEVICE or DEVICE:NODE', word);
  return { source: absolutePath.parse(source), node: node && resolve(node) };
});

const ofNodes = { type: string, inherit: 'never' } as const;

const keywords = {
  devs: {
    type: pairs,
    required: true,
    inherit: 'never',
    example: '/dev/mapper/a:/dev/oracle/redo1 /dev/mapper/data*',
    text: 'The block devices. After a colon comes the path of a node to make for one. Without that, the last part of a path may be a glob.',
  },
  user: { ...ofNodes, text: 'The owner of the nodes that it makes, by name or id.' },
  group: { ...ofNodes, text: 'Their group, by name or id.' },
  perm: { type: fileMode, inherit: 'never', example: '660', text: 'Their mode. Unset, it is 600.' },
  create_char_devices: {
    type: onlyFalse,
    default: 'false',
    inherit: 'never',
    text: 'Linux has had no raw character devices since 5.14, so `true` is not supported.',
  },
  zone: zoneKeyword,
} as const satisfies Keywords;

interface Exposed {
  device: BlockDevice;
  node?: string;
}

/** The nodes are noted before they are made. One may outlive a reboot, and then lead to another disk. */
type RawDisk = Resource<typeof keywords, Exposed[], { nodes: string[] }>;

const lstat = (path: string) => lstatSync(path, { throwIfNoEntry: false });
const ownNodes = ({ provisionMemo }: RawDisk): string[] =>
  (provisionMemo.get()?.nodes ?? []).filter((node) => lstat(node)?.isBlockDevice());

function matchesOf(pattern: string): string[] {
  const names = namesIn(dirname(pattern)).filter(globMatcher(basename(pattern)));
  if (names.length === 0) throw new Error(`no device matches ${pattern}`);
  return names.map((name) => join(dirname(pattern), name));
}

function toExpose({ values, host }: Pick<RawDisk, 'values' | 'host'>): Exposed[] {
  return values.devs.flatMap(({ source, node }) =>
    (hasGlob(source) && !node ? matchesOf(source) : [source]).map((path) => ({
      device: requireDevice(host.paths, path),
      node,
    })),
  );
}

async function removeNodes(disk: RawDisk): Promise<void> {
  await awaitEarlierTools(disk);
  for (const node of ownNodes(disk)) rmSync(node);
  if (disk.provisionMemo.get()?.nodes.length) await disk.provisionMemo.set({ nodes: [] });
}

async function makeNode(disk: RawDisk, node: string, device: BlockDevice): Promise<void> {
  const { values, host, signal } = disk;
  const uid = values.user ? (await host.accounts.user(values.user, signal)).uid : -1;
  const gid = values.group ? await host.accounts.groupId(values.group, signal) : -1;
  mkdirSync(dirname(node), { recursive: true, mode: 0o755 });
  await change(disk, ['mknod', '-m', '600', node, 'b', ...device.number.split(':')]);
  chownSync(node, uid, gid);
  chmodSync(node, values.perm ?? 0o600);
  try {
    closeSync(openSync(node, 'r'));
  } catch (cause) {
    if (!hasCode(cause, 'EACCES')) throw cause;
    throw new Error(`${node} cannot be opened, as its filesystem is mounted nodev`, { cause });
  }
}

export const diskRaw: Driver<typeof keywords, Exposed[], { nodes: string[] }> = {
  id: 'disk.raw',
  feature: 'disks',
  tools: ['mknod'],
  summary:
    'Block devices that an app uses as they are. It exposes them, or the nodes that it makes for them.',
  keywords,
  isFoundation: true,
  isOnBlockDevice: true,
  label: ({ devs }) => devs.map(({ source, node }) => node ?? source).join(' '),
  dataPaths: ({ devs = [] }) => devs.map(({ source }) => source),
  usesBareDevices: true,
  devices: async (disk) => toExpose(disk).map(({ device }) => device.path),
  validate: (texts) =>
    ['user', 'group', 'perm']
      .filter((keyword) => texts[keyword] && texts.devs?.includes(':/') === false)
      .map((keyword) => ({
        keyword,
        message: 'has no effect, as devs names no node to make',
        isWarning: true,
      })),

  async status(disk) {
    const exposed = disk.memo.get();
    if (!exposed) return { status: ownNodes(disk).length > 0 ? 'up' : 'down' };
    const info = { exposed_devs: exposed.map(({ device, node }) => node ?? device.path).join(' ') };
    const gone = exposed.find(({ device }) => !isPresent(device));
    if (gone) return { ...failed(`${gone.device.path} has gone`), info };
    const lost = exposed.find(({ device, node }) => node && blockDevice(node)?.number !== device.number);
    if (!lost) return { status: 'up', info };
    return {
      status: 'down',
      log: [{ level: 'error', message: `${lost.node} no longer leads to ${lost.device.path}` }],
    };
  },
  pollMs: () => POLL_MS,

  async start(disk) {
    if (disk.values.create_char_devices) throw new Error('create_char_devices = true is not supported');
    if (disk.values.zone) throw new Error('zone is not supported');
    await removeNodes(disk);
    const exposed = toExpose(disk);
    const nodes = exposed.flatMap(({ node }) => node ?? []);
    const taken = nodes.find(lstat);
    if (taken) throw new Error(`${taken} exists, and Kedge did not make it`);
    if (nodes.length > 0) await disk.provisionMemo.set({ nodes });
    disk.memo.set(exposed);
    try {
      for (const { device, node } of exposed) if (node) await makeNode(disk, node, device);
    } catch (error) {
      if (!(error instanceof Interrupted)) await removeNodes({ ...disk, signal: disk.shutdown });
      throw error;
    }
  },

  stop: removeNodes,
  fence: ({ memo }) => (memo.get() ?? []).flatMap(({ node }) => (node ? [{ remove: node }] : [])),
};
