import { randomBytes } from 'node:crypto';
import { absolutePath, listOf, shellWords } from '../../config/language/converters.js';
import type { Keywords } from '../../config/language/keyword.js';
import { Interrupted } from '../../errors.js';
import {
  type BlockDevice,
  blockDevice,
  describeSignatures,
  isPresent,
  signaturesOf,
} from '../../host/storage/block-devices.js';
import { deviceFor, requireDevice } from '../../host/storage/loops.js';
import { activeVolumes, hasTag, physicalVolumesOf, report } from '../../host/storage/lvm.js';
import { beyondDevicesFile, revealGroup } from '../../host/storage/lvm-devices.js';
import { attempt, awaitEarlierTools, change } from '../../host/storage/tools.js';
import { requireTool } from '../../host/system/tools.js';
import type { Driver, Resource } from '../driver.js';
import { assertNoOtherUser, lvmName } from './common.js';
import { assertNoBareUser } from './members.js';

const keywords = {
  name: { type: lvmName, required: true, inherit: 'never', aliases: ['vgname'], text: 'The volume group.' },
  pvs: {
    type: listOf('absolute paths', absolutePath.parse),
    inherit: 'never',
    example: '{disk#1.exposed_devs[0]} /dev/sdb',
    text: 'The devices to create it on, if it does not exist. The file of a disk.loop stands for its device.',
  },
  options: {
    type: shellWords,
    inherit: 'never',
    live: true,
    example: '--physicalextentsize 16m',
    text: 'More options for vgcreate.',
  },
} as const satisfies Keywords;

/** A group with no active volume leaves no trace in the kernel, so only this says that it was started. */
interface Started {
  devices: BlockDevice[];
}

/** Both are noted before LVM is asked to write them. */
interface Made {
  tag: string;
  pvUuids: string[];
  /** An unprovision was refused for its volumes, and must stay so when its disks are down. */
  hadVolumes?: boolean;
}

type Group = Resource<typeof keywords, Started, Made>;

async function find(group: Group): Promise<Record<'vg_tags' | 'lv_count', string> | undefined> {
  const { name } = group.values;
  const rows = await report(group, 'vg', ['vg_tags', 'lv_count'], `vg_name="${name}"`);
  if (rows.length > 1) throw new Error(`${rows.length} volume groups are named ${name}`);
  return rows[0];
}

function reveal(group: Group): Promise<void> {
  const { name, pvs } = group.values;
  const devices = pvs?.length ? pvs.flatMap((path) => deviceFor(group.host.paths, path) ?? []) : undefined;
  return revealGroup(group, name, { devices });
}

/** Whether it has yet to be made a physical volume. Throws unless it is blank, or one that no group has. */
async function isBlank(group: Group, device: BlockDevice): Promise<boolean> {
  assertNoBareUser(group, device);
  const signatures = await signaturesOf(group, device);
  if (signatures.length === 0) return true;
  const [{ type, uuid } = { type: '', uuid: '' }] = signatures;
  const [pv] =
    signatures.length === 1 && type === 'LVM2_member'
      ? await report(
          group,
          'pv',
          ['vg_name', 'pv_in_use'],
          `pv_uuid="${uuid}"`,
          await beyondDevicesFile(group),
        )
      : [];
  if (pv && !pv.vg_name && !pv.pv_in_use) return false;
  const held = pv?.vg_name ? `part of the volume group ${pv.vg_name}` : describeSignatures(signatures);
  throw new Error(`${device.path} holds ${held}, so it is not made a physical volume`);
}

async function provision(group: Group): Promise<void> {
  const { values, provisionMemo, host } = group;
  await awaitEarlierTools(group);
  await reveal(group);
  if (await find(group)) return;
  const devices = (values.pvs ?? []).map((path) => requireDevice(host.paths, path));
  if (devices.length === 0)
    throw new Error(`${values.name} does not exist, and there are no pvs to create it on`);
  const blank: { path: string; uuid: string }[] = [];
  for (const device of devices)
    if (await isBlank(group, device))
      blank.push({ path: device.path, uuid: randomBytes(16).toString('hex') });
  const { tag = `kedge_${randomBytes(8).toString('hex')}`, pvUuids = [] } = provisionMemo.get() ?? {};
  await provisionMemo.set({ tag, pvUuids: [...pvUuids, ...blank.map(({ uuid }) => uuid)] });
  for (const { path, uuid } of blank)
    await change(group, ['lvm', 'pvcreate', '--norestorefile', '--uuid', uuid, path]);
  const paths = devices.map(({ path }) => path);
  await change(group, ['lvm', 'vgcreate', '--addtag', tag, ...(values.options ?? []), values.name, ...paths]);
  group.log(`created ${values.name} on ${paths.join(', ')}`);
}

