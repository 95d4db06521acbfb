import { randomBytes } from 'node:crypto';
import { expected, shellWords, size } from '../../config/language/converters.js';
import type { Keywords, KeywordType } from '../../config/language/keyword.js';
import { attributeFile, isClaimed, sizeOf } from '../../host/storage/block-devices.js';
import { activeVolume, hasTag, physicalVolumesOf, report } from '../../host/storage/lvm.js';
import { revealGroup } from '../../host/storage/lvm-devices.js';
import { awaitEarlierTools, change } from '../../host/storage/tools.js';
import { requireTool } from '../../host/system/tools.js';
import type { Driver, Resource } from '../driver.js';
import { assertNoOtherUser, inMebibytes, lvmName, shrinkNote } from './common.js';

/** Bytes, or a share as LVM spells it. */
const lvSize: KeywordType<number | string> = {
  name: 'size or share',
  parse(text) {
    if (!text.includes('%')) return size.parse(text);
    const [, percent, of = 'VG'] = /^(100|[1-9]\d?)%(FREE|VG|PVS|ORIGIN)?$/i.exec(text) ?? [];
    if (!percent) throw expected('a size such as 10g, or a share such as 50%VG or 100%FREE', text);
    return `${percent}%${of.toUpperCase()}`;
  },
};

const keywords = {
  name: { type: lvmName, required: true, inherit: 'never', example: '{fqdn}', text: 'The logical volume.' },
  vg: { type: lvmName, required: true, inherit: 'never', text: 'Its volume group.' },
  size: {
    type: lvSize,
    inherit: 'never',
    live: true,
    example: '10g',
    text: 'Its size, or a share such as `50%VG` or `100%FREE`. Raising it grows the volume online; lowering it changes nothing.',
  },
  create_options: {
    type: shellWords,
    inherit: 'never',
    live: true,
    example: '--stripes 2',
    text: 'More options for lvcreate.',
  },
} as const satisfies Keywords;

interface Active {
  extent: number;
}

interface Made {
  /** The tag of a volume that Kedge created, and its name until it is ready. */
  tag?: string;
  /** The share that was last applied. What it amounts to changes, so it counts only once. */
  share?: string;
}

type Volume = Resource<typeof keywords, Active, Made>;

const FIELDS = [
  'lv_name',
  'lv_tags',
  'origin',
  'origin_size',
  'vg_extent_size',
  'vg_size',
  'vg_free',
] as const;
type Row = Record<(typeof FIELDS)[number], string>;

const fullName = ({ values }: Volume, name = values.name): string => `${values.vg}/${name}`;
const deviceOf = ({ values }: Volume) => activeVolume(values.vg, values.name);

async function find(volume: Volume, name = volume.values.name): Promise<Row | undefined> {
  return (await report(volume, 'lv', FIELDS, `vg_name="${volume.values.vg}" && lv_name="${name}"`))[0];
}

/** It never had its real name, so nothing has used it. */
async function removeDraft(volume: Volume): Promise<void> {
  const tag = volume.provisionMemo.get()?.tag;
  if (tag && (await find(volume, tag)))
    await change(volume, ['lvm', 'lvremove', '--yes', fullName(volume, tag)]);
}

function sizeOptions({ values: { size, create_options = [] } }: Volume): string[] {
  if (size === undefined) return [];
  if (typeof size === 'string') return ['--extents', size];
  const has = (pattern: RegExp): boolean => create_options.some((option) => pattern.test(option));
  const isThin = has(/^(-T|--thin|--thinpool(=.*)?)$/) && !has(/^(-V|--virtualsize)/);
  return [isThin ? '--virtualsize' : '--size', `${Math.ceil(size / 1024)}k`];
}

async function create(volume: Volume, tag: string): Promise<void> {
  const { vg, name, create_options = [] } = volume.values;
  const draft = fullName(volume, tag);
  const naming = ['--name', tag, '--addtag', tag];
  await change(volume, [
    'lvm',
    'lvcreate',
    '--yes',
    ...naming,
    ...sizeOptions(volume),
    ...create_options,
    vg,
  ]);
  // Its extents may hold an old filesystem, which would be adopted. A snapshot is meant to hold one.
  if (!(await find(volume, tag))?.origin) {
    await change(volume, ['lvm', 'lvchange', '--activate', 'y', '--ignoreactivationskip', draft]);
    await change(volume, ['wipefs', '--all', '--force', '--quiet', `/dev/${draft}`]);
    await change(volume, ['lvm', 'lvchange', '--activate', 'n', draft]);
  }
  await change(volume, ['lvm', 'lvrename', vg, tag, name]);
  volume.log(`created ${fullName(volume)}`);
}

async function extend(volume: Volume, bytes: number): Promise<void> {
  await revealGroup(volume, volume.values.vg);
  await change(volume, ['lvm', 'lvextend', '--size', `${Math.ceil(bytes / 1024)}k`, fullName(volume)]);
  volume.log(`grew ${fullName(volume)} to ${inMebibytes(bytes)}`);
}

