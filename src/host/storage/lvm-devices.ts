import { type BlockDevice, blockDevice } from './block-devices.js';
import { report } from './lvm.js';
import { type Asker, attempt, type Changer, change } from './tools.js';

// With a devices file, LVM sees only the disks that this host has listed, and so not what another node has made.

const UNLISTED_TOO = ['--devicesfile', ''];

/** False too for an LVM that is older than the feature, and while the file does not exist. */
async function usesDevicesFile(asker: Asker): Promise<boolean> {
  return (await attempt(asker, ['lvm', 'lvmdevices'])).code === 0;
}

/** The options with which a report covers the disks that the devices file hides. */
export async function beyondDevicesFile(asker: Asker): Promise<string[]> {
  return (await usesDevicesFile(asker)) ? UNLISTED_TOO : [];
}

/** What tells a group from another of its name, which the file may be hiding on purpose. */
export interface GroupClues {
  /** It lies on at least one of these. */
  devices?: readonly BlockDevice[];
  /** It, or one of its volumes, has this tag. */
  tagged?: { of: 'vg' | 'lv'; tag: string };
}

type Disk = Record<'pv_name' | 'pv_uuid' | 'vg_uuid', string>;

async function disksOf(asker: Asker, name: string, { devices, tagged }: GroupClues): Promise<Disk[]> {
  const fields = ['pv_name', 'pv_uuid', 'vg_uuid'] as const;
  // Without --all, LVM shows only one of the disks that are copies of each other.
  const rows = await report(asker, 'pv', fields, `vg_name="${name}"`, [...UNLISTED_TOO, '--all']);
  let disks = rows.filter(({ pv_name }) => blockDevice(pv_name));
  if (tagged) {
    const selection = `${tagged.of}_tags={"${tagged.tag}"}`;
    const groups = await report(asker, tagged.of, ['vg_uuid'], selection, UNLISTED_TOO);
    disks = disks.filter((disk) => groups.some(({ vg_uuid }) => vg_uuid === disk.vg_uuid));
  }
  if (!devices) return disks;
  const named = disks.filter((disk) =>
    devices.some(({ number }) => number === blockDevice(disk.pv_name)?.number),
  );
  const isCopy = (disk: Disk): boolean =>
    !named.includes(disk) && named.some(({ pv_uuid }) => pv_uuid === disk.pv_uuid);
  return disks.filter((disk) => named.some(({ vg_uuid }) => vg_uuid === disk.vg_uuid) && !isCopy(disk));
}

/**
 * Adds the disks of a group to the devices file, if that hides all or some of them. It writes to no disk, as
 * another node may be using the group, which rules out `vgimportdevices`.
 */
export async function revealGroup(changer: Changer, name: string, clues: GroupClues = {}): Promise<void> {
  // Where there is no file, the first entry would make one that hides every other group.
  if (!(await usesDevicesFile(changer))) return;
  const selection = `vg_name="${name}"`;
  const seen = await report(changer, 'pv', ['pv_name', 'pv_uuid', 'vg_uuid'], selection);
  const listed = seen.filter(({ pv_name }) => blockDevice(pv_name));
  if (listed.length > 0 && listed.length === seen.length) return;
  const isMissing = (disk: Disk): boolean =>
    seen.some((one) => one.pv_uuid === disk.pv_uuid && !listed.includes(one));
  const hidden = (await disksOf(changer, name, clues)).filter((disk) => seen.length === 0 || isMissing(disk));
  const distinct = (field: keyof Disk): number => new Set(hidden.map((disk) => disk[field])).size;
  const paths = hidden.map(({ pv_name }) => pv_name).sort();
  if (distinct('vg_uuid') > 1 || distinct('pv_uuid') < hidden.length)
    throw new Error(
      `LVM's devices file hides ${name}, and there is more than one of it on ${paths.join(', ')}; add the right disks with lvmdevices --adddev`,
    );
  for (const path of paths) {
    await change(changer, ['lvm', 'lvmdevices', '--yes', '--adddev', path]);
    changer.log(`added ${path} of ${name} to LVM's devices file`);
  }
}
