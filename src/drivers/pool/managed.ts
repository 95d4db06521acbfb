import { string } from '../../config/language/converters.js';
import type { Keywords } from '../../config/language/keyword.js';
import { describeExit } from '../../host/process/spawn.js';
import { report } from '../../host/storage/lvm.js';
import { beyondDevicesFile } from '../../host/storage/lvm-devices.js';
import { requireTool } from '../../host/system/tools.js';
import { oneLine } from '../../util/text.js';
import type { PoolDriver, PoolUsage, PoolView } from '../pool-driver.js';
import { blockKeywords, FOLLOWING_SIZE, mountPointOf, onDisk, section } from './block.js';
import { ALL_ACCESS } from './on-host.js';

// The pools of a volume manager that the user has set up.

async function numbersFrom(
  { host, signal }: Pick<PoolView, 'host' | 'signal'>,
  argv: string[],
): Promise<number[]> {
  const { stdout, stderr, ...exit } = await host.processes.capture({ argv, env: { LC_ALL: 'C' } }, signal);
  if (exit.code !== 0) throw new Error(oneLine(stderr) || `${argv[0]} ${describeExit(exit)}`);
  return stdout.trim().split(/\s+/).map(Number);
}

export async function vgUsage(pool: Pick<PoolView, 'host' | 'signal'>, name: string): Promise<PoolUsage> {
  const measure = (options?: string[]) =>
    report(pool, 'vg', ['vg_size', 'vg_free'], `vg_name="${name}"`, options);
  const listed = await measure();
  const [group, other] = listed.length > 0 ? listed : await measure(await beyondDevicesFile(pool));
  if (!group) throw new Error(`the volume group ${name} does not exist`);
  if (other) throw new Error(`several volume groups are named ${name}`);
  const [size, free] = [Number(group.vg_size), Number(group.vg_free)];
  return { size, used: size - free, free };
}

const vgKeywords = {
  name: { type: string, required: true, text: 'The volume group.' },
  create_opt: { type: string, example: '-m 1', text: 'More options for lvcreate.' },
  ...blockKeywords,
} as const satisfies Keywords;

export const vgPool: PoolDriver<typeof vgKeywords> = {
  types: ['vg'],
  summary: 'Each volume is a logical volume in a volume group of the node.',
  keywords: vgKeywords,
  capabilities: () => [...ALL_ACCESS, 'blk', 'snap'],
  head: ({ name }) => name,
  usage: (pool) => vgUsage(pool, pool.values.name),
  layout(written, request) {
    const create_options = request.create_opt ?? written.create_opt;
    return onDisk(
      section({ type: 'lv', name: request.fqdn, vg: written.name, size: FOLLOWING_SIZE, create_options }),
      written,
      request,
    );
  },
};

export async function datasetUsage(
  pool: Pick<PoolView, 'host' | 'signal'>,
  name: string,
): Promise<PoolUsage> {
  const query = ['get', '-Hp', '-o', 'value', 'used,available', name];
  const [used = 0, free = 0] = await numbersFrom(pool, [requireTool('zfs'), ...query]);
  return { size: used + free, used, free };
}

const zpoolKeywords = {
  name: { type: string, required: true, text: 'The ZFS pool, or a dataset in it.' },
  mkfs_opt: { type: string, example: '-o compression=on', text: 'More options for `zfs create`.' },
  mnt_opt: blockKeywords.mnt_opt,
} as const satisfies Keywords;

export const zpoolPool: PoolDriver<typeof zpoolKeywords> = {
  types: ['zpool', 'zfs'],
  summary: 'Each volume is a dataset in a ZFS pool of the node. It gives no bare devices.',
  keywords: zpoolKeywords,
  capabilities: () => [...ALL_ACCESS, 'snap'],
  head: ({ name }) => name,
  usage: (pool) => datasetUsage(pool, pool.values.name),
  layout: ({ name, mkfs_opt, mnt_opt }, request) => ({
    'fs#1': section({
      type: 'zfs',
      dev: `${name}/${request.fqdn}`,
      mnt: mountPointOf(request),
      size: FOLLOWING_SIZE,
      mkfs_opt: request.mkfs_opt ?? mkfs_opt,
      mnt_opt,
    }),
  }),
};
