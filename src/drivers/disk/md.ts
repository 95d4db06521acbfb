import { Interrupted } from '../../errors.js';
import { type BlockDevice, blockDevice } from '../../host/storage/block-devices.js';
import {
  type ArrayState,
  allowsAutoAssembly,
  arrayHolding,
  arrayWithUuid,
  isLinkedAs,
  kernelSpellings,
  readConfiguration,
  stateOf,
} from '../../host/storage/md.js';
import { awaitEarlierTools } from '../../host/storage/tools.js';
import { requireTool } from '../../host/system/tools.js';
import type { Observation } from '../driver.js';
import {
  assemble,
  findMembers,
  linkOf,
  type MdDisk,
  nameOf,
  presentMembers,
  stopArray,
  superblocksOf,
  uuidAmong,
} from './md-array.js';
import { mdKeywords } from './md-keywords.js';
import { provision, unprovision } from './md-provision.js';
import { assertSoleHolder, draftName } from './members.js';
import { sparingHostsOwn } from './optional.js';
import { degraded, failed, rebuilding } from './redundancy.js';

function arrayOf(disk: MdDisk): BlockDevice | undefined {
  const uuid = disk.memo.get()?.uuid ?? disk.values.uuid;
  if (uuid) return arrayWithUuid(uuid);
  return presentMembers(disk)
    .flatMap((member) => arrayHolding(member) ?? [])
    .find((array) => isLinkedAs(array, nameOf(disk)));
}

function healthOf({
  isActive,
  isReadOnly,
  hasFailed,
  slots,
  missing,
  faulty,
  sync,
}: ArrayState): Observation {
  if (!isActive) return { status: 'down' };
  const which = faulty.length > 0 ? ` (${faulty.join(', ')} failed)` : '';
  const members = `${slots - missing} of its ${slots} members in sync${which}`;
  if (hasFailed) return failed(missing > 0 ? `it has failed, with ${members}` : 'it has failed');
  if (isReadOnly) return failed('it is read-only');
  if (missing > 0 && sync?.action === 'recover') return rebuilding(`it is rebuilding, at ${sync.percent}%`);
  if (missing > 0) return degraded(`it is degraded, with ${members}`);
  const log: Observation['log'] = [];
  if (faulty.length > 0) log.push({ level: 'warn', message: `it has ${members}` });
  if (sync)
    log.push({
      level: sync.action === 'check' ? 'info' : 'warn',
      message: `${sync.action} at ${sync.percent}%`,
    });
  return { status: 'up', log };
}

const AUTO_WARNING =
  'this host may assemble it at boot while another node has it; put "AUTO homehost -all" in mdadm.conf';

async function status(disk: MdDisk): Promise<Observation> {
  const [array, link] = [arrayOf(disk), linkOf(nameOf(disk))];
  const seen: Observation = array ? healthOf(stateOf(array)) : { status: 'down' };
  if (array && seen.status !== 'down')
    seen.info = { exposed_devs: blockDevice(link)?.number === array.number ? link : array.path };
  const isFoundByDevs = presentMembers(disk).some((member) => arrayHolding(member)?.number === array?.number);
  if (seen.status === 'up' && !disk.values.uuid && !isFoundByDevs)
    seen.degradation ??= 'devs names none of its members, so its next start would fail';
  if (disk.values.shared && disk.peers().length > 0 && allowsAutoAssembly(readConfiguration()))
    seen.log = [{ level: 'warn', message: AUTO_WARNING }, ...(seen.log ?? [])];
  return seen;
}

async function start(disk: MdDisk): Promise<void> {
  requireTool('mdadm');
  assertSoleHolder(disk);
  await awaitEarlierTools(disk);
  const superblocks = await superblocksOf(disk);
  const uuid = disk.values.uuid ?? uuidAmong(disk, superblocks);
  if (!uuid) throw new Error(`devs hold no array ${nameOf(disk)}, and only provisioning makes one`);
  const wasAssembled = arrayWithUuid(uuid) !== undefined;
  // A loss of power may have left only some of the members renamed.
  const isDraft = superblocks.some((one) => one.uuid === uuid && one.name === draftName(disk));
  disk.memo.set({ uuid });
  try {
    await assemble(disk, uuid, isDraft);
  } catch (error) {
    if (!wasAssembled && !(error instanceof Interrupted))
      await stopArray({ ...disk, signal: disk.shutdown }, arrayWithUuid(uuid));
    throw error;
  }
}

/** The kernel chooses the device, so it is found by the UUID. */
const STOP_BY_UUID = `for md in /sys/block/md*; do
  read -r uuid <"$md/md/uuid" && { [ "$uuid" = "$1" ] || [ "$uuid" = "$2" ]; } && "$3" --stop "/dev/\${md##*/}" && rm -f "$4"
done`;

export const diskMd = sparingHostsOwn<typeof mdKeywords, { uuid: string }, { uuid: string }>({
  id: 'disk.md',
  feature: 'disks',
  tools: ['mdadm'],
  summary: 'A Linux software RAID array. It is up while it is assembled, and exposes /dev/md/NAME.',
  keywords: mdKeywords,
  isFoundation: true,
  isOnBlockDevice: true,
  label: ({ name, uuid, level, devs }) => name ?? uuid ?? [level, devs].flat().join(' ').trim(),
  dataPaths: ({ devs = [] }) => [...devs],
  async devices(disk) {
    const { devs = [], uuid } = disk.values;
    return [...devs, ...(uuid ? await findMembers(disk, uuid) : [])];
  },
  validate: ({ uuid, devs }) =>
    uuid || devs !== undefined
      ? []
      : [{ keyword: 'devs', message: 'needs a value, unless uuid has one', isWarning: true }],
  provision,
  unprovision,
  status,
  start,

  async stop(disk) {
    await awaitEarlierTools(disk);
    await stopArray(disk, arrayOf(disk));
  },

  fence(disk) {
    const uuid = disk.memo.get()?.uuid;
    if (!uuid) return [];
    const words = [...kernelSpellings(uuid), requireTool('mdadm'), linkOf(nameOf(disk))];
    return [{ afterwards: ['/bin/sh', '-c', STOP_BY_UUID, 'sh', ...words] }];
  },

  // The table also changes with the speed of a rebuild, and with other arrays.
  watch: (disk, onChange) =>
    disk.host.tables.watch('/proc/mdstat', onChange, () => {
      const array = arrayOf(disk);
      return JSON.stringify(array ? stateOf(array) : null);
    }),
});