async function unprovision(group: Group): Promise<void> {
  const [{ name }, made] = [group.values, group.provisionMemo.get()];
  if (!name) return;
  await awaitEarlierTools(group);
  if (made) await revealGroup(group, name, { tagged: { of: 'vg', tag: made.tag } });
  const row = await find(group);
  if (row && !hasTag(row.vg_tags, made?.tag)) return group.log(`kept ${name}, which Kedge did not create`);
  if (!row && made?.hadVolumes)
    throw new Error(`${name} had logical volumes and is not visible now; start its disks and remove them`);
  if (row && made) {
    await group.provisionMemo.set({ ...made, hadVolumes: row.lv_count !== '0' });
    assertNoOtherUser(group, [`/dev/${name}`]);
    if (row.lv_count !== '0')
      throw new Error(
        `${name} still has logical volumes; remove them, or set unprovision = false on ${group.rid}`,
      );
    await change(group, ['lvm', 'vgremove', name]);
  }
  group.log(row ? `removed ${name}` : `${name} is not visible on this node, so it was not removed`);
  for (const { pv_name, pv_uuid } of await report(group, 'pv', ['pv_name', 'pv_uuid'], 'vg_name=""'))
    if (made?.pvUuids.includes(pv_uuid.replaceAll('-', '')))
      await change(group, ['lvm', 'pvremove', pv_name]);
}

const activation = ({ values }: Group, on: 'y' | 'n'): string[] => [
  'vgchange',
  '--activate',
  on,
  values.name,
];

export const diskVg: Driver<typeof keywords, Started, Made> = {
  id: 'disk.vg',
  tools: ['lvm'],
  summary:
    'An LVM volume group. A start activates its logical volumes, which it exposes, and a stop deactivates them.',
  keywords,
  isFoundation: true,
  isOnBlockDevice: true,
  label: ({ name }) => name,
  dataPaths: ({ name, pvs = [] }) => (name ? [`/dev/${name}`, ...pvs] : []),
  devices: async (group) => [
    ...(group.values.pvs ?? []),
    ...(await physicalVolumesOf(group, group.values.name)),
  ],
  provision,
  unprovision,

  async status({ values, memo }) {
    const [started, active] = [memo.get(), activeVolumes(values.name)];
    const info = { exposed_devs: active.map(({ path }) => path).join(' ') };
    const lost = started?.devices.find((device) => !isPresent(device));
    if (active.length === 0 && (!started || lost)) return { status: 'down' };
    if (!lost) return { status: 'up', info };
    return {
      status: 'warn',
      isBeyondRestart: true,
      info,
      log: [{ level: 'warn', message: `${lost.path} has gone` }],
    };
  },

  async start(group) {
    const { name } = group.values;
    await awaitEarlierTools(group);
    await reveal(group);
    if (!(await find(group))) throw new Error(`the volume group ${name} does not exist`);
    const pvs = await report(group, 'pv', ['pv_name'], `vg_name="${name}"`);
    const wasActive = activeVolumes(name).length > 0;
    group.memo.set({ devices: pvs.flatMap(({ pv_name }) => blockDevice(pv_name) ?? []) });
    try {
      await change(group, ['lvm', ...activation(group, 'y')]);
    } catch (error) {
      if (!wasActive && !(error instanceof Interrupted))
        await attempt({ ...group, signal: group.shutdown }, ['lvm', ...activation(group, 'n')]);
      throw error;
    }
  },

  async stop(group) {
    const { name } = group.values;
    await awaitEarlierTools(group);
    if (activeVolumes(name).length > 0) await reveal(group);
    // A thin pool is active without a device in /dev.
    if (activeVolumes(name).length > 0 || (await find(group)))
      await change(group, ['lvm', ...activation(group, 'n')]);
    const [left] = activeVolumes(name);
    if (left) throw new Error(`${left.path} is still active`);
  },

  fence: (group) =>
    group.memo.get() ? [{ afterwards: [requireTool('lvm'), ...activation(group, 'n')] }] : [],
};

export const diskLvm: typeof diskVg = { ...diskVg, id: 'disk.lvm', summary: 'Another name for disk.vg.' };