/** What is free is counted as if the volume were not there, as it was when it was created. */
async function followShare(volume: Volume, share: string, present: number): Promise<void> {
  await revealGroup(volume, volume.values.vg);
  const row = await find(volume);
  if (!row) throw new Error(`${fullName(volume)} does not exist`);
  const [percent, of = ''] = share.split('%');
  const wholes: Record<string, number> = {
    FREE: Number(row.vg_free) + present,
    ORIGIN: Number(row.origin_size),
  };
  const extent = Number(row.vg_extent_size);
  const wanted = Math.floor(((wholes[of] ?? Number(row.vg_size)) * Number(percent)) / 100 / extent) * extent;
  if (wanted > present) await extend(volume, wanted);
  for (const { message } of shrinkNote(wanted, present, extent) ?? []) volume.log(message);
  await volume.provisionMemo.set({ ...volume.provisionMemo.get(), share });
}

export const diskLv: Driver<typeof keywords, Active, Made> = {
  id: 'disk.lv',
  tools: ['lvm'],
  summary: 'An LVM logical volume. It is up while it is active, and exposes /dev/VG/NAME.',
  keywords,
  isFoundation: true,
  isOnBlockDevice: true,
  label: ({ vg, name }) => `${vg}/${name}`,
  dataPaths: ({ vg, name }) => (vg && name ? [`/dev/${vg}/${name}`] : []),
  // A change of the volume writes the group's metadata on all of them.
  devices: (volume) => physicalVolumesOf(volume, volume.values.vg),

  async status(volume) {
    const [device, { size }] = [deviceOf(volume), volume.values];
    if (!device) return { status: 'down' };
    const extent = volume.memo.get()?.extent;
    const log = extent && typeof size === 'number' ? shrinkNote(size, sizeOf(device), extent) : undefined;
    return { status: 'up', info: { exposed_devs: device.path }, log };
  },

  async provision(volume) {
    const { values, provisionMemo } = volume;
    const share = typeof values.size === 'string' ? values.size : undefined;
    await awaitEarlierTools(volume);
    await revealGroup(volume, values.vg);
    await removeDraft(volume);
    if (await find(volume)) return provisionMemo.set({ share, ...provisionMemo.get() });
    if (values.size === undefined && !values.create_options?.length)
      throw new Error(`${fullName(volume)} does not exist, and there is no size to create it with`);
    const tag = `kedge_${randomBytes(8).toString('hex')}`;
    await provisionMemo.set({ tag, share });
    await create(volume, tag);
  },

  async unprovision(volume) {
    const { vg, name } = volume.values;
    if (!vg || !name) return;
    await awaitEarlierTools(volume);
    const tag = volume.provisionMemo.get()?.tag;
    if (tag) await revealGroup(volume, vg, { tagged: { of: 'lv', tag } });
    await removeDraft(volume);
    const row = await find(volume);
    if (!row) return volume.log(`${fullName(volume)} is not visible on this node, so nothing was removed`);
    if (!hasTag(row.lv_tags, tag)) return volume.log(`kept ${fullName(volume)}, which Kedge did not create`);
    const mapped = [vg, name].map((part) => part.replaceAll('-', '--')).join('-');
    assertNoOtherUser(volume, [`/dev/${vg}/${name}`, `/dev/mapper/${mapped}`]);
    // lvremove would take these along.
    const [dependent] = await report(
      volume,
      'lv',
      ['lv_name'],
      `vg_name="${vg}" && (origin="${name}" || pool_lv="${name}")`,
    );
    if (dependent)
      throw new Error(`${vg}/${dependent.lv_name} depends on ${fullName(volume)}; remove it first`);
    await change(volume, ['lvm', 'lvremove', '--yes', fullName(volume)]);
    volume.log(`removed ${fullName(volume)}`);
  },

  async start(volume) {
    await awaitEarlierTools(volume);
    await revealGroup(volume, volume.values.vg);
    const row = await find(volume);
    if (!row) throw new Error(`${fullName(volume)} does not exist`);
    volume.memo.set({ extent: Number(row.vg_extent_size) });
    await change(volume, ['lvm', 'lvchange', '--activate', 'y', '--ignoreactivationskip', fullName(volume)]);
    if (!deviceOf(volume))
      throw new Error(`LVM made no device for ${fullName(volume)}; see the activation settings in lvm.conf`);
  },

  async stop(volume) {
    await awaitEarlierTools(volume);
    const device = deviceOf(volume);
    if (!device) return;
    if (await isClaimed(device))
      throw new Error(`${device.path} is still mounted, or held by another device`);
    await revealGroup(volume, volume.values.vg);
    await change(volume, ['lvm', 'lvchange', '--activate', 'n', fullName(volume)]);
    if (deviceOf(volume)) throw new Error(`${device.path} is still active`);
  },

  async upkeep(volume) {
    const [device, { size }] = [deviceOf(volume), volume.values];
    if (!device || size === undefined) return false;
    const made = volume.provisionMemo.get();
    if (typeof size === 'number' && size > sizeOf(device)) await extend(volume, size);
    else if (typeof size === 'string' && made && made.share !== size)
      await followShare(volume, size, sizeOf(device));
    else return false;
    return true;
  },

  fence: (volume) =>
    volume.memo.get()
      ? [{ afterwards: [requireTool('lvm'), 'lvchange', '--activate', 'n', fullName(volume)] }]
      : [],

  watch(volume, onChange) {
    const device = deviceOf(volume);
    return device ? volume.host.tables.watch(attributeFile(device, 'size'), onChange) : () => {};
  },
};
