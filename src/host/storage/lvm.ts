import { readdirSync } from 'node:fs';
import { readTable } from '../system/table-watcher.js';
import { attributeFile, type BlockDevice, blockDevice } from './block-devices.js';
import { type Asker, ask } from './tools.js';

/** Rows of `lvs`, `vgs` or `pvs`, with sizes in bytes. With a selection, absence is no failure. */
export async function report<const Field extends string>(
  asker: Asker,
  of: 'lv' | 'vg' | 'pv',
  fields: readonly Field[],
  selection: string,
  options: readonly string[] = [],
): Promise<Record<Field, string>[]> {
  const format = ['--reportformat', 'json', '--units', 'b', '--nosuffix', ...options];
  const text = await ask(asker, ['lvm', `${of}s`, ...format, '-o', fields.join(','), '--select', selection]);
  return JSON.parse(text).report[0][of];
}

export async function physicalVolumesOf(asker: Asker, vg: string): Promise<string[]> {
  return (await report(asker, 'pv', ['pv_name'], `vg_name="${vg}"`)).map(({ pv_name }) => pv_name);
}

export const hasTag = (tags: string, tag: string | undefined): boolean =>
  tag !== undefined && tags.split(',').includes(tag);

/** The device of an active logical volume, found without running LVM. */
export function activeVolume(vg: string, name: string): BlockDevice | undefined {
  const device = blockDevice(`/dev/${vg}/${name}`);
  const mapped = [vg, name].map((part) => part.replaceAll('-', '--')).join('-');
  return device && readTable(attributeFile(device, 'dm/name')) === mapped ? device : undefined;
}

export function activeVolumes(vg: string): BlockDevice[] {
  try {
    return readdirSync(`/dev/${vg}`)
      .sort()
      .flatMap((name) => activeVolume(vg, name) ?? []);
  } catch {
    // The folder goes with the last active volume.
    return [];
  }
}
